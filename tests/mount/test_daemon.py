"""The daemon as a process: starting, ending, idling, faults, and who may talk to it."""

import ctypes
import errno
import fcntl
import mmap
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import (
    MIB,
    assert_refused,
    is_mounted,
    libc,
    noise,
    opened,
    program,
    raises_errno,
    run,
    wait_until,
)

USER = 54321
AS_USER = ("setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups")


def copy_for_others(name, folder):
    """The build folder may be closed to other users."""
    return shutil.copy(program(name), folder)


def test_a_background_mount_is_usable_at_once_and_names_its_medium(make_mount):
    mount = make_mount(start=False, size="32M")
    # Returning shows that it has let go of our pipes; the lock is for the other descriptors.
    result = run("flock", mount.log_path, program("adaptfs"), mount.pool, mount.path)
    run("flock", "--nonblock", mount.log_path, "true")
    assert is_mounted(mount.path)
    (mount / "file").write_text("there")
    assert result.stdout == "" and "memory" in result.stderr and "lost" in result.stderr
    run("fusermount3", "-u", mount.path)


@pytest.mark.sanitize
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_writes_back_unmounts_and_closes(make_mount, spawn, cache, number):
    mount = make_mount(f"cache={cache}", size="32M")
    script = (
        "import mmap, os, sys, time; fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT);"
        "os.write(fd, b'written, ......'); view = mmap.mmap(fd, 0); view[9:] = b'mapped';"
        "print(flush=True); time.sleep(100)"
    )
    holder = spawn(sys.executable, "-c", script, mount / "file", stdout=subprocess.PIPE)
    with holder.stdout:
        assert holder.stdout.readline() == b"\n"
    mount.daemon.send_signal(number)
    mount.wait()
    assert not is_mounted(mount.path)
    mount.start()
    assert (mount / "file").read_text() == "written, mapped"
    assert "recovered" not in mount.log()


@pytest.mark.root
def test_ending_leaves_a_later_mount_on_the_same_point_alone(make_mount):
    mount = make_mount(size="32M")
    with opened(mount / "busy"):
        run("umount", "-l", mount.path)
        run("mount", "-t", "tmpfs", "other", mount.path)
        mount.daemon.terminate()
        mount.wait()
    assert is_mounted(mount.path)


def test_systemd_hears_when_the_mount_is_ready(make_mount, scratch):
    mount = make_mount(start=False, size="32M")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch / "notify"))
        manager.settimeout(30)
        mount.start(env={"NOTIFY_SOCKET": str(scratch / "notify")})
        assert manager.recv(4096).startswith(b"READY=1\nSTATUS=mounted ")
        mount.stop()
        assert manager.recv(4096) == b"STOPPING=1"


@pytest.mark.root
def test_the_background_daemon_logs_to_syslog(make_mount, scratch):
    mount = make_mount(start=False, size="32M")
    devices = scratch / "dev"
    devices.mkdir()
    script = """for name in null fuse; do touch "$0/$name"; mount -B "/dev/$name" "$0/$name"; done
                mkdir "$0/shm"; mount -B /dev/shm "$0/shm"; mount -R "$0" /dev
                "$@" && umount "$3" """
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as log:
        log.bind(str(devices / "log"))
        log.settimeout(30)
        run("unshare", "-m", "sh", "-ec", script, devices, program("adaptfs"), mount.pool, mount)
        first, second = log.recv(4096).decode(), log.recv(4096).decode()
    assert first.startswith("<29>") and " adaptfs[" in first and f"mounted {mount.pool}" in first
    assert f"unmounted {mount}" in second


def context_switches(pid):
    return sum(
        int(line.split()[1])
        for status in Path(f"/proc/{pid}/task").glob("*/status")
        for line in status.read_text().splitlines()
        if "ctxt_switches" in line
    )


def test_an_idle_daemon_does_not_run(make_mount):
    mount = make_mount("sans=off", size="32M")
    for number in range(200):
        (mount / str(number)).write_text("data")

    def rests():
        before = context_switches(mount.daemon.pid), Path(schedule).read_text().split()[13:15]
        time.sleep(0.3)
        return before == (
            context_switches(mount.daemon.pid),
            Path(schedule).read_text().split()[13:15],
        )

    schedule = f"/proc/{mount.daemon.pid}/stat"
    wait_until(rests, "every thread to sleep", timeout=15)


