"""Real programs work on both media, and their work outlives an unmount and a killed daemon."""

import os
import re
from pathlib import Path

import pytest

from support import MIB, PYTHON, REPOSITORY, Mount, need, noise, run, wait_until
from trees import assert_tree, snapshot


def size_for(*trees):
    """A pool size that holds these trees with room to spare."""
    used = run("du", "-smc", *trees).stdout.splitlines()[-1].split()[0]
    return f"{int(used) * 3 // 2 + 128}M"


def assert_survives(mount, *endings):
    before = snapshot(mount)
    assert before
    for ending in endings:
        ending(mount)
        assert_tree(mount, before)


@pytest.mark.parametrize("tree", ["include/linux", pytest.param("include", marks=pytest.mark.ci)])
@pytest.mark.timeout(400)
def test_unpacking_the_system_headers(make_mount, shm, medium, tree):
    mount, archive = make_mount(medium=medium, size=size_for(f"/usr/{tree}")), shm / "headers.tar"
    ours = [f"--owner=+{os.geteuid()}", f"--group=+{os.getegid()}"]
    names = run("tar", "--format=posix", *ours, "-cvf", archive, "-C", "/usr", tree).stdout
    run("tar", "-xpf", archive, "-C", mount)
    for ending in (Mount.crash, Mount.remount):
        ending(mount)
        run("tar", "--compare", "-f", archive, "-C", mount)
        assert run("find", mount / tree).stdout.count("\n") == names.count("\n") > 500


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "medium, target",
    [
        pytest.param("file", "mkfs.adaptfs", marks=pytest.mark.ci),
        pytest.param("memory", "all", marks=pytest.mark.long),
        pytest.param("file", "all", marks=pytest.mark.long),
    ],
)
def test_cloning_and_building_this_repository(make_mount, scratch, medium, target):
    if not (REPOSITORY / ".git").exists():
        pytest.skip("NOT RUN: this is not a git checkout")
    mount = make_mount(medium=medium, size="512M")
    clone, build = mount / "clone", mount / "clone/build"
    (scratch / "gitconfig").write_text("[safe]\ndirectory = *\n")
    run(
        need("git"),
        "clone",
        "--no-local",
        REPOSITORY,
        clone,
        env={**os.environ, "GIT_CONFIG_GLOBAL": str(scratch / "gitconfig")},
    )
    run("cmake", "-S", clone, "-B", build, "-G", "Ninja", "-DCMAKE_BUILD_TYPE=Unoptimised")
    run(need("ninja"), "-C", build, "-j2", target, timeout=550)
    assert_survives(mount, Mount.crash, Mount.remount)
    run("git", "-C", clone, "fsck", "--full", "--strict")
    assert run("git", "-C", clone, "status", "--porcelain").stdout == ""
    assert "no work to do" in run("ninja", "-C", build, target).stdout
    assert "mkfs.adaptfs" in run(build / "bin/mkfs.adaptfs", "--version").stdout


SQLITE_WRITER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)
database.execute("pragma synchronous = " + sys.argv[4])
for number in range(int(sys.argv[3])):
    database.execute("insert into work values (?, ?, randomblob(200))", (sys.argv[2], number))
    print(number, flush=True)
