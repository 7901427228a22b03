"""Fixtures for tests that go through real mounts.

Every pool is unmounted and checked when its test ends. A test has five minutes, unless it is marked
with pytest.mark.timeout(SECONDS); setup.cfg lists the other marks.
"""

import contextlib
import itertools
import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support", "guest", "trees")

from support import CACHE_MODES, CI, LONG, MEDIA, Mount, detach_below, program, run  # noqa: E402


def pytest_collection_modifyitems(config, items):
    unwanted = {"long": not LONG, "ci": not (CI or LONG)}
    left_out = [item for item in items if any(unwanted.get(m.name) for m in item.iter_markers())]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def absent_outside_programs(item):
    return [
        name
        for mark in item.iter_markers("outside")
        for name in mark.args
        if shutil.which(name) is None
    ]


def pytest_runtest_setup(item):
    if absent := absent_outside_programs(item):
        pytest.skip(f"NOT RUN: {', '.join(absent)} is not in Debian; build it and put it on PATH")
    if item.get_closest_marker("root") and os.geteuid() != 0:
        pytest.skip("NOT RUN: needs root")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if CI and report.skipped and not absent_outside_programs(item):
        report.outcome = "failed"
        report.longrepr = f"a test may not be skipped under CI: {report.longrepr}"
        vars(report).pop("wasxfail", None)


@contextlib.contextmanager
def scratch_folder(parent):
    folder = Path(tempfile.mkdtemp(prefix="adaptfs-test.", dir=parent)).resolve()
    folder.chmod(0o755)  # some tests act as other users
    try:
        yield folder
    finally:
        detach_below(folder)
        run("rm", "-rf", "--one-file-system", folder)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def time_limit(request):
    mark = request.node.get_closest_marker("timeout")
    return int(mark.args[0] if mark else request.config.getini("timeout"))


@pytest.fixture
def scratch(request):
    """An empty folder on a disk. Mounts that are left below it are taken away at the end."""
    with scratch_folder(os.environ.get("ADAPT_SCRATCH", "/var/tmp")) as folder:
        # A forced unmount frees the test from a hung daemon that no Mount has started.
        watchdog = threading.Timer(time_limit(request) + 10, detach_below, [folder])
        watchdog.start()
        yield folder
        watchdog.cancel()


@pytest.fixture
def shm():
    """An empty folder on tmpfs."""
    with scratch_folder("/dev/shm") as folder:
        yield folder


@pytest.fixture
def make_mount(request, scratch, shm):
    """make_mount(*options, medium="memory", size="256M", start=True) gives a new pool's Mount."""
    lifetime = time_limit(request) + 5
    numbers = itertools.count()

    def make(*options, medium="memory", size="256M", start=True):
        number = next(numbers)
        pool = {"memory": shm, "file": scratch}[medium] / f"pool{number}"
        run(program("mkfs.adaptfs"), "--size", size, pool)
        mount = Mount(pool, scratch / f"mnt{number}", medium, options, lifetime)
        mount.path.mkdir()
        endings.callback(mount.finish)
        return mount.start() if start else mount

    with contextlib.ExitStack() as endings:
        yield make


@pytest.fixture
def spawn(make_mount):
    """Like subprocess.Popen(command), for a process that is killed before the mounts end."""
    processes = []

    def start(*command, **options):
        options.setdefault("stdin", subprocess.DEVNULL)
        processes.append(subprocess.Popen([str(word) for word in command], **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait(timeout=60)


@pytest.fixture(params=MEDIA)
def medium(request):
    """Runs the test once for each medium."""
    return request.param


@pytest.fixture(params=CACHE_MODES)
def cache(request):
    """Runs the test once for each cache mode."""
    return request.param


@pytest.fixture
def mount(request, make_mount):
    """A mounted pool of 256 MiB: on `memory` with the default cache mode, unless the test also
    takes `medium` or `cache`."""

    def chosen(name, default):
        return request.getfixturevalue(name) if name in request.fixturenames else default

    return make_mount(f"cache={chosen('cache', 'through')}", medium=chosen("medium", "memory"))
