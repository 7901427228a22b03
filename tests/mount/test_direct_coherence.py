"""All ways in see the same bytes at all times, and steady work does not reach the daemon."""

import contextlib
import ctypes
import os

import pytest

from direct_support import SLOTS_SIZE, Troupe, counters, eagerly, went_direct
from support import (
    AT_FDCWD,
    LONG,
    MIB,
    PYTHON,
    SANITIZED,
    libc,
    noise,
    opened,
    program,
    run,
    wait_until,
)

AT_STATX_DONT_SYNC, STATX_SIZE = 0x4000, 0x200
EFFORT = 40 if LONG else 1

pytestmark = pytest.mark.timeout(1200 if LONG else 120)


@pytest.mark.parametrize(
    "medium, cache",
    [
        ("memory", "through"),
        pytest.param("file", "through", marks=pytest.mark.ci),
        pytest.param("memory", "none", marks=pytest.mark.ci),
    ],
)
def test_no_read_is_stale_among_overwriters_of_every_kind(mount, medium, cache, shm, spawn):
    troupe = Troupe(mount / "file", shm / "ledger", spawn, SLOTS_SIZE)
    troupe.start("library", "overwrite:0", "read", pause=100)
    troupe.start("preloaded", "overwrite:1", "read", pause=100)
    troupe.start("plain", "overwrite:2", pause=500)
    for way in ("plain", "mapped", "preloaded", "library"):
        troupe.start(way, "read", pause=500)
    for goal in range(100, 100 * EFFORT + 1, 100):
        troupe.wait_for(lambda: counters(mount)["write_leases"] >= goal, "leases")
    for writer in range(3):
        troupe.wait_for_writes(writer, 200)
    troupe.wait_for(lambda: counters(mount)["records_folded"] > 10, "folded records")
    troupe.stop()
    assert troupe.judged() > 500
    mount.remount()
    troupe.play_once("plain", "audit")


@pytest.mark.sanitize
def test_no_direct_read_sees_half_of_a_direct_write(mount, medium, shm, spawn):
    troupe = Troupe(mount / "file", shm / "ledger", spawn, SLOTS_SIZE)
    troupe.start("library", "overwrite:0", "overwrite:1", "read")
    troupe.wait_for_writes(0, 2000 * EFFORT)
    troupe.start("library", "read", pause=50)
    troupe.start("library", "overwrite:2", "read", pause=50)
    troupe.wait_for(lambda: counters(mount)["revocations"] >= 50 * EFFORT, "revocations")
    troupe.stop()
    assert counters(mount)["read_leases"] > 0


@pytest.mark.parametrize(
    "medium, first",
    [
        ("memory", "preloaded"),
        pytest.param("memory", "library", marks=pytest.mark.ci),
        pytest.param("file", "library", marks=pytest.mark.ci),
    ],
)
def test_appends_of_every_kind_arrive_whole(make_mount, medium, shm, spawn, first):
    """The others join a file that is growing directly, in a different order each time."""
    mount = make_mount(medium=medium, size="480M")
    others = [
        ("plain", "append:1"),
        ("plain", "follow"),
        ("library", "append:2", "follow"),
        ("mapped", "follow"),
        ("preloaded", "append:3", "follow"),
    ]
    for turn in range(2 * EFFORT):
        folded = counters(mount)["records_folded"]
        troupe = Troupe(mount / f"log{turn}", shm / f"ledger{turn}", spawn)
        troupe.start(first, "append:0", pause=50)
        troupe.wait_for_writes(0, 100)
        for way, *parts in others[turn % 5 :] + others[: turn % 5]:
            judged = troupe.judged()
            troupe.start(way, *parts, pause=100)
            if parts == ["follow"]:
                troupe.wait_for(lambda: troupe.judged() > judged + 5, "a reader")
            else:
                troupe.wait_for_writes(int(parts[0][-1]), 20)
        troupe.stop()
        assert counters(mount)["records_folded"] >= folded + 90
        troupe.play_once("plain", "replay")
        troupe.play_once("library", "replay")
        (mount / f"log{turn}").unlink()


@pytest.mark.sanitize
def test_refused_leases_drop_pages_under_appends_and_leave_no_zeros(mount, medium, shm, spawn):
    """Each try for a lease drops the last page, which a follower refills at once."""
    last_way = "library" if SANITIZED else "preloaded"  # a sanitizer must be loaded first
    for turn in range(2 * EFFORT):
        troupe = Troupe(mount / f"log{turn}", shm / f"ledger{turn}", spawn)
        troupe.start("plain", "follow")
        troupe.start("plain", "follow", pause=20)
        troupe.start("plain", "append:1", pause=20)
        troupe.start("library", "append:0", pause=20)
        troupe.start("library", "append:2", "follow", pause=20)
        troupe.start(last_way, "append:3", "follow", pause=20)
        troupe.wait_for_writes(2, 300)
        troupe.stop()
        troupe.play_once("plain", "replay")
        (mount / f"log{turn}").unlink()
    assert counters(mount)["write_leases"] > 0


