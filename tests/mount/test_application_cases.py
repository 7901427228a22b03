"""Ways in which ordinary programs have broken on other file systems.

Shared mappings are in test_programs.py, rights that come from the open in test_users.py, and too
many mappings in test_scale.py.
"""

import errno
import itertools
import os
import random
import subprocess
import tarfile
import time

import pytest

from support import (
    AT_FDCWD,
    GIB,
    KIB,
    MIB,
    PYTHON,
    SANITIZED,
    is_mounted,
    libc,
    need,
    noise,
    opened,
    program,
    raises_errno,
    run,
    wait_until,
)

pytestmark = pytest.mark.sanitize

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2


def test_opening_with_trunc_empties_the_file(mount, cache):
    run("sh", "-ec", "printf 12345678 > file; printf x > file", cwd=mount)
    assert (mount / "file").stat().st_size == 1
    mount.remount()
    assert (mount / "file").read_bytes() == b"x"


def test_appends_from_four_processes_stay_whole(mount, cache, spawn):
    script = 'for n in $(seq 1000); do echo "writer $0 line $n" >> log; done'
    for writer in [spawn("sh", "-ec", script, name, cwd=mount) for name in "abcd"]:
        assert writer.wait(timeout=100) == 0
    mount.remount()
    assert sorted((mount / "log").read_text().splitlines()) == sorted(
        f"writer {name} line {number}" for name in "abcd" for number in range(1, 1001)
    )


def test_unlinking_each_entry_as_the_listing_returns_it(mount):
    folder = mount / "folder"
    folder.mkdir()
    names = [f"entry-{number}" for number in range(20_000)]
    for name in names:
        os.mknod(f"{folder}/{name}")
    seen = []
    for entry in os.scandir(folder):
        seen.append(entry.name)
        os.unlink(entry)
    assert sorted(seen) == sorted(names)
    folder.rmdir()


def test_a_listing_returns_old_entries_once_while_new_ones_arrive(mount):
    names = [f"old-{number}" for number in range(3000)]
    for name in names:
        os.mknod(mount / name)
    seen = []
    for entry in os.scandir(mount):
        seen.append(entry.name)
        if entry.name.startswith("old"):
            os.mknod(mount / f"new-{entry.name}")
    assert len(seen) == len(set(seen))
    assert set(names) <= set(seen)


def test_copying_a_sparse_file_keeps_its_hole(mount, cache):
    data = noise(4 * KIB)
    (mount / "sparse").write_bytes(data)
    os.truncate(mount / "sparse", GIB)
    with mount.counting_requests() as requests:
        run("cp", "--sparse=auto", mount / "sparse", mount / "copy")
    assert sum(requests.values()) < 50, requests
    mount.remount()
    with opened(mount / "copy", os.O_RDONLY) as fd:
        assert os.fstat(fd).st_size == GIB
        assert os.fstat(fd).st_blocks * 512 < MIB
        assert os.read(fd, 8 * KIB) == data + bytes(4 * KIB)
        assert os.pread(fd, MIB, GIB - 10) == bytes(10)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == 4 * KIB
        for offset in (4 * KIB, GIB):
            with raises_errno(errno.ENXIO):
                os.lseek(fd, offset, os.SEEK_DATA)


def test_touch_sets_the_times_that_it_is_asked_to(mount, cache):
    def is_now(seconds):
        return began - 0.1 <= seconds <= time.time()  # the kernel's clock lags by a tick

    began, old = time.time(), 1_000_000_000_123_456_789
    for name, options in {"both": [], "access": ["-a"], "modify": ["-m"]}.items():
        (mount / name).write_text("text")
        os.utime(mount / name, ns=(old, old))
        run("touch", *options, mount / name)
    for _ in range(2):
        both, access, modify = ((mount / name).stat() for name in ("both", "access", "modify"))
        assert is_now(both.st_atime) and is_now(both.st_mtime)
        assert is_now(access.st_atime) and access.st_mtime_ns == old
        assert modify.st_atime_ns == old and is_now(modify.st_mtime)
        mount.remount()


def test_a_second_rsync_copies_nothing(mount, cache):
    rsync = [need("rsync"), "-a", "--itemize-changes", "/usr/include/linux/netfilter", mount]
    if os.geteuid() != 0:
        rsync.append("--no-group")
    assert run(*rsync).stdout != ""
    assert run(*rsync).stdout == ""
    mount.remount()
    assert run(*rsync).stdout == ""


def test_block_counts_follow_the_data(mount, cache, scratch):
    (mount / "large").write_bytes(noise(MIB))
    (mount / "small").write_bytes(b"0123456789")
    assert MIB <= int(run("du", "-B1", mount / "large").stdout.split()[0]) < 2 * MIB
    run("tar", "-S", "-cf", scratch / "small.tar", "-C", mount, "small")
    with tarfile.open(scratch / "small.tar") as archive:
        assert archive.extractfile("small").read() == b"0123456789"


@pytest.mark.parametrize("ending", ["close", "crash"])
def test_an_unlinked_file_works_until_its_space_returns(mount, medium, cache, ending):
    free, data = mount.free_bytes(), noise(8 * MIB)
    fd = os.open(mount / "file", os.O_RDWR | os.O_CREAT)
    try:
        os.write(fd, b"first")
        (mount / "file").unlink()
        os.ftruncate(fd, 2)
        os.fchmod(fd, 0o400)
        assert os.pwrite(fd, data, 2) == len(data)
        os.fsync(fd)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(fd, 9 * MIB, 0) == b"fi" + data
        assert (os.fstat(fd).st_nlink, os.fstat(fd).st_mode & 0o777) == (0, 0o400)
        assert os.listdir(mount) == []
        assert mount.free_bytes() <= free - len(data)
        if ending == "crash":
            mount.crash()
    finally:
        libc("dup2", 0, fd)  # closes it without the error that a dead mount gives
        os.close(fd)
    mount.wait_for_space(free)