"""


def sql(mount, statement):
    return run(need("sqlite3"), mount / "wal.db", statement).stdout.strip()


def start_sqlite_writers(mount, spawn, scratch, rows, synchronous):
    assert sql(mount, "pragma journal_mode = wal; create table work (writer, number, pad)") == "wal"
    writers = {}
    for name in ("a", "b"):
        with (scratch / name).open("w") as acknowledged:
            writers[name] = spawn(
                *PYTHON,
                SQLITE_WRITER,
                mount / "wal.db",
                name,
                rows,
                synchronous,
                stdout=acknowledged,
            )
    return writers


@pytest.mark.sanitize
def test_sqlite_in_wal_mode_from_two_processes(mount, medium, cache, spawn, scratch):
    for writer in start_sqlite_writers(mount, spawn, scratch, 1000, "normal").values():
        assert writer.wait(timeout=100) == 0
    assert_survives(mount, Mount.remount)
    assert sql(mount, "select count(*), count(distinct writer || number) from work") == "2000|2000"
    assert sql(mount, "pragma integrity_check") == "ok"


def test_sqlite_keeps_every_commit_when_the_daemon_is_killed(mount, medium, spawn, scratch):
    def acknowledged(name):
        return len((scratch / name).read_text().split())

    writers = start_sqlite_writers(mount, spawn, scratch, 10**6, "full")
    wait_until(lambda: sum(map(acknowledged, writers)) >= 200, "200 commits", timeout=90)
    mount.kill()
    for writer in writers.values():
        writer.kill()
        writer.wait(timeout=30)
    mount.check()
    mount.start()
    for name in writers:
        kept = int(sql(mount, f"select count(*) from work where writer = '{name}'"))
        assert acknowledged(name) <= kept <= acknowledged(name) + 1
    assert sql(mount, "pragma integrity_check") == "ok"


def verify_with_fio(mount, scratch, prefix=()):
    fio = [
        *prefix,
        need("fio"),
        f"--directory={mount}",
        "--size=24m",
        "--numjobs=2",
        "--rw=randwrite",
        "--verify=crc32c",
        "--verify_fatal=1",
        "--verify_state_save=0",
        "--name=small",
        "--size=4m",
        "--bs=4k",
        "--name=mixed",
        "--bsrange=1k-512k",
        "--name=mapped",
        "--size=4m",
        "--ioengine=mmap",
    ]
    run(*fio, cwd=scratch)
    run(*fio, "--randseed=7", cwd=scratch)  # overwrites, where the first run filled new space
    assert_survives(mount, Mount.crash, Mount.remount)
    run(*fio, "--randseed=7", "--verify_only", cwd=scratch)


@pytest.mark.sanitize
def test_fio_verifies_two_jobs(mount, medium, scratch):
    verify_with_fio(mount, scratch)


def test_dbench(mount, medium):
    output = run(need("dbench"), "--directory", mount, "--timelimit", "2", "2").stdout
    assert not re.search(r"ERROR|\[\d+\]", output), output  # a failed call shows its [line]
    assert float(re.search(r"Throughput (\S+) MB/sec", output)[1]) > 0
    assert_survives(mount, Mount.crash, Mount.remount)


def make_oddities(folder):
    """What a system tree may hold, and this machine's perhaps does not."""
    folder.mkdir()
    with (folder / "sparse").open("wb") as file:
        file.write(noise(5000))
        file.seek(16 * MIB)
        file.write(b"end")
    (folder / os.fsdecode(b"odd \xff\n\\ name")).write_text("odd")
    run(
        "sh",
        "-ec",
        """
        echo linked > one; ln one two; ln -s nowhere dangling; mkfifo fifo; mknod node c 1 3
        mkdir shared; chown 1234:5678 shared; chmod 3750 shared
        setfacl -m u:1001:rwx,d:g:1002:rx shared; setfacl -m u:1001:r one
        setfattr -n user.colour -v blue one; setfattr -h -n trusted.mark -v 1 dangling
        echo privileged > tool; chmod 6755 tool; touch -d '1969-07-20 20:17:40.123456789' tool
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 tool
        """,
        cwd=folder,
    )


@pytest.mark.root
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "trees",
    [
        pytest.param(["/usr/sbin", "/usr/share/perl"], id="small"),
        pytest.param(["/usr/bin", "/usr/share/man"], id="large", marks=pytest.mark.long),
    ],
)
def test_rsync_there_and_back_loses_nothing(make_mount, scratch, trees):
    mount = make_mount(size=size_for(*trees))
    make_oddities(scratch / "oddities")
    sources = [*map(Path, trees), scratch / "oddities"]
    rsync = [need("rsync"), "-aHAXS", "--modify-window=-1"]
    run(*rsync, *sources, mount, timeout=200)
    mount.remount()
    assert run(*rsync, "--dry-run", "--itemize-changes", *sources, mount).stdout == ""
    run(*rsync, f"{mount}/", scratch / "back", timeout=200)
    for source in sources:
        assert_tree(scratch / "back" / source.name, snapshot(source))
    assert (mount / "oddities/sparse").stat().st_blocks * 512 < MIB
