"""adapt-run changes no result, tells what it did, and gives nobody a right that they lacked."""

import os
import shutil
import signal
import struct
import subprocess

import pytest

from direct_support import adapt_run_for_others, counters, eagerly, helper, went_direct
from support import (
    LONG,
    MIB,
    NOBODY,
    PYTHON,
    assert_refused,
    need,
    noise,
    program,
    run,
    wait_until,
)

AS_NOBODY = {"user": NOBODY, "group": NOBODY, "extra_groups": [], "cwd": "/"}


@pytest.mark.parametrize(
    "medium, child, options",
    [
        ("memory", "transcript", ["--eager", "--stats"]),
        ("file", "transcript_static", ["--eager"]),
        pytest.param("memory", "transcript_static", ["--eager"], marks=pytest.mark.ci),
        pytest.param("memory", "transcript", [], marks=pytest.mark.ci),
    ],
)
def test_every_call_gives_what_it_gives_without_preloading(mount, medium, shm, child, options):
    for seed in range(20 if LONG else 1):
        command = (helper("transcript"), seed, 1000 if medium == "file" else 3000, helper(child))
        folders = [parent / f"seed{seed}" for parent in (shm, mount)]
        for folder in folders:
            folder.mkdir()
        expected = run(*command, cwd=folders[0]).stdout.splitlines()
        result = run(program("adapt-run"), *options, *command, cwd=folders[1])
        for number, lines in enumerate(zip(result.stdout.splitlines(), expected, strict=True)):
            assert lines[0] == lines[1], f"step {number} of seed {seed}"
        run("diff", "-r", *folders)
        if "--stats" in options:
            for kind in ("reads", "writes"):
                direct, calls = went_direct(result.stderr)[kind]
                assert direct > calls / 8, result.stderr


def test_a_static_program_runs_through_the_mount(mount, shm):
    command = (helper("transcript_static"), 1, 300, helper("transcript_static"))
    result = run(*eagerly("--stats"), *command, cwd=mount)
    assert result.stdout == run(*command, cwd=shm).stdout
    assert "static programs" in result.stderr and counters(mount)["write_leases"] == 0


def test_a_busy_file_goes_direct_and_small_ones_cost_no_lease(mount):
    run(program("adapt-run"), "cp", "-r", "/usr/include/asm-generic", mount)
    assert counters(mount)["write_leases"] + counters(mount)["read_leases"] == 0
    report = run(
        program("adapt-run"),
        "--stats",
        "dd",
        "if=/dev/zero",
        f"of={mount}/file",
        "bs=4k",
        "count=5000",
    ).stderr
    direct, calls = went_direct(report)["writes"]
    assert calls == 5000 and 4900 < direct < calls
    assert f"{calls - direct} went through the kernel before" in report
    assert (mount / "file").read_bytes() == bytes(5000 * 4096)


@pytest.mark.parametrize("options", [[], ["--stats"]])
def test_the_programs_status_and_signals_pass_through(scratch, spawn, options):
    adapt_run = (program("adapt-run"), *options)
    assert run(*adapt_run, "sh", "-c", 'echo "$1"; exit 7', "", "-s", status=7).stdout == "-s\n"
    assert "cannot run" in run(*adapt_run, scratch / "absent", status=127).stderr
    assert "cannot run" in run(*adapt_run, scratch, status=126).stderr
    assert_refused(run(*adapt_run, status=125), "PROGRAM")
    sleeper = spawn(*adapt_run, "sh", "-c", "echo; exec sleep 100", stdout=subprocess.PIPE)
    sleeper.stdout.readline()
    sleeper.terminate()
    assert sleeper.wait(timeout=30) in (-signal.SIGTERM, 128 + signal.SIGTERM)


@pytest.mark.ci
def test_going_direct_leaves_the_working_directory_alone(mount, scratch):
    """Another thread's relative paths would lead elsewhere meanwhile."""
    copy = ("dd", "if=/dev/zero", f"of={mount}/file", "count=1")
    run(need("strace"), "-o", scratch / "calls", "-e", "trace=chdir,fchdir", *eagerly(), *copy)
    assert counters(mount)["write_leases"] == 1 and "chdir" not in (scratch / "calls").read_text()