def test_library_appends_that_fall_back_arrive_in_one_piece_and_show_no_zeros(mount, shm, spawn):
    troupe = Troupe(mount / "log", shm / "ledger", spawn)
    with opened(mount / "log") as fd, mount.counting_requests() as requests:
        troupe.start("library", "append:0", pause=200)
        troupe.start("library", "append:1", "follow", pause=200)
        troupe.start("plain", "follow", pause=50)

        def evict_until_done():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            return min(troupe.writes(0), troupe.writes(1)) >= (20_000 if LONG else 2000)

        troupe.wait_for(evict_until_done, "appends")
        troupe.stop()
    troupe.play_once("plain", "replay")
    assert requests["write"] == troupe.writes(0) + troupe.writes(1)


APPENDER = """
import os, sys
fd = int(sys.argv[1])
for line in sys.stdin:
    os.write(fd, b"d" * int(line))
    print(flush=True)
"""


@contextlib.contextmanager
def shared_appender(path, spawn):
    """Only a write-only description may be shared while its file grows directly."""
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        path.parent.joinpath("other").touch()  # or this thread might still be opening the file
        command = (*eagerly(), *PYTHON, APPENDER, fd)
        yield fd, spawn(*command, stdin=-1, stdout=-1, bufsize=0, pass_fds=[fd])


@pytest.mark.parametrize(
    "old, direct, plain",
    [
        (0, 10, 20),
        (100, 5000, 10),
        (4096, 4096, 4096),
        (4000, 1, 96),
        (10, 3 * 4096, 5 * 4096 + 7),
    ],
)
def test_an_append_at_the_size_that_the_kernel_remembers_goes_to_the_end(
    mount, spawn, old, direct, plain
):
    (mount / "log").write_bytes(b"o" * old)
    with shared_appender(mount / "log", spawn) as (fd, client):
        client.stdin.write(b"%d\n" % direct)
        client.stdout.readline()
        os.write(fd, b"p" * plain)
    assert (mount / "log").read_bytes() == b"o" * old + b"d" * direct + b"p" * plain
    assert counters(mount)["records_folded"] == 1


def test_the_kernel_learns_of_growth_without_asking(mount, spawn):
    """RWF_APPEND writes at the size that the kernel knows, and never asks for a newer one."""

    def kernels_size():
        status = ctypes.create_string_buffer(256)
        libc("statx", AT_FDCWD, mount / "log", AT_STATX_DONT_SYNC, STATX_SIZE, status)
        return int.from_bytes(status[40:48], "little")

    (mount / "log").touch()
    with shared_appender(mount / "log", spawn) as (_, client):
        client.stdin.write(b"4097\n")
    wait_until(lambda: kernels_size() == 4097, "the size under the lease")
    client.communicate(b"10\n", timeout=60)
    wait_until(lambda: kernels_size() == 4107, "the size after the lease")
    assert "write" not in {name for name, count in mount.stats()["requests"].items() if count}
    assert (mount / "log").read_bytes() == b"d" * 4107


STEADY = """
import os, random, sys
fd = os.open(sys.argv[1], os.O_RDWR)
block = bytes(4096)
for count in map(int, sys.stdin):
    for page in random.choices(range(8192), k=count):
        if sys.argv[2] == "reads":
            assert len(os.pread(fd, 4096, page * 4096)) == 4096
        else:
            assert os.pwrite(fd, block, page * 4096) == 4096
    print(flush=True)
"""


@pytest.mark.parametrize("kind", ["reads", "writes"])
def test_100_000_steady_calls_make_under_100_requests(mount, medium, spawn, kind):
    (mount / "file").write_bytes(noise(32 * MIB))
    mount.remount()  # so that the kernel's cache cannot serve the reads either
    client = spawn(
        program("adapt-run"),
        "--stats",
        *PYTHON,
        STEADY,
        mount / "file",
        kind,
        stdin=-1,
        stdout=-1,
        stderr=-1,
        bufsize=0,
    )

    def make_calls(count):
        client.stdin.write(b"%d\n" % count)
        assert client.stdout.readline() == b"\n"

    make_calls(1000)
    with mount.counting_requests() as requests:
        make_calls(100_000)
    assert sum(requests.values()) < 100, requests
    assert went_direct(client.communicate(timeout=60)[1].decode())[kind][0] >= 100_000


def test_a_write_back_mount_offers_no_direct_access_and_says_so(make_mount):
    mount = make_mount("cache=back")
    report = run(*eagerly("--stats"), "dd", "if=/dev/zero", f"of={mount}/file", "count=50").stderr
    assert went_direct(report)["writes"] == (0, 50) and "does not offer" in report
    assert (mount / "file").read_bytes() == bytes(50 * 512)
