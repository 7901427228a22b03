"""What each cache mode promises, and that all ways to a file's bytes agree in each."""

import contextlib
import ctypes
import mmap
import os
import random
import shutil
import struct
import subprocess

import pytest

from support import KIB, MIB, PYTHON, libc, noise, opened, run

pytestmark = pytest.mark.sanitize


@contextlib.contextmanager
def open_during_a_crash(mount, name):
    """A descriptor that is still open when the daemon is killed, at the end of the block."""
    fd = os.open(mount / name, os.O_RDWR | os.O_CREAT)
    try:
        yield fd
        mount.kill()
    finally:
        with contextlib.suppress(OSError):
            os.close(fd)
    mount.check()
    mount.start()


@pytest.mark.parametrize("cache", ["through", "none"])
def test_a_write_that_returned_survives_the_daemon(mount, medium, cache):
    with open_during_a_crash(mount, "file") as fd:
        os.write(fd, noise(MIB + 5))
        os.pwrite(fd, b"patch", 0)
    assert (mount / "file").read_bytes() == b"patch" + noise(MIB + 5)[5:]


def test_fsync_msync_and_close_each_reach_the_store(mount, medium, cache):
    data = noise(100 * KIB + 1)
    with open_during_a_crash(mount, "synced") as fd:
        os.write(fd, data)
        os.fsync(fd)
    with open_during_a_crash(mount, "mapped") as fd:
        os.ftruncate(fd, len(data))
        mapped = mmap.mmap(fd, len(data))
        mapped[:] = data
        mapped.flush()
    mapped.close()
    (mount / "closed").write_bytes(data)
    with opened(mount / "unmapped") as fd:
        os.ftruncate(fd, len(data))
        with mmap.mmap(fd, len(data)) as mapped:
            mapped[:] = data
    mount.crash()
    for name in ("synced", "mapped", "closed", "unmapped"):
        assert (mount / name).read_bytes() == data, name


def test_a_shared_mapping_is_shared(mount, cache):
    child = "import mmap, os; mmap.mmap(os.open('file', os.O_RDWR), 0)[5000:5005] = b'child'"
    with opened(mount / "file") as fd:
        os.write(fd, bytes(16 * KIB))
        with mmap.mmap(fd, 0) as shared, mmap.mmap(fd, 0, mmap.MAP_PRIVATE) as private:
            private[:7] = b"private"
            shared[100:105] = b"store"
            assert os.pread(fd, 105, 0) == bytes(100) + b"store"
            os.pwrite(fd, b"write", 200)
            assert shared[200:205] == b"write"
            run(*PYTHON, child, cwd=mount)
            assert shared[5000:5005] == b"child"


def test_every_way_to_the_bytes_agrees_with_a_model(mount, medium, cache):
    chance, model = random.Random(1), bytearray(2 * MIB)
    block = mmap.mmap(-1, 64 * KIB)  # aligned, for O_DIRECT
    with opened(mount / "file") as fd, opened(mount / "file", os.O_RDWR | os.O_DIRECT) as direct:
        os.ftruncate(fd, len(model))
        with mmap.mmap(fd, 0) as mapped:
            for _ in range(500):
                way = chance.choice(["write", "direct", "store", "truncate"])
                size = len(block) if way == "direct" else chance.choice([1, 100, 4096, 300_000])
                at = chance.randrange(len(model) - size) & (-4096 if way == "direct" else -1)
                data = chance.randbytes(size)
                if way == "write":
                    os.pwrite(fd, data, at)
                elif way == "direct":
                    block[:] = data
                    os.pwrite(direct, block, at)
                elif way == "store":
                    mapped[at : at + size] = data
                else:
                    os.ftruncate(fd, at)
                    os.ftruncate(fd, len(model))
                    data = bytes(len(model) - at)
                model[at : at + len(data)] = data
                start = min(at & -4096, len(model) - len(block))
                expected = model[start : start + len(block)]
                assert mapped[start : start + len(block)] == expected, way
                assert os.pread(fd, len(block), start) == expected, way
                assert os.preadv(direct, [block], start) == len(block) and block[:] == expected, way
    mount.remount()
    assert (mount / "file").read_bytes() == model


def write_asynchronously(context, fd, block):
    """One write through the kernel's AIO, whose system calls have these numbers on x86-64."""
    io_getevents, io_submit, pwrite = 208, 209, 1
    address = ctypes.addressof(ctypes.c_char.from_buffer(block))
    request = ctypes.create_string_buffer(
        struct.pack("16xH2xIQQ24x", pwrite, fd, address, len(block))
    )
    event, one = (ctypes.c_int64 * 4)(), ctypes.c_long(1)
    libc("syscall", io_submit, context, one, (ctypes.c_void_p * 1)(ctypes.addressof(request)))
    libc("syscall", io_getevents, context, one, one, event, None)
    assert event[2] == len(block)


def test_no_stale_page_outlives_an_asynchronous_direct_write(mount, cache, spawn):
    io_setup, io_destroy = 206, 207
    block, context = mmap.mmap(-1, 4 * MIB), ctypes.c_ulong()
    (mount / "file").write_bytes(block)
    # It reads the end, which the write reaches last.
    reader = (
        "import os\nfd = os.open('file', 0)\nprint(flush=True)\nwhile 1: os.pread(fd, 1, 4000000)"
    )
    spawn(*PYTHON, reader, cwd=mount, stdout=subprocess.PIPE).stdout.readline()
    libc("syscall", io_setup, 1, ctypes.byref(context))
    with opened(mount / "file") as fd, opened(mount / "file", os.O_RDWR | os.O_DIRECT) as direct:
        for version in range(1, 40):
            block[4_000_000] = version
            write_asynchronously(context, direct, block)
            assert os.pread(fd, 1, 4_000_000)[0] == version
    libc("syscall", io_destroy, context)


def test_programs_run_from_the_mount(mount, cache):
    shutil.copy("/bin/echo", mount / "echo")
    mount.remount()
    assert run(mount / "echo", "hello").stdout == "hello\n"


def test_the_mode_decides_what_reaches_the_daemon(mount, cache):
    with opened(mount / "file") as fd:
        with mount.counting_requests() as writing:
            for _ in range(100):
                os.write(fd, bytes(4 * KIB))
            os.fsync(fd)
        with mount.counting_requests() as reading:
            for _ in range(100):
                os.pread(fd, 4 * KIB, 0)
    assert writing["write"] < 10 if cache == "back" else writing["write"] == 100
    assert reading.get("read", 0) == (100 if cache == "none" else 0)
