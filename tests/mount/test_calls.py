"""The rarer system calls, by what they leave in the pool and what they cost.

test_differential.py compares their results with those of a kernel file system.
"""

import ctypes
import errno
import itertools
import os
import random
import stat

import pytest

from support import AT_FDCWD, MIB, libc, noise, opened, raises_errno, run

pytestmark = [pytest.mark.sanitize, pytest.mark.one_caller]

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
RENAME_WHITEOUT = 4
SECOND = 10**9
PAGE = 4096


def fallocate(fd, mode, offset, length):
    libc("fallocate", fd, mode, ctypes.c_long(offset), ctypes.c_long(length))


def test_fallocate_takes_and_returns_space(mount, cache):
    def size_and_space():
        return os.fstat(fd).st_size // MIB, os.fstat(fd).st_blocks * 512 // MIB

    data = noise(4 * MIB)
    with opened(mount / "file") as fd:
        fallocate(fd, 0, 0, 4 * MIB)
        assert size_and_space() == (4, 4)
        fallocate(fd, KEEP_SIZE, 4 * MIB, 4 * MIB)
        assert size_and_space() == (4, 8)
        os.write(fd, data)
        fallocate(fd, KEEP_SIZE | PUNCH_HOLE, MIB, MIB)
        assert size_and_space() == (4, 7)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == MIB
        assert os.lseek(fd, MIB, os.SEEK_DATA) == 2 * MIB
        fallocate(fd, ZERO_RANGE, 3 * MIB + 1, 2 * MIB - 1)
        assert size_and_space() == (5, 7)
        with raises_errno(errno.EOPNOTSUPP):
            fallocate(fd, COLLAPSE_RANGE, 0, MIB)
    mount.crash()
    expected = data[:MIB] + bytes(MIB) + data[2 * MIB : 3 * MIB + 1] + bytes(2 * MIB - 1)
    assert (mount / "file").read_bytes() == expected


def data_pages(fd):
    pages, end = set(), 0
    with raises_errno(errno.ENXIO):
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
            pages.update(range(start // PAGE, -(-end // PAGE)))
    return pages


@pytest.mark.parametrize("options", ["cache=through", "cache=back", "cache=back,threads=1"])
def test_seeking_finds_data_that_the_kernel_has_not_written_back(make_mount, options):
    mount = make_mount(options, size="32M")
    chance, written = random.Random(1), set()
    with opened(mount / "file") as fd:
        for _ in range(30):
            for page in chance.sample(range(len(written) * 2 + 8), 4):
                os.pwrite(fd, b"x" * chance.choice([1, PAGE]), page * PAGE)
                written.add(page)
            hole = next(page for page in itertools.count(page) if page not in written) * PAGE
            assert os.lseek(fd, page * PAGE, os.SEEK_HOLE) == min(hole, os.fstat(fd).st_size)
            assert data_pages(fd) == written


def test_a_file_that_is_still_open_is_copied_whole(mount, cache, scratch):
    """The programs inherit the descriptor, as closing their copy would write the file back."""
    with opened(mount / "file") as fd:
        os.ftruncate(fd, 16 * MIB)
        os.pwrite(fd, b"middle", 8 * MIB)
        run("cp", "--sparse=auto", mount / "file", scratch / "copy", pass_fds=[fd])
    with opened(mount / "log") as fd:
        os.write(fd, b"0123456789")
        run("tar", "-S", "-cf", scratch / "log.tar", "-C", mount, "log", pass_fds=[fd])
    assert (scratch / "copy").read_bytes() == bytes(8 * MIB) + b"middle".ljust(8 * MIB, b"\0")
    assert run("tar", "-xOf", scratch / "log.tar").stdout == "0123456789"


def test_copy_file_range_moves_no_bytes_through_the_kernel(mount, cache):
    data = noise(8 * MIB + 5)
    (mount / "source").write_bytes(data)
    with opened(mount / "source") as source, opened(mount / "copy") as copy:
        with mount.counting_requests() as requests:
            assert os.copy_file_range(source, copy, 100 * MIB, 3, 7) == len(data) - 3
        assert requests["copy_file_range"] == 1 and not {"read", "write"} & set(requests)
    assert (mount / "copy").read_bytes() == bytes(7) + data[3:]


@pytest.mark.root
def test_rename_leaves_a_whiteout(mount):
    (mount / "old").write_text("text")
    libc("renameat2", AT_FDCWD, mount / "old", AT_FDCWD, mount / "new", RENAME_WHITEOUT)
    for _ in ("in the kernel's cache", "and in the pool"):
        assert ((mount / "old").stat().st_mode, (mount / "old").stat().st_rdev) == (stat.S_IFCHR, 0)
        assert (mount / "new").read_text() == "text"
        mount.remount()


def test_an_unnamed_file_is_gone_after_a_crash(mount, medium):
    free = mount.free_bytes()
    with opened(mount, os.O_TMPFILE | os.O_RDWR) as fd:
        os.write(fd, bytes(16 * MIB))
        assert mount.free_bytes() <= free - 16 * MIB
        mount.crash()
        libc("dup2", 0, fd)  # closes it without the error that a dead mount gives
    assert os.listdir(mount) == []
    mount.wait_for_space(free)


def test_times_keep_their_nanoseconds_over_the_whole_range(mount, cache):
    # The kernel rounds the first and the last second, so these are the outermost exact times.
    times = [-1, 1, 2**31 * SECOND + 1, (-(2**63) + 1) * SECOND + 1, (2**63 - 1) * SECOND - 1]
    births = {}
    for time in times:
        (mount / f"at{time}").touch()
        births[time] = run("stat", "-c", "%.9W", mount / f"at{time}").stdout
        os.utime(mount / f"at{time}", ns=(time, time))
    mount.remount()
    for time in times:
        found = (mount / f"at{time}").stat()
        assert (found.st_atime_ns, found.st_mtime_ns) == (time, time)
        assert run("stat", "-c", "%.9W", mount / f"at{time}").stdout == births[time]


@pytest.mark.root
def test_thousands_of_attributes_in_every_namespace(mount):
    values = {
        f"{namespace}.{number}": noise(number, number)
        for namespace in ("user", "trusted", "security")
        for number in range(700)
    }
    free = mount.free_bytes()
    (mount / "file").touch()
    for name, value in values.items():
        os.setxattr(mount / "file", name, value)
    with raises_errno(errno.EOPNOTSUPP):
        os.setxattr(mount / "file", "other.name", b"")
    mount.crash()
    found = {name: os.getxattr(mount / "file", name) for name in os.listxattr(mount / "file")}
    assert found == values
    (mount / "file").unlink()
    mount.wait_for_space(free, slack=0.001)
