"""File locks hold between processes, follow the file and not its name, and die with the holder."""

import errno
import fcntl
import os
import struct
import subprocess

import pytest

from support import PYTHON, opened, raises_errno

HOLDER = """
import fcntl, signal, struct, sys
file = open(sys.argv[1], "r+")
print("opened", flush=True)
if sys.argv[2] == "flock":
    fcntl.flock(file, fcntl.LOCK_EX)
else:
    command = {"posix": fcntl.F_SETLKW, "ofd": fcntl.F_OFD_SETLKW}[sys.argv[2]]
    fcntl.fcntl(file, command, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 10, 10, 0))
print("locked", flush=True)
signal.pause()
"""


def start_holder(spawn, path, kind):
    holder = spawn(*PYTHON, HOLDER, path, kind, stdout=subprocess.PIPE, text=True)
    assert holder.stdout.readline() == "opened\n"
    return holder


@pytest.mark.parametrize("kind", ["flock", "posix", "ofd"])
def test_a_lock_excludes_others_until_its_holder_dies(mount, spawn, kind):
    try_lock = fcntl.flock if kind == "flock" else fcntl.lockf
    (mount / "file").touch()
    os.link(mount / "file", mount / "link")
    holder = start_holder(spawn, mount / "file", kind)
    assert holder.stdout.readline() == "locked\n"
    (mount / "file").rename(mount / "renamed")
    with opened(mount / "link") as fd, raises_errno(errno.EAGAIN):
        try_lock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    waiter = start_holder(spawn, mount / "renamed", kind)
    holder.kill()
    assert waiter.stdout.readline() == "locked\n"


def test_record_locks_cover_their_range_alone(mount, cache, spawn):
    (mount / "file").touch()
    holder = start_holder(spawn, mount / "file", "posix")
    assert holder.stdout.readline() == "locked\n"
    with opened(mount / "file") as fd:
        whole = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
        assert struct.unpack("hhqqi4x", fcntl.fcntl(fd, fcntl.F_GETLK, whole)) == (
            fcntl.F_WRLCK,
            0,
            10,
            10,
            holder.pid,
        )
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 0)
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 0, 20)
        with raises_errno(errno.EAGAIN):
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 19)


def test_shared_locks_admit_readers_and_work_on_folders(mount):
    with opened(mount, os.O_RDONLY) as first, opened(mount, os.O_RDONLY) as second:
        fcntl.flock(first, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with raises_errno(errno.EAGAIN):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(first, fcntl.LOCK_UN)
        fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
