"""A `file` pool on a disk: making and mounting a large one, and working in one that is far larger
than memory. For the latter, the daemon and the programs share a memory cgroup of 64 MiB. They write
and read back 1 GiB (256 MiB if quick), and write, read and remove 30,000 files of 16 KiB (5,000).
"""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from cgroups import memory_limit
from framework import Bench, Figures, run_command
from peers import GIB, FileSystem, serve

LIMIT = 64 << 20
SIDE = "file pool"


def make(bench: Bench, folder: Path, size: int) -> FileSystem:
    fs = FileSystem(SIDE, folder / "mount", folder / "pool")
    fs.path.mkdir()
    run_command([bench.program("mkfs.adaptfs"), "--size", str(size), fs.store])
    return fs


def start(bench: Bench, size: int) -> Figures:
    with bench.scratch("file") as folder, ExitStack() as stack:
        began = time.monotonic()
        fs = make(bench, folder, size)
        made = time.monotonic()
        serve(stack, fs, [bench.program("adaptfs"), fs.store, fs.path, "-f"])
        (fs.path / "first").write_text("file")
        used = time.monotonic()
    return {
        (f"mkfs, {size // GIB} GiB", "ms"): (made - began) * 1000,
        (f"mount and write, {size // GIB} GiB", "ms"): (used - made) * 1000,
    }


def work(bench: Bench, limit: int) -> Figures:
    sizes = ("5000", "256") if bench.quick else ("30000", "1024")
    with bench.scratch("file") as folder, memory_limit(limit) as prefix, ExitStack() as stack:
        fs = make(bench, folder, 4 * GIB)
        fs.prefix = prefix
        serve(stack, fs, [*prefix, bench.program("adaptfs"), fs.store, fs.path, "-f"])
        rows = [
            line.split("\t") for line in fs.run([bench.program("filesets"), *sizes]).splitlines()
        ]
    return {(title, unit): float(value) for title, unit, value in rows}


def run(bench: Bench) -> None:
    for size in (GIB, 16 * GIB):
        bench.compare({SIDE: partial(start, bench, size)})
    sides = {"64 MiB of memory": LIMIT, "ample memory": 8 * GIB}
    bench.compare({side: partial(work, bench, limit) for side, limit in sides.items()}, 1)
