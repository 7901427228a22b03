"""Runs the programs and mounts pools for the tests, with a time limit on everything."""

import collections
import contextlib
import ctypes
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("ADAPT_BIN", REPOSITORY / "build" / "bin")).resolve()
CI = os.environ.get("CI") == "true"
LONG = os.environ.get("ADAPT_LONG") == "1"
SANITIZED = bool(os.environ.get("ADAPT_SANITIZED"))

PYTHON = (sys.executable, "-I", "-c")
AT_FDCWD = -100
NOBODY = 65534
MEDIA = ("memory", "file")
CACHE_MODES = ("through", "back", "none")
KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40


def program(name):
    """The path of one of the project's programs."""
    path = BIN / name
    if not path.exists():
        pytest.fail(f"{path} is missing: build it, or set ADAPT_BIN to the folder that has it")
    return path


def need(name):
    """The path of a system program. Without it the test is skipped, which fails under CI."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed: run tools/install-packages test ci")
    return path


def run(*command, status=0, timeout=100, **options):
    """Runs a command to its end and returns the CompletedProcess, with its output as text.

    The test fails unless the command exits with `status`; None accepts any. Other options go to
    subprocess.run.
    """
    words = [word if isinstance(word, bytes) else str(word) for word in command]
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    if options.setdefault("text", True):
        options.setdefault("errors", "surrogateescape")
    options.setdefault("stdout", subprocess.PIPE)
    options.setdefault("stderr", subprocess.PIPE)
    result = subprocess.run(words, timeout=timeout, **options)
    if status is not None and result.returncode != status:
        output = [
            ascii(stream[-4000:]).replace("\\n", "\n")
            for stream in (result.stdout, result.stderr)
            if stream
        ]
        pytest.fail("\n".join([f"{words} exited with {result.returncode}, not {status}", *output]))
    return result


def assert_refused(result, *words):
    """Expects a program to have failed with one message that has all these words, in any case."""
    assert result.returncode > 0 and result.stdout == "", result
    assert re.fullmatch(r".+\n(Try '.* --help'\.\n)?", result.stderr), result.stderr
    for word in words:
        assert str(word).lower() in result.stderr.lower()


def wait_until(condition, what, timeout=90):
    """Returns the first true result of `condition`, or fails the test naming `what`."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.05)
    return result


@contextlib.contextmanager
def raises_errno(*codes):
    """Expects the block to raise an OSError with one of these numbers."""
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno in codes, f"{caught.value!r}, not {[os.strerror(c) for c in codes]}"


@contextlib.contextmanager
def acting_as(uid, gid=None, groups=()):
    """Runs the block with another user's rights. The mount needs allow_other."""
    own_groups = os.getgroups()
    os.setgroups(groups)
    os.setegid(uid if gid is None else gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(own_groups)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644, **options):
    """A bare descriptor, which makes no calls of its own as Python's files do."""
    fd = os.open(path, flags, mode, **options)
    try:
        yield fd
    finally:
        os.close(fd)


