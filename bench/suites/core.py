"""Single operations through the mount, from one thread, with warm caches; and unpacking a tar of
the system's C headers (only the kernel's, if quick). adaptfs is on a `memory` pool
with its flushes and fences on.
"""

import itertools
import time
from functools import partial
from pathlib import Path

from framework import Bench, Figures, run_command
from peers import GIB, FileSystem, mounted

OPERATIONS = {
    "read": "4 KiB random read",
    "read_large": "1 MiB read",
    "stat": "stat",
    "open": "open, read 4 KiB, close",
    "write": "4 KiB random write",
    "write_sync": "4 KiB random write, fsync",
    "write_large_sync": "1 MiB write, fsync",
    "create": "create, write 4 KiB, close",
    "rename": "rename",
    "unlink": "unlink",
}
UNPACK = "unpack the C headers"


def time_operations(bench: Bench, fs: FileSystem) -> Figures:
    size, seconds = ("64M", "0.1") if bench.quick else ("256M", "0.3")
    lines = fs.run([bench.program("fsops"), ".", size, seconds, *OPERATIONS]).splitlines()
    return {(OPERATIONS[name], "µs"): float(value) for name, value in map(str.split, lines)}


def unpack(fs: FileSystem, archive: Path, folders: "itertools.count[int]") -> Figures:
    folder = fs.path / str(next(folders))
    folder.mkdir()
    began = time.monotonic()
    fs.run(["tar", "-xf", archive, "-C", folder])
    elapsed = time.monotonic() - began
    fs.run(["rm", "-r", folder])
    return {(UNPACK, "ms"): elapsed * 1000}


def run(bench: Bench) -> None:
    sides = ["adaptfs", "tmpfs", "ext4", "passthrough_ll", "fuse2fs"]
    with mounted(bench, sides, GIB) as systems:
        bench.compare({fs.name: partial(time_operations, bench, fs) for fs in systems})
    for name in ("read", "read_large", "stat", "open"):
        bench.target(OPERATIONS[name], "adaptfs", "ext4", 0.9)
    bench.target(OPERATIONS["write"], "adaptfs", "passthrough_ll", 1.5)
    bench.target(OPERATIONS["write_sync"], "adaptfs", "ext4", 2.5)
    bench.target(OPERATIONS["write_large_sync"], "adaptfs", "ext4", 2)
    for name in ("create", "rename", "unlink"):
        bench.target(OPERATIONS[name], "adaptfs", "passthrough_ll", 1)
        bench.target(OPERATIONS[name], "adaptfs", "fuse2fs", 3)

    with bench.scratch() as folder, mounted(bench, ["adaptfs", "file pool"], GIB) as systems:
        archive = folder / "headers.tar"
        headers = "include/linux" if bench.quick else "include"
        run_command(["tar", "-cf", archive, "-C", "/usr", headers])
        folders = itertools.count()
        bench.compare({fs.name: partial(unpack, fs, archive, folders) for fs in systems})
    bench.target(UNPACK, "file pool", "adaptfs", 1 / 1.5)
