"""Mount options: every spelling that people use works, and every mistake is named."""

import errno
import os
import time

import pytest

from support import GIB, MIB, assert_refused, is_mounted, program, raises_errno, run, wait_until

HELPER_CHECK = 'exec -a mount.adaptfs "$0" -f pool point "$@"'


def check_options(*arguments):
    """Has the options read and nothing mounted, as `mount --fake` does."""
    return run("bash", "-c", HELPER_CHECK, program("adaptfs"), *arguments, status=None)


def shown_options(mount):
    return set(run("findmnt", "-no", "OPTIONS", "-M", mount.path).stdout.strip().split(","))


@pytest.mark.parametrize(
    "spelling, size",
    [
        ("48M", 48 * MIB),
        ("48m", 48 * MIB),
        ("48MiB", 48 * MIB),
        ("48MB", 48 * MIB),
        ("49152K", 48 * MIB),
        ("50331648", 48 * MIB),
        ("0.0625G", 64 * MIB),
        *(
            pytest.param(spelling, 4 * GIB, marks=pytest.mark.long)
            for spelling in ("4G", "4g", "4GiB", "4GB", "4096M")
        ),
        pytest.param("1.5G", 3 * GIB // 2, marks=pytest.mark.long),
    ],
)
def test_size_makes_the_pool(scratch, spelling, size):
    pool, point = scratch / "pool", scratch / "mnt"
    point.mkdir()
    run(program("adaptfs"), pool, point, "-o", f"size={spelling}")
    run("fusermount3", "-u", point)
    assert pool.stat().st_size == size
    run(program("fsck.adaptfs"), "-n", pool)


@pytest.mark.parametrize(
    "spelling, shown",
    [
        ("4G", "4 GiB"),
        ("4g", "4 GiB"),
        ("4GiB", "4 GiB"),
        ("4GB", "4 GiB"),
        ("4096M", "4 GiB"),
        ("4294967296", "4 GiB"),
        ("1.5G", "1.5 GiB"),
    ],
)
@pytest.mark.root
def test_large_sizes_are_read_in_powers_of_1024(scratch, spelling, shown):
    """A tmpfs that is too small refuses the pool, and says what size was understood."""
    run("mount", "-t", "tmpfs", "-o", "size=1M", "small", scratch)
    result = run(
        program("adaptfs"), scratch / "pool", scratch, "-o", f"size={spelling}", status=None
    )
    assert_refused(result, shown)
    assert os.listdir(scratch) == []


def test_size_leaves_an_existing_pool_alone(make_mount):
    mount = make_mount(size="64M")
    (mount / "kept").write_text("yes")
    mount.remount("size=128M")
    assert (mount / "kept").read_text() == "yes"
    assert mount.pool.stat().st_size == 64 * MIB


def test_options_for_mount_and_systemd_are_accepted(make_mount):
    mount = make_mount(
        "defaults,nofail,_netdev,noauto,auto,relatime,rw,user,nouser,users,,acl",
        "x-systemd.automount,x-systemd.idle-timeout=1min,X-mount.mkdir",
        'x-note="a,b",comment=hello,lazytime,async,atime,exec',
        size="32M",
    )
    (mount / "file").write_text("works")
    assert {"rw", "relatime"} <= shown_options(mount)


@pytest.mark.root
@pytest.mark.parametrize(
    "options",
    ["ro", "noatime,nosuid,nodev,noexec", "sync,dirsync,allow_other", "nodiratime,nosymfollow"],
)
def test_generic_flags_reach_the_kernel(make_mount, options):
    assert set(options.split(",")) <= shown_options(make_mount(options, size="32M"))


def test_the_later_of_two_options_counts(make_mount):
    mount = make_mount("ro,rw,cache=none,cache=back,threads=9,threads=2", size="32M")
    stats = mount.stats()
    assert (stats["read_only"], stats["cache"], stats["workers"]["limit"]) == (False, "back", 2)


def test_ro_refuses_every_change(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    (mount / "file").write_text("old")
    mount.remount("ro")
    for change in (
        lambda: (mount / "file").write_text("new"),
        (mount / "file").unlink,
        (mount / "folder").mkdir,
    ):
        with raises_errno(errno.EROFS):
            change()
    assert (mount / "file").read_text() == "old"
    assert_refused(run(program("adapt-ctl"), "grow", mount, "64M", status=None), "read-only")
    assert mount.stats()["journal"]["commits"] == 0


@pytest.mark.root
def test_ro_mounts_a_pool_that_cannot_be_written(make_mount, scratch):
    mount = make_mount(size="32M")
    (mount / "file").write_text("acknowledged")
    mount.kill()
    before = mount.pool.read_bytes()
    (scratch / "medium").mkdir()
    run("mount", "--bind", "-o", "ro", mount.pool.parent, scratch / "medium")
    run(program("adaptfs"), scratch / "medium" / mount.pool.name, mount.path, "-o", "ro")
    assert (mount / "file").read_text() == "acknowledged"
    run("umount", mount.path)
    assert mount.pool.read_bytes() == before


@pytest.mark.parametrize(
    "option, first, second",
    [("relatime", True, False), ("noatime", False, False), ("strictatime", True, True)],
)
def test_atime_follows_the_option(make_mount, option, first, second):
    mount = make_mount(option, "cache=none", size="32M")
    file = mount / "file"
    file.write_text("data")
    os.utime(file, (1, 2))

    def reading_moves_atime():
        before = file.stat().st_atime_ns
        time.sleep(0.02)
        file.read_text()
        return file.stat().st_atime_ns > before

    assert (reading_moves_atime(), reading_moves_atime()) == (first, second)


@pytest.mark.parametrize(
    "options, syncs",
    [
        ("async", (False, False)),
        ("dirsync", (True, False)),
        ("sync", (True, True)),
        ("sync,cache=none", (True, True)),
    ],
)
def test_sync_options_sync_a_file_pool(make_mount, options, syncs):
    mount = make_mount(options, "commit=3600", medium="file", size="64M")
    (mount / "file").touch()

    def causes_a_sync(change):
        before = mount.stats()["journal"]["syncs"]
        change()
        return mount.stats()["journal"]["syncs"] > before

    with open(mount / "file", "r+b", buffering=0) as file:
        assert (
            causes_a_sync((mount / "folder").mkdir),
            causes_a_sync(lambda: file.write(b"data")),
        ) == syncs


def test_commit_sets_the_age_of_a_sync(make_mount):
    mount = make_mount("commit=0.05", medium="file", size="32M")
    before = mount.stats()["journal"]["syncs"]
    (mount / "folder").mkdir()
    wait_until(lambda: mount.stats()["journal"]["syncs"] > before, "a sync", timeout=3)


@pytest.mark.root
def test_remount_turns_writing_off_and_on(make_mount):
    mount = make_mount(size="32M")
    run(program("adaptfs"), mount.pool, mount.path, "-o", "remount,ro")
    with raises_errno(errno.EROFS):
        (mount / "file").touch()
    run(program("adaptfs"), mount.pool, mount.path, "-o", "remount,rw")
    (mount / "file").touch()
    mount.remount("ro")
    result = run(program("adaptfs"), mount.pool, mount.path, "-o", "remount,rw", status=None)
    assert_refused(result, "read-only", "unmount")


def test_auto_unmount_leaves_no_dead_mount(make_mount):
    mount = make_mount("auto_unmount", size="32M")
    mount.kill(detach=False)
    wait_until(lambda: not is_mounted(mount.path), "fusermount3 to unmount")


@pytest.mark.parametrize(
    "option, words",
    [
        ("cahce=back", ["cahce=back", "did you mean 'cache'"]),
        ("noatme", ["noatme", "did you mean 'noatime'"]),
        ("allow-other", ["did you mean 'allow_other'"]),
        ("frobnicate", ["frobnicate", "--help"]),
        ("bad\033[2J\nname", ["bad\\x1b[2J\\x0aname"]),
        ("ro=1", ["ro=1", "takes no value"]),
        ("cache", ["needs a value"]),
        ("cache=", ["needs a value"]),
        ("cache=fast", ["cache=fast", "through, back or none"]),
        ("sans=maybe", ["sans=maybe", "on or off"]),
        ("threads=0", ["threads=0", "1 to 256"]),
        ("threads=257", ["threads=257", "1 to 256"]),
        ("threads=1.5", ["threads=1.5"]),
        ("commit=-1", ["commit=-1", "seconds"]),
        ("commit=0", ["commit=0", "seconds"]),
        ("size=1,5G", ["size=1,5G"]),
        ("size=4X", ["size=4X"]),
        ("size=0", ["size=0"]),
        ("cache_size=lots", ["cache_size=lots"]),
        ("allow_root", ["allow_root", "allow_other"]),
    ],
)
def test_a_mistake_is_named(option, words):
    assert_refused(check_options("-o", f"rw,{option},nofail"), *words)


def test_sloppy_mounting_passes_over_unknown_options_only():
    assert check_options("-o", "frobnicate", "-s").returncode == 0
    assert_refused(check_options("-s", "-o", "cache=fast"), "cache=fast")
