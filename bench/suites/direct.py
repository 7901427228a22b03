"""Unmodified fio (psync, with its own timing of each call off) under `adapt-run`, on a `memory`
pool with flushes on, over warm files of 256 MiB, one for each job. Appends fill a new file from its
first byte, so they include getting the lease; the other rows start after a warm-up of 100 ms.
`memcpy` and `pmem_memcpy_persist` work on a mapping of the same size, with the same huge pages, and
every side's buffer starts at a page.

The join is docs/examples/join.c: 8 outer records against 128 MiB of inner ones, of which a quarter
match, with warm caches and a durable result. The mmap way populates its mappings ahead, and the
read and write way uses blocks of 256 KiB.

"Page by page" is the same atomic overwrite as the Pseudo-File-Write beside it, with the same one
commit, but copied in 256 pieces. The last rows are the daemon's two ways of overwriting, in a
process that owns the pool.
"""

import json
import os
import random
import struct
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from framework import Bench, Figures, run_command
from peers import GIB, FileSystem, mounted

MIB = 1 << 20
FILE_SIZE = 256 * MIB
OURS = "adapt-run"


class Case(NamedTuple):
    title: str
    options: str
    peer: str
    at_least: float
    jobs: int = 1


LARGE_READ = Case("1 MiB read", "rw=read bs=1m", "memcpy", 0.9)
LARGE_WRITE = Case("1 MiB write", "rw=write bs=1m", "pmem_memcpy_persist", 0.8)
SMALL = [
    Case("4 KiB random read", "rw=randread bs=4k", "tmpfs", 1.5),
    Case("4 KiB random overwrite", "rw=randwrite bs=4k", "tmpfs", 1),
    Case("4 KiB append", "rw=write bs=4k file_append=1 create_on_open=1", "tmpfs", 1.5),
]
CASES = [
    LARGE_READ,
    LARGE_WRITE,
    *SMALL,
    *(case._replace(title=f"{case.title}, 2 jobs", jobs=2) for case in SMALL),
    Case("4 KiB random overwrite, fsync", "rw=randwrite bs=4k fsync=1", "ext4", 25),
]
AGED_READ = "1 MiB read after a million overwrites"
STAT = "stat, 16 deep"
DEEP_PATH = "/".join(f"folder{depth}" for depth in range(15)) + "/file"
OVERWRITE = "1 MiB atomic overwrite"
JOIN = "join"
FIO_OPTIONS = (
    "ioengine=psync invalidate=0 fadvise_hint=0 fallocate=none norandommap=1 randrepeat=0 "
    "gtod_reduce=1 scramble_buffers=0 disk_util=0 group_reporting=1 iomem_align=4096"
)