@pytest.mark.sanitize
@pytest.mark.parametrize("options", ["threads=1", "poll=off", "threads=3"])
def test_many_callers_are_all_served(make_mount, spawn, options):
    mount = make_mount(options, medium="file", size="64M")
    script = (
        'mkdir "$0/$1"; for i in 1 2 3 4 5; do mkdir "$0/$1/$i"; echo "$1" > "$0/$1/$i/f";'
        'sync "$0/$1/$i/f"; mv "$0/$1/$i" "$0/$1.$i"; done'
    )
    callers = [spawn("sh", "-ec", script, mount, number) for number in range(6)]
    assert [caller.wait() for caller in callers] == [0] * 6
    assert all((mount / f"{number}.5/f").read_text() == f"{number}\n" for number in range(6))
    workers = mount.stats()["workers"]
    assert min(2, workers["limit"]) <= workers["started"] <= workers["limit"]
    assert options != "poll=off" or workers["polled"] == 0


@pytest.mark.ci
def test_a_slow_request_is_relieved(make_mount):
    """No handler announces that a copy is slow, so it is the watchdog that calls in a worker."""
    mount = make_mount(size="300M")
    (mount / "from").write_bytes(bytes(range(128)) * MIB)
    mount.remount()
    with opened(mount / "from") as source, opened(mount / "to") as target:
        before = mount.stats()["workers"]["hand_overs"]
        assert os.copy_file_range(source, target, 128 * MIB) > 0
        assert mount.stats()["workers"]["hand_overs"] > before


def test_a_pool_cut_short_gives_errors_and_no_crash(make_mount):
    mount = make_mount("cache=none", size="64M")
    mount.check_at_end = False
    (mount / "file").write_bytes(noise(MIB))
    os.truncate(mount.pool, 0)
    with raises_errno(errno.EIO, errno.EROFS, errno.ESTALE):
        (mount / "file").write_bytes(noise(MIB))
    assert mount.stats()["failed"] is True
    run("fusermount3", "-u", mount.path)
    mount.wait(1)
    assert "fsck.adaptfs" in mount.log()


def test_a_moved_directory_lists_its_new_parent(mount):
    def listed_parent(path):
        buffer = ctypes.create_string_buffer(4096)
        with opened(path, os.O_RDONLY) as fd:
            entries = []
            while size := libc("getdents64", fd, buffer, len(buffer)):
                entries.append(buffer.raw[:size])
        inode, _, _, _, name = struct.unpack_from("QqHB3s", entries[0], 24)
        assert name == b"..\0"
        return inode

    (mount / "old/moved").mkdir(parents=True)
    (mount / "new").mkdir()
    for _ in range(2):
        assert listed_parent(mount / "old/moved") == (mount / "old").stat().st_ino
    (mount / "old/moved").rename(mount / "new/moved")
    assert listed_parent(mount / "new/moved") == (mount / "new").stat().st_ino


@pytest.mark.sanitize
def test_what_libfuse_lacks_is_supplied(mount, cache):
    """O_TMPFILE, the birth time, and shared mappings of files that bypass the cache."""
    began = int(time.time())
    with opened(mount.path, os.O_TMPFILE | os.O_RDWR) as fd:
        os.ftruncate(fd, 5)
        with mmap.mmap(fd, 5) as view:
            view[:] = b"shown"
        assert os.listdir(mount.path) == []
        os.link(f"/proc/self/fd/{fd}", mount / "named", src_dir_fd=fd, follow_symlinks=True)
    os.utime(mount / "named", (1, 1))
    assert (mount / "named").read_text() == "shown"
    assert began - 1 <= int(run("stat", "-c", "%W", mount / "named").stdout) <= time.time()


def test_ioctls_give_the_label_and_refuse_the_unknown(make_mount):
    mount = make_mount(start=False, size="32M")
    run(program("mkfs.adaptfs"), "--force", "--size", "32M", "--label", "tank", mount.pool)
    mount.start()
    get_label, trim = 0x81009431, 0xC0185879
    with opened(mount.path, os.O_RDONLY) as fd:
        assert fcntl.ioctl(fd, get_label, bytes(256)).rstrip(b"\0") == b"tank"
        with raises_errno(errno.ENOTTY):
            fcntl.ioctl(fd, trim, bytes(24))


@pytest.mark.root
def test_other_users_may_watch_a_shared_mount_but_not_change_it(make_mount, scratch):
    shared, private = make_mount("allow_other", size="32M"), make_mount(size="32M")
    control = (*AS_USER, copy_for_others("adapt-ctl", scratch))
    assert "areas" in run(*control, "stats", shared).stdout
    assert_refused(run(*control, "grow", shared, "64M", status=None), "only root")
    assert_refused(run(*control, "rebalance", shared, status=None), "only root")
    assert_refused(run(*control, "stats", private, status=None), "allow_other")
    assert shared.pool.stat().st_size == 32 * MIB
