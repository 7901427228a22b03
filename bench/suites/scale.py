"""From 100,000 empty files to a million, in one directory and in a tree with 100 in each, on a
`memory` pool. Creates are averaged over the whole filling, splits included, and look-ups are of
files at random. Each is measured in the file system layer, and through a mount whose caches in the
kernel have been emptied. The daemon's DRAM is its anonymous memory, once the kernel has forgotten
the files.
"""

import os
import random
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from framework import Bench, Figures, Unavailable, run_command
from peers import FileSystem, mounted

OPERATIONS = {"create": "create", "lookup": "look-up", "list": "listed entry"}
SHAPES = ("flat", "tree")
SPACE = "pool space for each file"
DRAM = "daemon's DRAM"
MIB = 1 << 20
PER_DIRECTORY = 100


def title(operation: str, shape: str, where: str) -> str:
    return f"{OPERATIONS[operation]}, {shape}, {where}"


def in_layer(bench: Bench, shape: str, files: int) -> Figures:
    with bench.scratch() as folder:
        output = run_command([bench.program("namespace"), shape, folder / "pool", str(files)])
    values = {row: float(value) for row, _, value in map(str.split, output.splitlines())}
    figures = {(title(name, shape, "layer"), "µs"): values[name] for name in OPERATIONS}
    return {**figures, (f"{SPACE}, {shape}", "bytes"): values["space"]}


def forget(fs: FileSystem) -> None:
    """Remounting drops the unused entries of this one mount, and with them its inodes."""
    if os.geteuid() != 0:
        raise Unavailable("only root can make the kernel forget a mount's files")
    run_command(["mount", "--internal-only", "-o", "remount", fs.path])
    time.sleep(1)  # for the daemon to take the FORGETs


def anonymous_mib(fs: FileSystem) -> float:
    assert fs.daemon
    status = Path(f"/proc/{fs.daemon.pid}/status").read_text()
    return sum(int(kib) for kib in re.findall(r"(?:RssAnon|VmSwap):\s*(\d+)", status)) / 1024


def microseconds(action: Callable[[str], object], paths: list[str], count: int) -> float:
    began = time.monotonic()
    for path in paths:
        action(path)
    return (time.monotonic() - began) * 1e6 / count


def through_mount(bench: Bench, shape: str, files: int) -> Figures:
    with mounted(bench, ["adaptfs"], 128 * MIB + files * 768) as (fs,):
        count = 1 if shape == "flat" else files // PER_DIRECTORY
        folders = [f"{fs.path}/{number // 100}/{number}" for number in range(count)]
        paths = [f"{folders[n * count // files]}/entry-{n:08}" for n in range(files)]
        for folder in folders:
            os.makedirs(folder)
        times = {"create": microseconds(os.mknod, paths, files)}
        forget(fs)
        # The directories are looked up first, so that each size makes one request for each file.
        for folder in folders:
            os.stat(folder)
        sample = random.Random(1).sample(paths, min(files, 50_000))
        times["lookup"] = microseconds(os.stat, sample, len(sample))
        forget(fs)
        times["list"] = microseconds(os.listdir, folders, files)
        forget(fs)
        figures = {(title(name, shape, "mount"), "µs"): times[name] for name in OPERATIONS}
        return {**figures, (f"{DRAM}, {shape}", "MiB"): anonymous_mib(fs)}


def run(bench: Bench) -> None:
    sizes = {
        f"{size:,}": size for size in ((10**4, 10**5) if bench.quick else (10**5, 10**6))
    }
    few, many = sizes
    for where, measure, rounds in (("layer", in_layer, 3), ("mount", through_mount, 1)):
        for shape in SHAPES:
            sides = {name: partial(measure, bench, shape, size) for name, size in sizes.items()}
            try:
                bench.compare(sides, min(rounds, bench.rounds))
            except Unavailable as why:
                bench.note(f"{shape}, {where}: {why}")
            for operation in OPERATIONS:
                bench.target(title(operation, shape, where), many, few, 1 / 1.5)
    for shape in SHAPES:
        for row, limit, unit in ((SPACE, 768, "bytes"), (DRAM, 32, "MiB")):
            used = bench.median(f"{row}, {shape}", many)
            bench.ratio(f"{row}, {shape}: against {limit} {unit}", used and limit / used, 1)