READ_ONCE = """
import os, sys
os.chdir(sys.argv[1])
for number in range(500):
    expected = bytes([number % 251]) * (number * 37) + bytes(number % 3 * 5000)
    fd = os.open(str(number), os.O_RDONLY)
    if number % 7 == 0:
        expected = expected[os.lseek(fd, 50, os.SEEK_SET):]
    assert os.read(fd, 4000) + os.read(fd, 1 << 20) + os.read(fd, 10) == expected
    assert number % 7 == 0 or os.lseek(fd, 0, os.SEEK_CUR) == len(expected)
    os.close(fd)
"""


def test_files_that_are_read_once_need_neither_a_lease_nor_a_read_request(mount):
    for number in range(500):
        (mount / str(number)).write_bytes(bytes([number % 251]) * (number * 37))
        os.truncate(mount / str(number), number * 37 + number % 3 * 5000)
    mount.remount()
    with mount.counting_requests() as requests:
        run(*eagerly(), *PYTHON, READ_ONCE, mount)
    assert requests.get("read", 0) < 10 and counters(mount)["read_leases"] < 20, requests


# ---- Rights ----

PRIVATE_AND_OWN = """
import os, sys
os.chdir(sys.argv[1])
with open("shared/own", "wb+", buffering=0) as file:
    for number in range(300):
        file.write(bytes([number % 256]) * 4096)
    assert os.pread(file.fileno(), 2, 4096 * 299) == bytes([299 % 256]) * 2
for attempt in (lambda: open("secret"), lambda: os.stat("private/file"), lambda: open(sys.argv[2])):
    try:
        attempt()
        sys.exit("allowed")
    except PermissionError:
        pass
assert sys.argv[2] not in open("/proc/self/maps").read()
"""


@pytest.mark.root
def test_a_user_who_cannot_open_the_pool_gets_the_mount_and_no_more(make_mount, medium, scratch):
    mount = make_mount("allow_other", medium=medium)
    run(
        "sh",
        "-ec",
        "mkdir -m 777 shared; umask 77; mkdir private; touch private/file secret",
        cwd=mount,
    )
    report = run(
        adapt_run_for_others(scratch),
        "--eager",
        "--stats",
        *PYTHON,
        PRIVATE_AND_OWN,
        mount,
        mount.pool,
        **AS_NOBODY,
    ).stderr
    assert went_direct(report)["writes"] == (0, 300) and "may not write to the pool" in report
    assert not any(counters(mount).values())
    assert (mount / "shared/own").stat().st_size == 300 * 4096
    run(shutil.copy(helper("api"), scratch), mount / "shared", 0, **AS_NOBODY)


DROPS_ROOT = """
import os, sys
def has_pool():
    return sys.argv[2] in open("/proc/self/maps").read()
fd = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT)
os.write(fd, b"root ")
assert has_pool()
if os.fork() == 0:
    os._exit(has_pool())
assert os.wait()[1] == 0
os.setuid(65534)
assert not has_pool()
os.write(fd, b"nobody")
assert not has_pool()
"""


@pytest.mark.root
def test_the_pool_is_not_kept_by_a_child_or_by_a_process_that_gives_up_root(make_mount):
    mount = make_mount("allow_other")
    run(*eagerly(), *PYTHON, DROPS_ROOT, mount / "file", mount.pool)
    assert (mount / "file").read_bytes() == b"root nobody"


# ---- stat and access ----

