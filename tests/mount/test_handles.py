"""File handles, on which the kernel's NFS server relies, outlive names and daemons."""

import contextlib
import ctypes
import errno
import os
import struct

import pytest

from support import AT_FDCWD, libc, opened, raises_errno

pytestmark = [pytest.mark.root, pytest.mark.sanitize, pytest.mark.one_caller]


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 8 + 128)
    libc("name_to_handle_at", AT_FDCWD, path, handle, ctypes.byref(ctypes.c_int()), 0)
    return handle.raw


@contextlib.contextmanager
def opened_by_handle(mount, handle):
    with opened(mount, os.O_RDONLY) as root:
        fd = libc("open_by_handle_at", root, handle, os.O_RDONLY)
    try:
        yield fd
    finally:
        os.close(fd)


def test_handles_and_inode_numbers_survive_renames_and_crashes(mount):
    (mount / "a/b/c").mkdir(parents=True)
    (mount / "a/b/c/file").write_text("text")
    inode = (mount / "a/b/c/file").stat().st_ino
    file, folder = handle_of(mount / "a/b/c/file"), handle_of(mount / "a/b/c")
    (mount / "a/b").rename(mount / "moved")
    mount.crash()
    with opened_by_handle(mount, file) as fd:
        assert (os.fstat(fd).st_ino, os.read(fd, 100)) == (inode, b"text")
    with opened_by_handle(mount, folder) as fd:
        assert os.listdir(fd) == ["file"]
        # The kernel has found the way back to the root, through ".." and listings.
        assert os.readlink(f"/proc/self/fd/{fd}") == str(mount / "moved/c")
    assert handle_of(mount / "moved/c/file") == file


def test_the_handle_of_a_deleted_file_never_opens_its_successor(mount):
    (mount / "file").write_text("old")
    inode, handle = (mount / "file").stat().st_ino, handle_of(mount / "file")
    (mount / "file").unlink()
    mount.remount()
    with raises_errno(errno.ESTALE), opened_by_handle(mount, handle):
        pass
    for number in range(5000):
        (mount / str(number)).touch()
        if (mount / str(number)).stat().st_ino == inode:
            break
    else:
        pytest.fail("the inode number was never reused, so this test shows nothing")
    mount.remount()
    with raises_errno(errno.ESTALE), opened_by_handle(mount, handle):
        pass
