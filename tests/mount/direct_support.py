"""Running programs under adapt-run, and troupes of tests/direct/programs/actor.c on one file."""

import mmap
import re
import shutil
import struct
import subprocess

import pytest

from support import BIN, program, run, wait_until

WRITERS = 64
SLOTS_SIZE = 4 * 147456


def helper(name):
    """The path of one of the programs in tests/direct/programs."""
    path = BIN.parent / "tests" / "bin" / f"direct_{name}"
    if not path.exists():
        pytest.skip(f"NOT RUN: {path} is missing; configure with -DADAPT_TESTS=ON")
    return path


def eagerly(*options):
    """What to put before a command so that it goes direct from its first call."""
    return (program("adapt-run"), "--eager", *options)


def adapt_run_for_others(folder):
    """A copy of adapt-run for users who may not be able to reach the build."""
    (folder / "bin").mkdir()
    shutil.copytree(BIN.parent / "lib" / "adaptfs", folder / "lib" / "adaptfs")
    return shutil.copy(program("adapt-run"), folder / "bin")


def went_direct(report):
    """{"reads": (direct, all), ...} from the output of --stats."""
    found = re.findall(r"^adapt-run: (\w+): (\d+) of (\d+) went direct", report, re.M)
    return {kind: (int(direct), int(calls)) for kind, direct, calls in found}


def counters(mount):
    return mount.stats()["direct"]


class Troupe:
    """Actors on one file. A way is "plain", "preloaded", "library" or "mapped"."""

    def __init__(self, path, ledger, spawn, size=0):
        path.write_bytes(bytes(size))
        ledger.write_bytes(bytes(mmap.PAGESIZE))
        with ledger.open("r+b") as file:
            self.ledger = mmap.mmap(file.fileno(), 0)
        self.files, self.spawn, self.actors = (path, ledger), spawn, []

    def command(self, way, pause, parts):
        prefix = eagerly() if way == "preloaded" else ()
        way = "calls" if way in ("plain", "preloaded") else way
        return (*prefix, helper("actor"), way, *self.files, pause, *parts)

    def start(self, way, *parts, pause=0):
        """`pause` is about the microseconds between two steps."""
        actor = self.spawn(*self.command(way, pause, parts), stderr=subprocess.PIPE, text=True)
        self.actors.append(actor)
        return actor

    def play_once(self, way, *parts):
        run(*self.command(way, 0, parts))

    def writes(self, writer):
        return struct.unpack_from("Q", self.ledger, 8 * (1 + writer))[0]

    def judged(self):
        return self.writes(WRITERS)

    def wait_for(self, condition, what):
        def met():
            for actor in self.actors:
                assert actor.poll() is None, f"{actor.args}: {actor.stderr.read()}"
            return condition()

        wait_until(met, what, timeout=90)

    def wait_for_writes(self, writer, more):
        goal = self.writes(writer) + more
        self.wait_for(lambda: self.writes(writer) >= goal, f"{more} writes by writer {writer}")

    def end(self, actor, status):
        """Waits for an actor to leave with this status, and returns its complaint."""
        self.actors.remove(actor)
        complaint = actor.communicate(timeout=60)[1]
        assert actor.returncode == status, f"{actor.args}: {complaint}"
        return complaint

    def stop(self):
        self.ledger[0] = 1
        while self.actors:
            self.end(self.actors[0], 0)
        self.ledger[0] = 0
