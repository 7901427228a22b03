"""Class-aware caching, judged by what the kernel says is resident and by counts, never by time."""

import ctypes
import errno
import mmap
import os
import re
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

from support import KIB, MIB, assert_refused, noise, opened, program, raises_errno, run, wait_until

CLASS = "user.adaptfs.class"
LIMIT = 32 * MIB
SMALL = 10_000  # bytes, so that its last page is partial
BLOCK = noise(MIB)


def resident(path):
    """The bytes of a file that are in the page cache. Asking brings none in."""
    size = os.stat(path).st_size
    libc = ctypes.CDLL(None, use_errno=True)
    pages = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    with opened(path, os.O_RDONLY) as fd, mmap.mmap(fd, size, mmap.MAP_PRIVATE) as view:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(view)))
        assert libc.mincore(address, ctypes.c_size_t(size), pages) == 0
    return (len(pages.raw) - pages.raw.count(0)) * mmap.PAGESIZE


def nearly(found, expected):
    """Some machines page out a little at random, whatever the pressure."""
    return 0.75 * expected <= found <= expected


def write_large(path, mebibytes):
    with opened(path) as fd:
        for number in range(mebibytes):
            os.write(fd, number.to_bytes(8, "little") + BLOCK[8:])


def read_large(path):
    with opened(path, os.O_RDONLY) as fd:
        for number in range(os.fstat(fd).st_size // MIB):
            assert os.read(fd, MIB) == number.to_bytes(8, "little") + BLOCK[8:]


def write_small(mount, count=300):
    paths = [mount / f"small{number}" for number in range(count)]
    for number, path in enumerate(paths):
        path.write_bytes(BLOCK[number : number + SMALL])
    return paths


def read_small(paths):
    for number, path in enumerate(paths):
        assert path.read_bytes() == BLOCK[number : number + SMALL]


def chill(mount):
    with opened(mount.pool, os.O_RDONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def restart_cold(mount):
    mount.stop()
    chill(mount)
    mount.start()


def missed(mount, kind):
    return mount.stats()["caching"][f"{kind}_miss_bytes"]


def wait_for_limit(mount, paths, limit=LIMIT):
    wait_until(
        lambda: resident(mount.pool) + sum(map(resident, paths)) <= limit,
        f"both caches to fit in {limit} bytes",
    )


@pytest.fixture
def limited(make_mount):
    return make_mount(f"cache_size={LIMIT}", medium="file")


@pytest.fixture
def cgroup():
    """A memory cgroup of 48 MiB below this process's own. Gives the file that admits a process."""
    own = Path("/proc/self/cgroup").read_text()
    if found := re.search(r"^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)", own, re.M):
        parent, limit = Path("/sys/fs/cgroup/memory" + found[1]), "memory.limit_in_bytes"
    else:
        parent, limit = Path("/sys/fs/cgroup" + own.split("0::")[1].strip()), "memory.max"
    folder = parent / f"adaptfs-test-{os.getpid()}"
    try:
        folder.mkdir()
        (folder / limit).write_text(str(48 * MIB))
    except OSError as error:
        if folder.exists():
            folder.rmdir()
        pytest.skip(f"NOT RUN: cannot make a memory cgroup in {parent}: {error}")
    yield folder / "cgroup.procs"
    folder.rmdir()


def inside(cgroup, *command):
    return ["sh", "-c", 'echo $$ >"$0" && exec "$@"', cgroup, *command]


def start_inside(cgroup, mount):
    command = inside(cgroup, program("adaptfs"), mount.pool, mount.path, "-f")
    mount.daemon = subprocess.Popen(command, preexec_fn=lambda: signal.alarm(mount.lifetime))
    wait_until(mount.path.is_mount, "the mount")


# ---- The policy ----


@pytest.mark.parametrize("classes", ["on", "off"])
def test_small_files_outlast_a_large_one_only_with_classes(make_mount, cache, classes):
    mount = make_mount(f"cache_size={LIMIT},cache={cache},classes={classes}", medium="file")
    small = write_small(mount)
    write_large(mount / "large", 64)
    read_large(mount / "large")
    # Looking at what the kernel keeps needs a mapping, which would itself drop it under cache=none.
    wait_for_limit(mount, [] if cache == "none" else [mount / "large", *small])
    read_small(small)
    if classes == "on":
        assert missed(mount, "small") < len(small) * SMALL // 4
        assert mount.stats()["caching"]["metadata_evicted_bytes"] == 0
    else:
        assert missed(mount, "small") > len(small) * SMALL // 2


def test_a_large_file_is_held_once(limited):
    write_large(limited / "large", 16)
    wait_until(lambda: limited.stats()["residency"]["large_pool_bytes"] <= 3 * MIB, "write-behind")
    assert nearly(resident(limited / "large"), 16 * MIB)
    restart_cold(limited)
    read_large(limited / "large")
    assert nearly(resident(limited / "large"), 16 * MIB)
    assert resident(limited.pool) < 8 * MIB
    assert nearly(missed(limited, "large"), 16 * MIB)


def test_a_large_file_that_keeps_being_read_outlasts_a_scan(limited):
    write_large(limited / "hot", 2)
    for number in range(16):
        write_large(limited / f"cold{number}", 4)
    restart_cold(limited)
    for number in range(16):
        read_large(limited / "hot")
        read_large(limited / f"cold{number}")
    assert missed(limited, "large") - 16 * 4 * MIB <= 5 * MIB


def test_small_files_give_way_too_when_they_alone_pass_the_limit(make_mount):
    mount = make_mount("cache_size=16M,small_size=2M", medium="file")
    paths = [mount / f"f{number}" for number in range(40)]
    for path in paths:
        write_large(path, 1)
    wait_for_limit(mount, paths, 16 * MIB)
    caching = mount.stats()["caching"]
    assert caching["small_evicted_bytes"] >= 24 * MIB
    assert caching["large_evicted_bytes"] == caching["metadata_evicted_bytes"] == 0


def test_copies_deleted_files_and_an_earlier_mounts_pages_count_too(limited):
    write_large(limited / "large", 40)
    with opened(limited / "large") as source, opened(limited / "copy") as target:
        while os.copy_file_range(source, target, 40 * MIB):
            pass
    wait_for_limit(limited, [limited / "large", limited / "copy"])
    read_large(limited / "copy")
    (limited / "large").unlink()
    limited.stop()
    with opened(limited.pool, os.O_RDONLY) as fd:
        for _ in range(100):
            os.read(fd, MIB)
    assert resident(limited.pool) > 2 * LIMIT
    limited.start()
    wait_for_limit(limited, [])


@pytest.mark.root
def test_a_cgroups_limit_is_found_and_kept_to(cgroup, make_mount):
    mount = make_mount(medium="file")
    small = write_small(mount)
    write_large(mount / "large", 128)
    mount.stop()
    chill(mount)
    start_inside(cgroup, mount)
    run(*inside(cgroup, "cat", *small, mount / "large", mount / "large"), stdout=subprocess.DEVNULL)
    stats = mount.stats()
    assert stats["residency"]["limit_bytes"] == 48 * MIB
    assert stats["caching"]["large_evicted_bytes"] > 128 * MIB
    assert nearly(sum(map(resident, small)), len(small) * 12 * KIB)


@pytest.mark.root
def test_metadata_larger_than_the_limit_is_changed_in_bounded_memory(cgroup, make_mount):
    """Each value takes a page of the private view, and only a few bytes of the journal."""
    mount = make_mount(medium="file", size="4G", start=False)
    start_inside(cgroup, mount)
    status, peak = Path(f"/proc/{mount.daemon.pid}/status"), 0
    for number in range(160):
        (mount / str(number)).write_bytes(BLOCK[: 256 * KIB])
        for key in range(100):
            os.setxattr(mount / str(number), f"user.{key}", BLOCK[key : key + 3000])
        peak = max(peak, int(re.search(r"RssAnon:\s*(\d+)", status.read_text())[1]) * KIB)
    assert peak < 24 * MIB
    assert os.getxattr(mount / "0", "user.7") == BLOCK[7:3007]


@pytest.mark.sanitize
def test_a_write_is_read_back_while_its_pages_are_dropped_and_refilled(make_mount):
    mount = make_mount("cache_size=16M", medium="file")
    write_large(mount / "shared", 24)
    done = threading.Event()

    def keep_reading():
        with opened(mount / "shared", os.O_RDONLY) as fd:
            while not done.is_set():
                for offset in range(0, 24 * MIB, MIB):
                    os.pread(fd, MIB, offset)

    reader = threading.Thread(target=keep_reading)
    reader.start()
    try:
        with opened(mount / "shared") as fd:
            for number in range(600):
                offset, data = number * 37 % 23 * MIB + number % 2 * 100, noise(64 * KIB, number)
                os.pwrite(fd, data, offset)
                assert os.pread(fd, len(data), offset) == data
    finally:
        done.set()
        reader.join()
    assert mount.stats()["caching"]["refills"] > 0


def test_without_pressure_nothing_is_evicted(make_mount):
    mount = make_mount("cache_size=1G", medium="file")
    small = write_small(mount)
    write_large(mount / "large", 48)
    read_small(small)
    assert nearly(resident(mount / "large"), 48 * MIB)
    before, caching = mount.stats()["caching"], mount.stats()["caching"]
    assert not any(count for name, count in caching.items() if "evicted" in name)
    assert caching["reviews"] == before["reviews"] < 20


def test_the_policy_sleeps_when_the_mount_is_idle(limited):
    def switches():
        tasks = Path(f"/proc/{limited.daemon.pid}/task").glob("*/status")
        texts = [text for text in map(Path.read_text, tasks) if re.match(r"Name:\s*cache\n", text)]
        assert len(texts) == 1
        return re.findall(r"ctxt_switches:\s*(\d+)", texts[0])

    def slept_through_its_timer():
        before = switches()
        time.sleep(1.5)
        return switches() == before

    write_large(limited / "large", 40)
    wait_until(slept_through_its_timer, "the policy to stop waking", timeout=20)


# ---- Classes ----


def test_the_attribute_overrides_the_size(limited):
    for name in ("kept", "given up"):
        write_large(limited / name, 4)
    os.setxattr(limited / "kept", CLASS, b"small")
    write_large(limited / "scan", 48)
    wait_until(lambda: resident(limited / "given up") == 0, "the large file to give way")
    assert nearly(resident(limited / "kept"), 4 * MIB)
    assert limited.stats()["residency"]["small_kernel_bytes"] == 4 * MIB
    os.removexattr(limited / "kept", CLASS)
    assert limited.stats()["residency"]["small_bytes"] == 0


def test_a_class_is_inherited_and_survives_a_crash(mount, medium):
    (mount / "d").mkdir()
    os.setxattr(mount / "d", CLASS, b"metadata")
    (mount / "d/e").mkdir()
    (mount / "d/e/f").touch()
    (mount / "d/link").symlink_to("e")
    os.setxattr(mount / "d/e", CLASS, b"auto")
    (mount / "d/e/g").touch()
    mount.crash()
    assert os.getxattr(mount / "d/e/f", CLASS) == b"metadata"
    assert os.listxattr(mount / "d/e/f") == [CLASS]
    assert os.listxattr(mount / "d/e/g") == []
    assert os.listxattr(mount / "d/link", follow_symlinks=False) == []


def test_a_class_that_does_not_exist_is_refused_and_the_log_says_why(mount):
    (mount / "f").touch()
    os.setxattr(mount / "f", CLASS, b"large")
    for value in (b"", b"Small", b"small\0", b"hu\nge\x1b", b"x" * 5000):
        with raises_errno(errno.EINVAL):
            os.setxattr(mount / "f", CLASS, value)
    assert os.getxattr(mount / "f", CLASS) == b"large"
    assert f"'hu\\x0age\\x1b' is not a value of {CLASS}; choose metadata, small" in mount.log()


@pytest.mark.parametrize(
    "option, words",
    [("cache_size=1M", ["16 MiB"]), ("small_size=0", ["zero"]), ("classes=no", ["on or off"])],
)
def test_a_bad_option_is_named(scratch, option, words):
    result = run(program("adaptfs"), scratch / "pool", scratch, "-o", option, status=None)
    assert_refused(result, option, *words)


# ---- Statistics ----


def test_residency_is_shown_by_class_in_every_format(make_mount):
    mount = make_mount("cache_size=1G", medium="file", size="32M")
    for name, size in (("small", 18 * KIB - 1), ("large", 18 * KIB), ("cut", MIB)):
        (mount / name).write_bytes(BLOCK[:size])
    os.truncate(mount / "cut", 20 * KIB)

    def found():
        residency = mount.stats()["residency"]
        return [residency[f"{c}_{w}_bytes"] for c in ("small", "large") for w in ("pool", "kernel")]

    def all_are_counted():
        with opened(mount.pool, os.O_RDONLY) as fd:
            os.read(fd, 32 * MIB)  # in case the machine has paged some out
        return found() == [20 * KIB, 20 * KIB, 40 * KIB, 40 * KIB]

    wait_until(all_are_counted, "a checkpoint")
    assert mount.stats()["residency"]["metadata_bytes"] > 0
    stats = [program("adapt-ctl"), "stats"]
    assert re.search(r"\n  large_bytes +80 KiB\n", run(*stats, mount).stdout)
    metrics = run(*stats, "--prometheus", mount).stdout
    assert "# TYPE adaptfs_residency_small_bytes gauge" in metrics
    assert re.search(r"^adaptfs_residency_small_bytes\{.*\} 40960$", metrics, re.M)
    assert "# TYPE adaptfs_caching_large_miss_bytes_total counter" in metrics
    assert run(*stats, mount, "1", "1").stdout.split()[-2:] == ["40.0K", "80.0K"]
    (mount / "large").unlink()
    wait_until(lambda: max(found()[2:]) == 20 * KIB, "the deleted file to leave the count")


def test_only_a_managed_file_pool_has_a_residency(make_mount):
    assert "residency" not in make_mount("cache_size=kernel", medium="file").stats()
    memory = make_mount("cache_size=1G")
    assert "residency" not in memory.stats()
    assert "'cache_size' has no effect" in memory.log()
