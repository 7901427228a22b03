"""The single operations of `core` on three `memory` pools. One is fresh. One is aged: filled to 80%
with files from 1 KiB to 8 MiB, which are then replaced at random until three times its size has
been written. One has ten times the size, the large file and the small files of the fresh one. The
daemon's memory is its anonymous resident memory, without the pool.
"""

import os
import random
import re
import time
from functools import partial
from pathlib import Path

from framework import Bench, Figures
from peers import GIB, FileSystem, mounted
from suites.core import OPERATIONS

CPU = "the daemon's CPU during a round"
MEMORY = "the daemon's memory per GiB of pool"


def age(fs: FileSystem, size: int) -> None:
    chance = random.Random(1)
    block = memoryview(os.urandom(8 << 20))
    files: list[tuple[Path, int]] = []
    held = written = 0
    while written < 3 * size:
        # Most files are small and most bytes are in large ones, as in real trees.
        length = min(len(block), max(1024, int(chance.lognormvariate(9.7, 2))))
        while held + length > 0.8 * size:
            path, freed = files.pop(chance.randrange(len(files)))
            path.unlink()
            held -= freed
        path = fs.path / f"old{chance.randrange(64)}" / str(written)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(block[:length])
        pages = -(-length // 4096) * 4096
        files.append((path, pages))
        held, written = held + pages, written + pages


def populate(fs: FileSystem, files: int) -> None:
    for number in range(files):
        folder = fs.path / f"more{number // 1000}"
        folder.mkdir(exist_ok=True)
        os.mknod(folder / str(number))


def cpu_seconds(fs: FileSystem) -> float:
    assert fs.daemon
    tasks = Path(f"/proc/{fs.daemon.pid}/task").glob("*/stat")
    ticks = sum(sum(map(int, task.read_text().rsplit(")", 1)[1].split()[11:13])) for task in tasks)
    return ticks / os.sysconf("SC_CLK_TCK")


def measure(bench: Bench, fs: FileSystem, size: int) -> Figures:
    assert fs.daemon
    used, began = cpu_seconds(fs), time.monotonic()
    command = [".", str(size // 32), "0.05" if bench.quick else "0.2", *OPERATIONS]
    lines = fs.run([bench.program("fsops"), *command]).splitlines()
    figures = {(OPERATIONS[name], "µs"): float(value) for name, value in map(str.split, lines)}
    figures[CPU, "cores"] = (cpu_seconds(fs) - used) / (time.monotonic() - began)
    resident = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{fs.daemon.pid}/status").read_text())
    assert resident
    figures[MEMORY, "MiB"] = int(resident[1]) / 1024 / (size / GIB)
    return figures


def run(bench: Bench) -> None:
    size = GIB // 4 if bench.quick else GIB // 2
    with (
        mounted(bench, ["adaptfs", "adaptfs"], size) as (fresh, aged),
        mounted(bench, ["adaptfs"], 10 * size) as (large,),
    ):
        age(aged, size)
        populate(fresh, 10_000)
        populate(large, 100_000)
        bench.compare(
            {
                "fresh": partial(measure, bench, fresh, size),
                "aged": partial(measure, bench, aged, size),
                "ten times": partial(measure, bench, large, 10 * size),
            }
        )
        time.sleep(1.5)  # the last checkpoint
        used = cpu_seconds(fresh)
        time.sleep(2)
        bench.record(
            "the daemon's CPU while idle", "cores", "fresh", (cpu_seconds(fresh) - used) / 2
        )
    for title in OPERATIONS.values():
        bench.target(title, "aged", "fresh", 1 / 1.15)
    for title in [*OPERATIONS.values(), MEMORY]:
        bench.target(title, "ten times", "fresh", 1 / 1.5)
