"""The process that ends the connection of a daemon that was killed but cannot let go of it."""

import os
from pathlib import Path

import pytest

from support import libc, run

pytestmark = [pytest.mark.root, pytest.mark.sanitize]


def copy_fuse_descriptor(pid):
    links = Path(f"/proc/{pid}/fd").iterdir()
    number = min(int(link.name) for link in links if os.path.realpath(link) == "/dev/fuse")
    handle = os.pidfd_open(pid)
    try:
        return libc("pidfd_getfd", handle, number, 0)
    finally:
        os.close(handle)


def test_callers_do_not_wait_for_a_killed_daemon_whose_device_stays_open(mount):
    (mount / "file").write_text("kept")
    # This stands in for a thread that is stuck in the kernel, which holds the same reference.
    copy = copy_fuse_descriptor(mount.daemon.pid)
    try:
        mount.kill(detach=False)
        # A call that hung would be killed, with another status.
        run("timeout", "-s", "KILL", "30", "stat", "-f", mount.path, status=1)
        mount.start()
    finally:
        os.close(copy)
    assert (mount / "file").read_text() == "kept"


def test_it_holds_nothing_of_the_daemon_and_leaves_with_it(mount):
    pid = mount.daemon.pid
    (guardian,) = run("pgrep", "-P", str(pid)).stdout.split()
    assert str(mount.pool) not in Path(f"/proc/{guardian}/maps").read_text()
    mount.stop()
    assert not Path(f"/proc/{guardian}").exists()
