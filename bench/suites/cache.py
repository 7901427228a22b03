"""Class-aware caching. One reader replays a seeded web-like trace from cold, on a `file` pool on a
disk. Of 12,000 files (4,000 if quick) three quarters are under 18 KiB and get nine tenths of the
requests; sizes above that are Pareto-distributed, popularity within a class follows Zipf's law with
exponent 0.8, and there are 20 requests for each file. The reader and the daemon share a memory
cgroup whose limit is a quarter of the data.

`classes=off` has the same limit and reads the disk in the same way, also holds each file only once,
and leaves the choice of what goes to the kernel's LRU. A hit rate is the share of a class's
requested bytes that did not come from the disk. The rows without a limit have the pool in memory,
and compare with `cache_size=kernel`, which has no policy at all.
"""

import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import web_trace
from cgroups import memory_limit
from framework import Bench, Figures, run_command
from peers import FileSystem, serve

MIB = 1 << 20
CLASSES, BASELINE, UNMANAGED = "classes=on", "classes=off", "cache_size=kernel"
REPLAY = "replay the trace"
UNPRESSED = "no limit: replay the trace"


@dataclass
class Site:
    bench: Bench
    folder: Path
    files: list[web_trace.File]
    requests: list[web_trace.File]

    @contextmanager
    def mounted(self, option: str, prefix: Sequence[str | Path] = ()) -> Iterator[FileSystem]:
        fs = FileSystem(option, self.folder / "mount", self.folder / "pool", prefix=[*prefix])
        daemon = self.bench.program("adaptfs")
        with ExitStack() as stack:
            serve(stack, fs, [*prefix, daemon, fs.store, fs.path, "-f", "-o", f"noatime,{option}"])
            yield fs

    def populate(self) -> None:
        size = 2 * sum(file.size for file in self.files)
        run_command([self.bench.program("mkfs.adaptfs"), "--size", str(size), self.folder / "pool"])
        (self.folder / "mount").mkdir()
        noise = os.urandom(web_trace.LARGEST)
        with self.mounted(CLASSES) as fs:
            for file in self.files:
                (fs.path / file.path).parent.mkdir(exist_ok=True)
                (fs.path / file.path).write_bytes(
                    file.path.encode() + noise[: file.size - len(file.path)]
                )
        lines = (f"{file.size} {file.path}\n" for file in self.requests)
        (self.folder / "trace").write_text("".join(lines))

    def chill(self) -> None:
        with (self.folder / "pool").open("rb") as pool:
            os.fdatasync(pool.fileno())
            os.posix_fadvise(pool.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def warm(self) -> None:
        with (self.folder / "pool").open("rb", buffering=0) as pool:
            while pool.read(MIB):
                pass

    def replay(self, fs: FileSystem) -> float:
        return float(fs.run([self.bench.program("replay"), self.folder / "trace"]))


def by_class(site: Site, stats: dict[str, Any]) -> Figures:
    figures = {}
    for kind in ("small", "large"):
        asked = sum(file.size for file in site.requests if file.kind == kind)
        missed = stats["caching"][f"{kind}_miss_bytes"]
        figures[f"hit rate, {kind} files", "%"] = 100 * (1 - missed / asked)
    return figures


def under_limit(site: Site, option: str) -> Figures:
    site.chill()
    with memory_limit(web_trace.memory_allowed(site.files)) as prefix:
        with site.mounted(option, prefix) as fs:
            assert fs.daemon
            figures = {(REPLAY, "s"): site.replay(fs)}
            read = re.search(
                r"^read_bytes: (\d+)", Path(f"/proc/{fs.daemon.pid}/io").read_text(), re.M
            )
            assert read
            figures["read from the disk", "MiB"] = int(read[1]) / MIB
            printed = run_command([site.bench.program("adapt-ctl"), "stats", "--json", fs.path])
    return {**figures, **by_class(site, json.loads(printed))}


def without_limit(site: Site, option: str) -> Figures:
    with site.mounted(option) as fs:
        figures = {(UNPRESSED, "s"): site.replay(fs)}
        began = time.monotonic()
        fs.run(["dd", "if=/dev/zero", "of=written", "bs=4k", "count=10000"])
        figures["no limit: 10,000 writes of 4 KiB", "s"] = time.monotonic() - began
        (fs.path / "written").unlink()
    return figures


def run(bench: Bench) -> None:
    files = web_trace.files(web_trace.QUICK_FILES if bench.quick else web_trace.FILES)
    rounds = 1 if bench.quick else 0
    with bench.scratch("file") as folder:
        site = Site(bench, folder, files, web_trace.requests(files))
        site.populate()
        bench.compare({s: partial(under_limit, site, s) for s in (CLASSES, BASELINE)}, rounds)
        site.warm()
        bench.compare({s: partial(without_limit, site, s) for s in (CLASSES, UNMANAGED)}, rounds)
    data, allowed = sum(file.size for file in files), web_trace.memory_allowed(files)
    bench.note(f"The files hold {data // MIB} MiB, and the limit is {allowed // MIB} MiB.")
    bench.target(REPLAY, CLASSES, BASELINE, 1 / 0.6)
    for title in [title for title in bench.suite.rows if title.startswith("no limit")]:
        bench.target(title, CLASSES, UNMANAGED, 0.95)
