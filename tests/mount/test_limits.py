"""Each limit that a small machine can reach, at the limit and one past it."""

import errno
import itertools
import os
import shutil

import pytest

from support import KIB, MIB, TIB, noise, opened, program, raises_errno, run

pytestmark = [pytest.mark.sanitize, pytest.mark.one_caller]


def test_the_smallest_pool_works(make_mount, medium):
    mount = make_mount(medium=medium, size=32 * MIB)
    (mount / "file").write_bytes(noise(16 * MIB))
    mount.remount()
    assert (mount / "file").read_bytes() == noise(16 * MIB)


@pytest.mark.parametrize("size", [32 * MIB - 1, 16 * TIB + 1])
def test_a_pool_outside_the_range_is_refused(shm, size):
    result = run(program("mkfs.adaptfs"), "--size", size, shm / "pool", status=None)
    assert result.returncode > 0
    assert "32 MiB" in result.stderr and "16 TiB" in result.stderr
    assert os.listdir(shm) == []


def test_the_largest_pool_lacks_only_room(shm):
    result = run(program("mkfs.adaptfs"), "--size", "16T", shm / "pool", status=None)
    assert result.returncode > 0
    assert "32 MiB" not in result.stderr and "free" in result.stderr
    assert os.listdir(shm) == []


def test_file_size(mount, cache):
    with opened(mount / "written") as fd:
        assert os.pwrite(fd, b"z", 16 * TIB - 1) == 1
        os.fsync(fd)
        with raises_errno(errno.EFBIG):
            os.pwrite(fd, b"!", 16 * TIB)
            os.fsync(fd)  # where a write-back cache reports it
    with opened(mount / "truncated") as fd:
        os.ftruncate(fd, 16 * TIB)
        with raises_errno(errno.EFBIG):
            os.ftruncate(fd, 16 * TIB + 1)
        with raises_errno(errno.EFBIG):
            os.posix_fallocate(fd, 16 * TIB - 1, 2)
    mount.remount()
    for name, last in (("written", b"\0z"), ("truncated", b"\0\0")):
        with opened(mount / name) as fd:
            assert os.fstat(fd).st_size == 16 * TIB
            assert os.pread(fd, 10, 16 * TIB - 2) == last


def test_a_directory_holds_as_many_files_as_fit(make_mount):
    mount = make_mount(size="32M")
    free = mount.free_bytes()
    with raises_errno(errno.ENOSPC):
        for count in itertools.count():
            os.mknod(f"{mount}/{count}")
    left = shutil.disk_usage(mount).free  # without the reserve for deleting
    assert left < 0.02 * free, "something other than space ran out"
    assert count > free // KIB
    mount.remount()
    assert sorted(map(int, os.listdir(mount))) == list(range(count))
    run("find", mount, "-mindepth", "1", "-delete")
    mount.wait_for_space(free)


def test_name_length(mount):
    (mount / "file").touch()
    makers = [
        os.mknod,
        os.mkdir,
        os.mkfifo,
        lambda path: os.symlink("target", path),
        lambda path: os.link(mount / "file", path),
        lambda path: os.rename(mount / "file", path),
    ]
    names = [f"{number}".rjust(255, "n") for number in range(len(makers))]
    for name, make in zip(names, makers):
        with raises_errno(errno.ENAMETOOLONG):
            make(mount / (name + "n"))
        make(mount / name)
    with raises_errno(errno.ENAMETOOLONG):
        (mount / ("n" * 256)).stat()
    mount.remount()
    assert sorted(os.listdir(mount)) == names
    assert os.pathconf(mount, "PC_NAME_MAX") == 255


def test_symlink_target_length(mount):
    (mount / "link").symlink_to("t" * 4095)
    with raises_errno(errno.ENAMETOOLONG):
        (mount / "longer").symlink_to("t" * 4096)
    mount.remount()
    assert os.readlink(mount / "link") == "t" * 4095
    assert os.listdir(mount) == ["link"]


@pytest.mark.parametrize("name, depth", [("d", 3000), ("d" * 255, 300)], ids=["short", "long"])
def test_a_tree_deeper_than_any_path(mount, name, depth):
    def descend(top, make):
        fd = os.open(mount / top, os.O_RDONLY)
        try:
            for _ in range(depth):
                if make:
                    os.mkdir(name, dir_fd=fd)
                parent, fd = fd, os.open(name, os.O_RDONLY, dir_fd=fd)
                os.close(parent)
            if make:
                os.symlink("bottom", "mark", dir_fd=fd)
            return os.readlink("mark", dir_fd=fd)
        finally:
            os.close(fd)

    free = mount.free_bytes()
    (mount / "old").mkdir()
    descend("old", make=True)
    (mount / "old").rename(mount / "new")
    mount.remount()
    assert descend("new", make=False) == "bottom"
    run("rm", "-r", mount / "new")
    mount.wait_for_space(free)


def test_links_to_a_file(mount):
    (mount / "0").touch()
    with opened(mount, os.O_RDONLY) as folder:
        for number in range(1, 65_000):
            os.link("0", str(number), src_dir_fd=folder, dst_dir_fd=folder)
    with raises_errno(errno.EMLINK):
        os.link(mount / "0", mount / "more")
    mount.remount()
    assert (mount / "0").stat().st_nlink == 65_000
    (mount / "1").unlink()
    os.link(mount / "0", mount / "more")


def test_extended_attribute_sizes(mount):
    file, name = mount / "file", "user.".ljust(255, "n")
    file.touch()
    os.setxattr(file, name, noise(64 * KIB))
    with raises_errno(errno.E2BIG):
        os.setxattr(file, name, noise(64 * KIB + 1))
    with raises_errno(errno.ERANGE):
        os.setxattr(file, name + "n", b"value")
    mount.remount()
    assert os.listxattr(file) == [name]
    assert os.getxattr(file, name) == noise(64 * KIB)
