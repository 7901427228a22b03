"""A mistake gets one clear message and a non-zero exit, and changes nothing.

Missing rights are in test_ordinary_user.py.
"""

import os

import pytest

from support import MIB, assert_refused, is_mounted, noise, program, run
from trees import assert_tree, snapshot

pytestmark = [pytest.mark.sanitize, pytest.mark.one_caller]

# A command, and the words that name the thing, the cause and the remedy.
MISTAKES = [
    ("adaptfs missing mnt", "missing", "mkfs.adaptfs"),
    ("fsck.adaptfs -n missing", "missing"),
    ("adapt-dump missing", "missing"),
    ("adaptfs letter mnt", "letter", "not an adaptfs pool"),
    ("adaptfs letter mnt -o size=32M", "letter", "not an adaptfs pool"),
    ("adaptfs video mnt", "video", "not an adaptfs pool"),
    ("mkfs.adaptfs --size 32M video", "video", "not a pool"),
    ("mkfs.adaptfs --size 32M --force video", "video", "not a pool"),
    ("fsck.adaptfs -n video", "video", "not an adaptfs pool"),
    ("adapt-dump video", "video", "not an adaptfs pool"),
    ("mkfs.adaptfs --size 32M pool", "pool", "--force"),
    ("mkfs.adaptfs --size 1M new", "1 MiB", "32 MiB"),
    ("adaptfs new mnt -o size=1M", "1 MiB", "32 MiB"),
    ("mkfs.adaptfs --size 1,5G new", "1,5G"),
    ("mkfs.adaptfs --size 15T new", "new", "15 TiB", "free"),
    ("mkfs.adaptfs --size 15T --force pool", "pool", "15 TiB", "free"),
    ("adaptfs new mnt -o size=15T", "new", "15 TiB", "free"),
    ("adaptfs pool mnt -o colour=blue", "colour"),
    ("adaptfs new mnt -o size=32M,colour", "colour"),
    ("adaptfs pool mnt -o cache=sometimes", "sometimes", "through"),
    ("adaptfs pool mnt -o threads=0", "threads"),
    ("adaptfs pool mnt -o commit=soon", "commit", "soon"),
    ("adaptfs pool mnt --colour", "--colour", "--help"),
    ("adaptfs pool nowhere", "nowhere", "mkdir"),
    ("adaptfs new nowhere -o size=32M", "nowhere", "mkdir"),
    ("adaptfs pool letter", "letter", "directory"),
    ("adaptfs mnt pool", "pool", "directory"),
    ("adapt-ctl stats mnt", "mnt", "adaptfs mount"),
]


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: mistake[0])
def test_a_mistake_is_named_and_changes_nothing(shm, mistake):
    command, *words = mistake
    name, *arguments = command.split()
    (shm / "mnt").mkdir()
    (shm / "letter").write_text("not a pool")
    if "video" in arguments:
        (shm / "video").write_bytes(noise(MIB) * 32)
    if "pool" in arguments:
        run(program("mkfs.adaptfs"), "--size", "32M", shm / "pool")
    before = snapshot(shm)
    assert_refused(run(program(name), *arguments, cwd=shm, status=None), *words)
    assert not is_mounted(shm / "mnt")
    assert_tree(shm, before)


def test_a_pool_in_use_is_left_to_its_owner(mount, medium, scratch):
    (mount / "file").write_text("kept")
    (scratch / "second").mkdir()
    for name, *arguments in (
        ["adaptfs", mount.pool, scratch / "second"],
        ["mkfs.adaptfs", "--force", "--size", "32M", mount.pool],
        ["fsck.adaptfs", "-n", mount.pool],
    ):
        assert_refused(run(program(name), *arguments, status=None), mount.pool, "in use")
    assert not is_mounted(scratch / "second")
    mount.remount()
    assert (mount / "file").read_text() == "kept"


def test_paths_may_be_relative_and_hold_any_bytes(scratch):
    pool, point = (os.fsdecode(name + b" a,b\\c\n\xff") for name in (b"pool", b"point"))
    (scratch / point).mkdir()
    run(program("adaptfs"), pool, point, "-o", "size=32M", cwd=scratch)
    assert is_mounted(scratch / point)
    (scratch / point / "file").write_text("text")
    run(program("adapt-ctl"), "stats", point, cwd=scratch)
    run("fusermount3", "-u", point, cwd=scratch)
    run(program("fsck.adaptfs"), "-n", pool, cwd=scratch)