def libc(name, *arguments):
    """Calls a function that `os` lacks, and raises OSError if it fails."""
    result = getattr(ctypes.CDLL(None, use_errno=True), name)(
        *(os.fsencode(word) if isinstance(word, os.PathLike) else word for word in arguments)
    )
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def mount_table(pid="self"):
    """(mount point, type) for every mount, read without touching any of them."""
    table = []
    for line in Path(f"/proc/{pid}/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        point = re.sub(rb"\\([0-7]{3})", lambda digits: bytes([int(digits[1], 8)]), fields[4])
        table.append((Path(os.fsdecode(point)), fields[fields.index(b"-", 6) + 1].decode()))
    return table


def is_mounted(path):
    return any(point == path for point, _ in mount_table())


def detach_below(folder):
    """Takes away every mount at or below `folder`, whether busy, dead or alive."""
    command = ["umount", "-lfc"] if os.geteuid() == 0 else ["fusermount3", "-uz"]
    for point, _ in reversed(mount_table()):
        if point.is_relative_to(folder):
            run(*command, point, status=None)


class Mount:
    """A pool, a mount point and the daemon between them. `mount / "name"` is a path inside."""

    def __init__(self, pool, path, medium, options=(), lifetime=125):
        self.pool = pool
        self.path = path
        self.medium = medium
        self.options = tuple(options)
        self.lifetime = lifetime
        self.log_path = path.with_name(path.name + ".log")
        self.daemon = None
        self.check_at_end = True  # a test that damages the pool on purpose clears this

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def start(self, *options, env=None):
        """Mounts, with these options if any are given and else with those of the last time."""
        assert self.daemon is None, "the daemon is running already"
        self.options = options or self.options
        command = [program("adaptfs"), self.pool, self.path, "-f"]
        if self.options:
            command += ["-o", ",".join(self.options)]
        # No signal frees a process from a request that a hung daemon has taken, so the daemon
        # itself carries the time limit: an alarm survives exec.
        with self.log_path.open("ab") as log:
            self.daemon = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(env or {})},
                preexec_fn=lambda: signal.alarm(self.lifetime),
            )
        wait_until(self._answers, f"{self.path} to be mounted")
        return self

    def _answers(self):
        if self.daemon.poll() is not None:
            status, self.daemon = self.daemon.returncode, None
            pytest.fail(f"the daemon exited with {status} instead of mounting:\n{self.log()}")
        try:
            # In this order: the other could see a dead mount, and then the folder under it.
            return bool(os.statvfs(self.path)) and is_mounted(self.path)
        except OSError:
            return False  # a dead mount, which the new daemon has yet to clear

    def stop(self):
        """Unmounts, and expects the daemon to leave with status 0."""
        if self.daemon.poll() is None:
            run("fusermount3", "-u", self.path)
        self.wait()

    def wait(self, status=0):
        """Waits for a daemon that has been told to leave."""
        found = self.daemon.wait(timeout=60)
        self.daemon = None
        assert found == status, f"the daemon exited with {found}:\n{self.log()}"

    def kill(self, detach=True):
        """Sends SIGKILL, and takes the dead mount away unless told not to."""
        self.daemon.kill()
        self.wait(-signal.SIGKILL)
        if detach:
            detach_below(self.path)

    def remount(self, *options):
        """Unmounts, checks and mounts, so that nothing is left in the kernel's caches."""
        self.stop()
        self.check()
        self.start(*options)

    def crash(self, *options):
        """Kills the daemon, checks the pool as it was left, and mounts."""
        self.kill()
        self.check()
        self.start(*options)

    def check(self):
        """Expects the checker to find nothing in the unmounted pool."""
        run(program("fsck.adaptfs"), "-n", self.pool)

    def finish(self):
        """Ends a test: a clean unmount and the checker, and no daemon left whatever happens."""
        try:
            if self.daemon is not None:
                self.stop()
            if self.check_at_end:
                self.check()
        finally:
            if self.daemon is not None:
                self.daemon.kill()
                self.daemon.wait(timeout=60)
            print(self.log(), end="")

    def log(self):
        """All that the daemons of this mount point have printed."""
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def stats(self):
        return json.loads(run(program("adapt-ctl"), "stats", "--json", self.path).stdout)

    def dump(self, *view):
        """One view of adapt-dump --json: of the mount while it runs, and else of the pool."""
        target = self.pool if self.daemon is None else self.path
        return json.loads(run(program("adapt-dump"), "--json", target, *view).stdout)

    def free_bytes(self):
        space = os.statvfs(self.path)
        return space.f_bfree * space.f_frsize

    def wait_for_space(self, expected, slack=0.01):
        """Waits for deletions, which end in the background, to bring the free space back."""
        wait_until(lambda: self.free_bytes() >= expected * (1 - slack), f"{expected} free bytes")

    @contextlib.contextmanager
    def counting_requests(self):
        """Yields a dict that afterwards holds the block's FUSE requests by opcode, without zeros.

        Whatever asking for the counts costs is measured first, and taken off.
        """

        def counts():
            return collections.Counter(self.stats()["requests"])

        counts()
        first, before = counts(), counts()
        requests = {}
        yield requests
        requests.update(counts() - before - (before - first))
