"""Damage, and a pool that is truncated underneath, as the users of a mount meet them."""

import errno
import os

import pytest

from support import MIB, raises_errno, run, wait_until

MOMENT = 0x1BADF00D  # a time by which an inode can be found in the pool


def test_a_damaged_inode_gives_eio_and_a_log_line_and_spares_the_rest(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    for name in ("damaged", "sound"):
        (mount / name).write_text(name)
    os.utime(mount / "damaged", (MOMENT, MOMENT))
    mount.stop()
    mount.check_at_end = False
    mark = MOMENT.to_bytes(4, "little")
    mount.pool.write_bytes(mount.pool.read_bytes().replace(mark, b"oops"))

    mount.start()
    with raises_errno(errno.EIO):
        (mount / "damaged").read_text()
    assert "damaged inode at offset" in mount.log() and "fsck.adaptfs" in mount.log()
    assert sorted(os.listdir(mount)) == ["damaged", "sound"]
    assert (mount / "sound").read_text() == "sound"
    (mount / "new").write_text("the rest still takes changes")


@pytest.mark.parametrize("left", (0, 1 * MIB, 12 * MIB))
def test_a_pool_truncated_underneath_turns_the_daemon_read_only(make_mount, medium, left):
    mount = make_mount("cache=none", medium=medium, size="64M")
    mount.check_at_end = False
    contents = os.urandom(MIB) * 24
    (mount / "file").write_bytes(contents)
    mount.remount()
    descriptor = os.open(mount / "file", os.O_RDWR)
    os.truncate(mount.pool, left)

    failures = 0
    for offset in range(0, len(contents), MIB):
        try:
            part = os.pread(descriptor, MIB, offset)
            assert part and contents.startswith(part, offset), "lost bytes were read as good ones"
        except OSError as error:
            assert error.errno == errno.EIO
            failures += 1
    assert failures > 0
    with raises_errno(errno.EROFS, errno.EIO):
        os.pwrite(descriptor, b"x", 0)
    with raises_errno(errno.EROFS, errno.EIO):
        (mount / "directory").mkdir()
    os.close(descriptor)
    wait_until(lambda: "read-only" in mount.log(), "a log line")
    assert mount.daemon.poll() is None

    run("fusermount3", "-u", mount)
    mount.wait(status=1)
    assert mount.pool.stat().st_size == left


def test_a_write_that_meets_the_truncation_first_fails(make_mount, medium):
    mount = make_mount(medium=medium, size="64M")
    mount.check_at_end = False
    descriptor = os.open(mount / "file", os.O_CREAT | os.O_WRONLY)
    os.truncate(mount.pool, 8 * MIB)
    with raises_errno(errno.EROFS, errno.EIO):
        for _ in range(16):
            os.write(descriptor, bytes(MIB))
    if medium == "file":
        with raises_errno(errno.EIO):
            os.fsync(descriptor)
    os.close(descriptor)
    wait_until(lambda: "read-only" in mount.log(), "a log line")
    run("fusermount3", "-u", mount)
    mount.wait(status=1)
