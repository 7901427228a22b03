"""Pools with random damage to their metadata, through every program and then fsck.adaptfs -y.

ADAPT_DAMAGED_POOLS sets how many, and ADAPT_CRASH_SEED the damage. tests/repair does the same in
one process, with more kinds of structure.
"""

import collections
import contextlib
import os
import random
import signal
import stat
import subprocess
from pathlib import Path

import pytest
from dump_support import VIEWS, make_varied_tree, view
from support import CI, LONG, detach_below, is_mounted, program, run, wait_until

POOLS = int(os.environ.get("ADAPT_DAMAGED_POOLS", 2000 if LONG else 20 if CI else 4))
SEED = os.environ.get("ADAPT_CRASH_SEED", "1")
PAGE, LINE, SNODE = 4096, 64, 256
PATIENCE = 100
DAMAGED_FILE = "holes"  # the one whose page table is among the metadata


def assert_orderly(status, output, allowed):
    assert status in allowed and "Sanitizer" not in output and "runtime error" not in output, output


def attempt(name, *arguments, allowed):
    result = run(program(name), *arguments, status=None, stdout=subprocess.DEVNULL)
    assert_orderly(result.returncode, result.stderr, allowed)
    return result.returncode


class Victim:
    def __init__(self, mount):
        self.mount = mount
        make_varied_tree(mount.path)
        for number in range(40):
            (mount / f"docs/deep/{number:0{3 * number}}").write_text(f"file {number}")
        contents = self.read_all()
        del contents[(mount / DAMAGED_FILE).stat().st_ino]
        mount.stop()
        self.image = mount.pool.read_bytes()
        rows = {inode: view(mount.pool, "inode", f"@{inode}") for inode in contents}
        self.files = {inode: (rows[inode]["offset"], data) for inode, data in contents.items()}
        self.lines = self.metadata_lines([*rows.values(), view(mount.pool, "inode", DAMAGED_FILE)])

    def metadata_lines(self, files):
        spans = [(row["pool_offset"], row["length"]) for file in files for row in file["extents"]]
        spans += [(row["offset"], row["size"]) for row in view(self.mount.pool, "journal")["lanes"]]
        other = {page for at, size in spans for page in range(at, at + size, PAGE)}
        pages = {
            page: [at for at in range(page, page + PAGE, LINE) if any(self.image[at : at + LINE])]
            for page in range(0, len(self.image), PAGE)
            if page not in other and self.image[page : page + PAGE] != bytes(PAGE)
        }
        return list(pages.values())

    def read_all(self):
        """The contents of the files that have any, by inode."""
        paths = [Path(top, name) for top, _, names in os.walk(self.mount) for name in names]
        regular = (path for path in paths if stat.S_ISREG(path.lstat().st_mode))
        files = {path.stat().st_ino: path.read_bytes() for path in regular}
        return {inode: data for inode, data in files.items() if data}

    def choose_damage(self, chance):
        for _ in range(chance.choice((1, 2, 3, 10))):
            size = chance.choice((1, 8, 8, LINE, LINE, 512, PAGE))
            at = chance.choice(chance.choice(self.lines)) + chance.randrange(LINE)
            yield at - at % size, chance.choice((bytes, chance.randbytes, chance.randbytes))(size)

    def restore(self, damage):
        with self.mount.pool.open("r+b") as pool:
            for at, data in [(0, self.image), *damage]:
                pool.seek(at)
                pool.write(data)


def use(top):
    for folder, folders, names in os.walk(top):
        for path in (os.path.join(folder, name) for name in folders + names):
            with contextlib.suppress(OSError):
                os.listxattr(path, follow_symlinks=False)
                if os.path.islink(path):
                    os.readlink(path)
                elif os.path.isfile(path):
                    with open(path, "r+b", buffering=0) as file:
                        file.read(20000)
                        file.write(b"more")
                    os.rename(path, top / "replaced")


def mount_and_use(mount, chance):
    mount.log_path.unlink()
    with mount.log_path.open("wb") as log:
        daemon = subprocess.Popen(
            [program("adaptfs"), mount.pool, mount.path, "-f"],
            stdin=subprocess.DEVNULL,
            stderr=log,
            preexec_fn=lambda: signal.alarm(PATIENCE),
        )
    try:
        wait_until(lambda: daemon.poll() is not None or is_mounted(mount.path), "the daemon")
        if daemon.poll() is None:
            attempt("adapt-ctl", chance.choice(("stats", "rebalance")), mount.path, allowed=(0, 1))
            attempt("adapt-run", "cat", mount / DAMAGED_FILE, allowed=(0, 1))
            use(mount.path)
            daemon.terminate()
        assert_orderly(daemon.wait(PATIENCE), mount.log(), (0, 1))
    finally:
        daemon.kill()
        daemon.wait()
        detach_below(mount.path)


def repair(victim, damage):
    mount = victim.mount
    result = run(program("fsck.adaptfs"), "-y", mount.pool, status=None)
    if "both superblocks" in result.stdout or "not an adaptfs pool" in result.stderr:
        assert "beyond repair" in result.stdout or result.returncode == 8
        return "beyond repair"
    assert_orderly(result.returncode, result.stdout + result.stderr, (0, 1))
    assert ": clean" in result.stdout.splitlines()[-1]
    mount.start("ro")
    found = victim.read_all()
    mount.stop()
    for inode, (snode, data) in victim.files.items():
        if not any(at < snode + SNODE and snode < at + len(junk) for at, junk in damage):
            assert found.get(inode) == data, f"inode {inode} lost its bytes:\n{result.stdout}"
    return "repaired" if result.returncode else "harmless"


@pytest.mark.sanitize
@pytest.mark.one_caller
@pytest.mark.timeout(120 + 10 * POOLS)
def test_every_program_survives_damage_and_repair_keeps_the_rest(make_mount):
    mount = make_mount(size="32M")
    mount.check_at_end = False
    victim = Victim(mount)
    outcomes = collections.Counter()
    for number in range(POOLS):
        chance = random.Random(f"{SEED} {number}")
        damage = list(victim.choose_damage(chance))
        print(f"pool {number}: {[(at, len(junk)) for at, junk in damage]}")
        victim.restore(damage)
        attempt("adapt-dump", mount.pool, *chance.choice(VIEWS), allowed=(0, 1, 4))
        attempt("adapt-dump", "--tar", os.devnull, mount.pool, allowed=(0, 1, 4))
        mount_and_use(mount, chance)
        victim.restore(damage)
        outcomes[repair(victim, damage)] += 1
    print(dict(outcomes))
    assert outcomes["repaired"] > 0
