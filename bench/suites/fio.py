"""The job files of bench/fio, with fio's psync engine over warm files of 64 MiB, one for each job.
The p99 of a row with fsync is that of the write plus that of the fsync.
"""

import json
import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

from framework import Bench, Figures, run_command
from peers import GIB, PEERS, FileSystem, mounted

JOB_FILES = Path(__file__).resolve().parent.parent / "fio"
FILE_SIZE = 64 << 20


class Case(NamedTuple):
    job: str
    block: str
    jobs: int = 1
    fsync: bool = False

    def title(self) -> str:
        words = [f"{self.block[:-1]} {self.block[-1]}iB {self.job.replace('-', ' ')}"]
        words += ["fsync"] * self.fsync + [f"{self.jobs} jobs"] * (self.jobs > 1)
        return ", ".join(words)


HEADLINES = [
    Case("random-read", "4K"),
    Case("sequential-read", "1M"),
    Case("random-write", "4K"),
    Case("sequential-write", "1M"),
    Case("random-write", "4K", fsync=True),
    Case("sequential-write", "1M", fsync=True),
]
BY_SIZE = [
    Case(f"{order}-{direction}", block)
    for direction in ("read", "write")
    for order in ("sequential", "random")
    for block in ("1K", "4K", "64K", "1M")
]
BY_JOBS = [case._replace(jobs=jobs) for jobs in (2, 4) for case in HEADLINES]


def lay_out(fs: FileSystem, files: int) -> None:
    """Left to itself, fio would drop the cache of each file that it has laid out."""
    block = os.urandom(1 << 20)
    for number in range(files):
        with (fs.path / f"fio.{number}").open("wb+", buffering=0) as file:
            for _ in range(FILE_SIZE // len(block)):
                file.write(block)
            os.fsync(file.fileno())


def warm(fs: FileSystem, files: int) -> None:
    for number in range(files):
        with (fs.path / f"fio.{number}").open("rb", buffering=0) as file:
            while file.read(1 << 20):
                pass


def measure(bench: Bench, fs: FileSystem, case: Case) -> tuple[float, float]:
    settings = {
        "DIR": str(fs.path),
        "SIZE": str(FILE_SIZE),
        "BS": case.block,
        "JOBS": str(case.jobs),
        "FSYNC": str(int(case.fsync)),
        "RUNTIME": "100ms" if bench.quick else "300ms",
    }
    direction = case.job.split("-")[1]
    if direction == "read" and not fs.prefix:
        warm(fs, case.jobs)
    command = [bench.program("fio"), "--output-format=json", JOB_FILES / f"{case.job}.fio"]
    job = json.loads(run_command([*fs.prefix, *map(str, command)], 120, env=settings))["jobs"][0]
    p99 = job[direction]["clat_ns"]["percentile"]["99.000000"]
    if case.fsync:
        p99 += job["sync"]["lat_ns"]["percentile"]["99.000000"]
    return job[direction]["bw_bytes"] / 2**20, p99 / 1000


def measure_all(bench: Bench, fs: FileSystem, cases: list[Case]) -> Figures:
    taken = {case: measure(bench, fs, case) for case in cases}
    return {
        **{(case.title(), "MiB/s"): figures[0] for case, figures in taken.items()},
        **{(f"{case.title()}: p99", "µs"): figures[1] for case, figures in taken.items()},
    }


def run(bench: Bench) -> None:
    cases = HEADLINES if bench.quick else list(dict.fromkeys(HEADLINES + BY_SIZE + BY_JOBS))
    sides = [name for name in PEERS if name != "file pool"]
    if bench.quick:
        sides = ["adaptfs", "adapt-run", "tmpfs", "ext4", "passthrough_ll"]
    with mounted(bench, sides, GIB // 2) as systems:
        for fs in systems:
            lay_out(fs, max(case.jobs for case in cases))
        bench.compare({fs.name: partial(measure_all, bench, fs, cases) for fs in systems})
    writes = [case.title() for case in cases if case.job.endswith("write")]
    bench.target_each(writes, "adaptfs", "fuse2fs", 1)
    bench.target_each(map(Case.title, cases), "adapt-run", "adaptfs", 0.95)