def test_rename_flags(mount):
    def rename(old, new, flags):
        libc("renameat2", AT_FDCWD, mount / old, AT_FDCWD, mount / new, flags)

    (mount / "a").write_text("file")
    (mount / "folder/b").mkdir(parents=True)
    (mount / "folder/b/inner").write_text("inner")
    with raises_errno(errno.EEXIST):
        rename("a", "folder/b/inner", RENAME_NOREPLACE)
    with raises_errno(errno.ENOENT):
        rename("a", "missing", RENAME_EXCHANGE)
    rename("a", "folder/b", RENAME_EXCHANGE)
    rename("a/inner", "a/moved", RENAME_NOREPLACE)
    mount.remount()
    assert (mount / "folder/b").read_text() == "file"
    assert (mount / "a/moved").read_text() == "inner"
    assert (mount.path.stat().st_nlink, (mount / "folder").stat().st_nlink) == (4, 2)


@pytest.mark.parametrize(
    "options",
    [
        "defaults,nofail,_netdev,noauto,relatime",
        "rw,noatime,nodev,nosuid,auto,x-systemd.automount,x-systemd.idle-timeout=5",
    ],
)
def test_generic_mount_options(make_mount, options):
    mount = make_mount(options)
    (mount / "file").write_text("text")
    assert os.listdir(mount) == ["file"]


def test_the_same_command_replaces_a_dead_mount(mount, medium):
    (mount / "file").write_text("kept")
    mount.kill(detach=False)
    with raises_errno(errno.ENOTCONN):
        os.statvfs(mount)
    mount.start()
    assert (mount / "file").read_text() == "kept"
    mount.stop()
    assert not is_mounted(mount.path)


def test_100_remounts_with_no_pause(make_mount, medium):
    mount = make_mount(medium=medium, size="32M", start=False)
    unmount = ["umount"] if os.geteuid() == 0 else ["fusermount3", "-u"]
    for number in range(10 if SANITIZED else 100):
        run(program("adaptfs"), mount.pool, mount)
        with (mount / "rounds").open("a") as file:
            assert file.tell() == number
            file.write("x")
        run(*unmount, mount)
        assert "recover" not in run(program("fsck.adaptfs"), "-n", mount.pool).stdout


def succeeds_or_has_no_space(action):
    try:
        action()
    except OSError as error:
        assert error.errno == errno.ENOSPC
        return False
    return True


def test_a_full_pool_refuses_cleanly_and_can_be_emptied(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    free, top = mount.free_bytes(), mount / "top"
    top.mkdir()
    with opened(top / "filler") as fd:
        for block in (bytes(MIB), bytes(4 * KIB)):
            while succeeds_or_has_no_space(lambda: os.write(fd, block)):
                pass
        assert os.fstat(fd).st_size > 0.9 * free

    names, filler, refusals = set(), "filler", 0
    makers = [
        os.mkdir,
        os.mknod,
        lambda path: path.symlink_to("t" * 3000),
        lambda path: os.link(top / filler, path),
    ]
    for number, make in enumerate(itertools.cycle(makers)):
        name = f"{number:0200}"
        if succeeds_or_has_no_space(lambda: make(top / name)):
            names.add(name)
        elif (refusals := refusals + 1) == 200:
            break
        if succeeds_or_has_no_space(lambda: (top / filler).rename(top / f"{name}-filler")):
            filler = f"{name}-filler"
    mount.remount()
    assert set(os.listdir(top)) == names | {filler}

    os.truncate(top / filler, (top / filler).stat().st_size - 1)
    for name in names:
        (os.rmdir if (top / name).is_dir() else os.unlink)(top / name)
    os.truncate(top / filler, MIB)
    run("rm", "-r", top)
    mount.wait_for_space(free)


# Replaces a file again and again, and reports each call. With a limit, it pauses after that many.
REPLACER = """
import os, signal, sys
limit, calls = int(sys.argv[1]), 0
def done(result=None):
    global calls
    calls += 1
    print(calls, flush=True)
    if calls == limit:
        signal.pause()
    return result
for version in range(1, 10**6):
    fd = done(os.open("new", os.O_WRONLY | os.O_CREAT | os.O_TRUNC))
    done(os.write(fd, b"%08d" % version * 5000))
    done(os.write(fd, b"%08d" % version * 5000))
    done(os.close(fd))
    done(os.rename("new", "file"))
"""


def test_replacing_by_rename_leaves_the_old_or_the_new_file(mount, medium, spawn, scratch):
    """Kills the daemon after each call and at random moments; tests/crash cuts the power."""

    def calls():
        return len((scratch / "calls").read_text().split())

    chance = random.Random(1)
    for limit in [1, 2, 3, 4, 5] + [0] * 5:
        (mount / "file").write_bytes(b"00000000" * 10000)
        with (scratch / "calls").open("w") as report:
            replacer = spawn(
                *PYTHON, REPLACER, limit, cwd=mount, stdout=report, stderr=subprocess.DEVNULL
            )
        wait_until(lambda: calls() >= max(limit, 1), "the replacer")
        time.sleep(chance.uniform(0, 0.02))
        mount.kill()
        replacer.kill()
        replacer.wait(timeout=30)
        mount.check()
        mount.start()
        versions = {calls() // 5} if limit else {calls() // 5, (calls() + 2) // 5}
        assert (mount / "file").read_bytes() in [b"%08d" % version * 10000 for version in versions]