def lay_out(fs: FileSystem, name: str, block: bytes, size: int) -> None:
    with (fs.path / name).open("wb", buffering=0) as file:
        for _ in range(size // len(block)):
            file.write(block)
        os.fsync(file.fileno())


def fio(bench: Bench, fs: FileSystem, stem: str, options: str) -> float:
    words = f"name=job filename_format={stem}.$jobnum size={FILE_SIZE} {FIO_OPTIONS} {options}"
    printed = fs.run([bench.program("fio"), "--output-format=json", *as_options(words)], 120)
    job = json.loads(printed)["jobs"][0]
    return float(job["read"]["bw_bytes"] + job["write"]["bw_bytes"]) / MIB


def as_options(words: str) -> list[str]:
    return [f"--{word}" for word in words.split()]


def measure(bench: Bench, fs: FileSystem, case: Case, stem: str = "fio") -> Figures:
    options = f"{case.options} numjobs={case.jobs}"
    if "file_append" in options:
        speed = fio(bench, fs, "new", options)
        for path in fs.path.glob("new.*"):
            path.unlink()
    else:
        runtime = "150ms" if bench.quick else "300ms"
        speed = fio(bench, fs, stem, f"{options} time_based=1 ramp_time=100ms runtime={runtime}")
    return {(case.title, "MiB/s"): speed}


def drive(bench: Bench, fs: FileSystem, row: tuple[str, str], *arguments: object) -> Figures:
    return {row: float(fs.run([bench.program("dataops"), *map(str, arguments)]))}


def drive_in_memory(bench: Bench, row: tuple[str, str], command: str, size: int) -> Figures:
    with bench.scratch() as folder:
        words = [str(bench.program("dataops")), command, str(folder / "file"), str(size)]
        return {row: float(run_command(words))}


def compare_fio(bench: Bench, systems: dict[str, FileSystem], rounds: int) -> None:
    floors = {LARGE_READ: "memcpy", LARGE_WRITE: "persist"}
    for case in CASES:
        sides: dict[str, Callable[[], Figures]] = {
            name: partial(measure, bench, systems[name], case)
            for name in (OURS, case.peer)
            if name in systems
        }
        if case in floors:
            row = (case.title, "MiB/s")
            sides[case.peer] = partial(drive_in_memory, bench, row, floors[case], FILE_SIZE)
        bench.compare(sides, rounds)
        bench.target(case.title, OURS, case.peer, case.at_least)


def compare_aged(bench: Bench, fs: FileSystem, rounds: int) -> None:
    for stem in ("aged", "fresh"):
        lay_out(fs, f"{stem}.0", os.urandom(MIB), FILE_SIZE)
    fio(bench, fs, "aged", f"rw=randwrite bs=4k io_size={4096 * 1_000_000}")
    case = LARGE_READ._replace(title=AGED_READ)
    sides = {OURS: "aged", "fresh file": "fresh"}
    bench.compare(
        {side: partial(measure, bench, fs, case, stem) for side, stem in sides.items()}, rounds
    )
    bench.target(AGED_READ, OURS, "fresh file", 0.9)
    for stem in sides.values():
        (fs.path / f"{stem}.0").unlink()


def compare_stat(bench: Bench, systems: list[FileSystem]) -> None:
    for fs in systems:
        (fs.path / DEEP_PATH).parent.mkdir(parents=True)
        (fs.path / DEEP_PATH).touch()
    bench.compare(
        {
            fs.name: partial(drive, bench, fs, (STAT, "µs"), "stat", fs.path / DEEP_PATH, 50_000)
            for fs in systems
        }
    )
    bench.target(STAT, OURS, "tmpfs", 2)


def note_saving(bench: Bench, title: str, side: str, peer: str) -> None:
    ours, theirs = bench.median(title, side), bench.median(title, peer)
    if ours and theirs:
        share = theirs / ours if bench.suite.rows[title].higher_is_better else ours / theirs
        verdict = f"{1 - share:.0%} less" if share <= 1 else f"{share - 1:.0%} more"
        bench.note(f"{title}: {side} takes {verdict} time than {peer}.")


def compare_join(bench: Bench, systems: dict[str, FileSystem]) -> None:
    def records(keys: list[int]) -> bytes:
        return b"".join(struct.pack("<Q", key) + os.urandom(56) for key in keys)

    def join(fs: FileSystem, way: str, prefixed: bool) -> Figures:
        words = [str(bench.program("join")), way, "outer", "inner", "result"]
        count, taken = (fs.run(words) if prefixed else run_command(words, cwd=fs.path)).split()
        if int(count) != size // 64 // 4:
            raise RuntimeError(f"the {way} join on {fs.name} gave {count} records")
        (fs.path / "result").unlink()
        return {(JOIN, "ms"): float(taken)}

    size = (32 if bench.quick else 128) * MIB
    keys = [number % 32 for number in range(MIB // 64)]
    random.Random(1).shuffle(keys)
    sides = {
        "in-file": (OURS, "in-file", False),
        "mmap": (OURS, "mmap", False),
        "read and write": (OURS, "read-write", False),
        "read and write, adapt-run": (OURS, "read-write", True),
        "mmap, tmpfs": ("tmpfs", "mmap", False),
        "read and write, tmpfs": ("tmpfs", "read-write", False),
    }
    for name in {OURS, "tmpfs"} & set(systems):
        lay_out(systems[name], "outer", records(list(range(8))), 8 * 64)
        lay_out(systems[name], "inner", records(keys), size)
    bench.compare(
        {
            side: partial(join, systems[name], way, prefixed)
            for side, (name, way, prefixed) in sides.items()
            if name in systems
        }
    )
    for peer in ("mmap", "read and write"):
        note_saving(bench, JOIN, "in-file", peer)


def compare_overwrites(bench: Bench, fs: FileSystem, rounds: int) -> None:
    sides = {"Pseudo-File-Write": "whole", "page by page": "paged"}
    row = (OVERWRITE, "MiB/s")
    bench.compare(
        {
            side: partial(drive, bench, fs, row, way, "fio.0", FILE_SIZE)
            for side, way in sides.items()
        },
        rounds,
    )
    note_saving(bench, OVERWRITE, *sides)
    ways = {"Pseudo-File-Write": "swap", "through the journal": "journal"}
    for kibibytes in () if bench.quick else (4, 16, 64, 256):
        row = (f"{kibibytes} KiB overwrite in the store", "µs")
        bench.compare(
            {
                side: partial(drive_in_memory, bench, row, way, kibibytes << 10)
                for side, way in ways.items()
            },
            1,
        )


def run(bench: Bench) -> None:
    rounds = 1 if bench.quick else 0
    with (
        mounted(bench, [OURS, "tmpfs"], 2 * GIB) as large,
        mounted(bench, ["ext4"], GIB // 2) as small,
    ):
        systems = {fs.name: fs for fs in large + small}
        block = os.urandom(MIB)
        for fs in systems.values():
            for job in range(2 if fs in large else 1):
                lay_out(fs, f"fio.{job}", block, FILE_SIZE)
        compare_fio(bench, systems, rounds)
        compare_stat(bench, large)
        if OURS in systems:
            compare_aged(bench, systems[OURS], rounds)
            compare_overwrites(bench, systems[OURS], rounds)
        compare_join(bench, systems)
