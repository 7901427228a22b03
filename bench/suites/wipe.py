"""Secure deletion. 20,000 files of 16 KiB are created, read past the kernel's cache, overwritten
with 4 KiB each and deleted, through a mount. None, one in twenty or all of them are marked, each by
the ioctl of `chattr +s`, which counts towards its creation. The sides have a pool each and take
turns every 2,000 files, so that a drift in the machine's speed meets them alike. A turn ends with
a checkpoint and with `adapt-ctl finish-wipes`, so that no background work falls into the next.
"Until wiped" includes that ending. Overwriting, and the side with all marked, stop at 4,000 files.
"""

import time
from collections import defaultdict
from contextlib import ExitStack

from framework import Bench, run_command
from peers import PEERS, FileSystem

SIDES = {"none marked": 0, "5% marked": 20, "all marked": 1}
MEDIA = {"memory": "adaptfs", "file": "file pool"}
TURN = 2000
FEW = 4000


def mount_sides(bench: Bench, stack: ExitStack, medium: str) -> list[FileSystem]:
    systems = []
    for side in filter(bench.wants, SIDES):
        folder = stack.enter_context(bench.scratch(medium))
        fs = FileSystem(side, folder / "mount", folder / "pool")
        fs.path.mkdir()
        PEERS[MEDIA[medium]].start(bench, stack, fs, 384 << 20)
        systems.append(fs)
    return systems


def take_turn(bench: Bench, fs: FileSystem, phase: str, first: int) -> tuple[float, float]:
    """The seconds until the calls have returned, and until all that they caused is done."""
    numbers = [str(number) for number in (first, first + TURN, SIDES[fs.name])]
    seconds = float(fs.run([bench.program("marked"), phase, *numbers]))
    began = time.monotonic()
    run_command([bench.program("adapt-ctl"), "finish-wipes", fs.path])
    run_command([bench.program("adapt-dump"), fs.path, "owner", "0"])  # it checkpoints first
    return seconds, seconds + time.monotonic() - began


def files_for(side: str, phase: str, files: int) -> int:
    return FEW if side == "all marked" or phase == "overwrite" else files


def measure(bench: Bench, medium: str, files: int) -> None:
    with ExitStack() as stack:
        systems = mount_sides(bench, stack, medium)
        for phase in ("create", "read", "overwrite", "delete"):
            seconds: dict[tuple[str, str], float] = defaultdict(float)
            for turn, first in enumerate(range(0, files, TURN)):
                for fs in systems[::-1] if turn % 2 else systems:
                    if first >= files_for(fs.name, phase, files):
                        continue
                    returned, done = take_turn(bench, fs, phase, first)
                    seconds[phase, fs.name] += returned
                    if phase != "read":
                        seconds[f"{phase}, until wiped", fs.name] += done
            for (title, side), total in seconds.items():
                bench.record(
                    f"{medium}: {title}", "files/s", side, files_for(side, phase, files) / total
                )


def run(bench: Bench) -> None:
    for medium in MEDIA:
        for _ in range(bench.rounds):
            measure(bench, medium, FEW if bench.quick else 20000)
        for phase in ("create", "read"):
            bench.target(f"{medium}: {phase}", "5% marked", "none marked", 0.95)