# A path that starts with two slashes is left to the kernel.
BOTH_WAYS = """
import os, sys
def outcome(call, path, **options):
    try:
        result = call(path, **options)
    except OSError as error:
        return error.errno
    if isinstance(result, bool):
        return result
    return [getattr(result, name) for name in dir(result) if name.startswith("st_")]
calls = [os.stat, os.lstat, *(lambda path, mode=mode, **options: os.access(path, mode, **options)
                              for mode in range(8))]
top = sys.argv[1]
os.chdir(top)
folder = os.open("open", os.O_RDONLY)
for path in sys.argv[2:]:
    for call in calls:
        for ours, options, kernels in [(f"{top}/{path}", {}, f"/{top}/{path}"),
                                       (path, {}, f"/{top}/{path}"),
                                       (path, {"dir_fd": folder}, f"/{top}/open/{path}")]:
            expected = outcome(call, kernels)
            assert outcome(call, ours, **options) == expected, (ours, options, calls.index(call))
"""
TREE = """
    mkdir -p open/open/deep/er closed/below listed; echo text > open/file; ln open/file open/twin
    touch closed/below/file open/open/deep/er/file listed/file; chmod 700 closed; chmod 744 listed
    ln -s open link; ln -s nowhere dangling; mkfifo fifo; mknod node c 1 3; chmod 604 open/file
    touch own acl frozen; chown 65534 own; chmod 460 own; setfacl -m u:65534:--- acl
    chmod 666 frozen; chattr +i frozen; mkdir guarded; touch guarded/file
    setfacl -m u:65534:--- guarded; readlink link dangling
"""
PATHS = """open open/file open/twin open/file/x open/absent open/absent/x open/open/deep/er/file
    file deep/er closed closed/below closed/below/file closed/absent listed/file link link/file
    dangling fifo node own acl frozen guarded/file
    open/../own ./own open//file open/ open/file/""".split()


@pytest.mark.root
@pytest.mark.parametrize("user", [{}, AS_NOBODY], ids=["root", "nobody"])
def test_stat_and_access_answer_as_the_kernel_does(make_mount, scratch, user):
    mount = make_mount("allow_other", "noatime")
    mount.pool.chmod(0o666)
    run("sh", "-ec", TREE, cwd=mount)
    command = (adapt_run_for_others(scratch), "--eager", "--stats", *PYTHON, BOTH_WAYS, mount)
    report = run(*command, *PATHS, "x" * 256, **user).stderr
    direct, calls = went_direct(report)["stats"]
    assert direct > calls / 4, report


WATCHER = """
import os, sys
top, steps = sys.argv[1], 0
while not os.path.exists(top + "/done"):
    # The marks are made after each move, so a path that has a mark is gone for good.
    if os.path.exists(f"{top}/marks/{steps}"):
        assert not os.path.exists(f"{top}/{steps}/a/b/file")
        steps += 1
    assert os.stat(top + "/replaced").st_size == 5
    for step in (steps, steps + 1):
        try:
            assert os.stat(f"{top}/{step}/a/b/file").st_size == 3
        except FileNotFoundError:
            pass
"""


def test_stat_is_right_while_names_change(mount, spawn):
    for folder in ("marks", "0/a/b"):
        (mount / folder).mkdir(parents=True)
    (mount / "0/a/b/file").write_text("abc")
    (mount / "replaced").write_text("12345")
    watcher = spawn(*eagerly("--stats"), *PYTHON, WATCHER, mount, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: counters(mount)["clients_now"], "the watcher")
    for step in range(1000):
        (mount / f"{step}").rename(mount / f"{step + 1}")
        (mount / f"marks/{step}").touch()
        (mount / "new").write_text("54321")
        (mount / "new").rename(mount / "replaced")
    (mount / "done").touch()
    report = watcher.communicate(timeout=60)[1]
    assert watcher.returncode == 0 and went_direct(report)["stats"][0] > 1000, report


# ---- The library's direct files ----


@pytest.mark.sanitize
def test_the_direct_file_api(mount, medium, cache):
    assert "PASSED  ] 6 test" in run(helper("api"), mount, int(cache != "back")).stderr


@pytest.mark.sanitize
def test_the_join_example_gives_the_same_result_each_way(mount, medium):
    def table(keys, seed):
        return [
            struct.pack("<Q", key) + noise(56, seed + number) for number, key in enumerate(keys)
        ]

    outer, inner = table([1, 3, 3, 9], 0), table([number % 4 for number in range(1000)], 10) * 100
    (mount / "outer").write_bytes(b"".join(outer))
    (mount / "inner").write_bytes(b"".join(inner))
    expected = b"".join(a[:32] + b[8:40] for b in inner for a in outer if a[:8] == b[:8])
    assert len(expected) > 4 * MIB
    ways = ("in-file", "mmap", "read-write")
    for way in ways:
        printed = run(helper("join"), way, "outer", "inner", way, cwd=mount).stdout
        assert int(printed.split()[0]) == len(expected) // 64
    assert counters(mount)["pins"] == 3
    mount.crash()
    for way in ways:
        assert os.path.getsize(mount / way) == len(expected)
        assert (mount / way).read_bytes() == expected, way
