"""Mounting after a crash, and checking, in `memory` pools of one size with more and more files.
Before each mount the daemon is killed just after 500 files were created, so there is a journal to
replay. The time runs from starting the daemon until a look-up of the last of them has returned.
"""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from framework import Bench, Figures, run_command

MOUNT = "mount after a crash"
CHECK = "fsck.adaptfs -n"
LAST_CHANGES = 500


@contextmanager
def killed_at_the_end(bench: Bench, pool: Path) -> Iterator[Path]:
    point = pool.with_suffix(".mount")
    point.mkdir(exist_ok=True)
    command: list[str | Path] = [bench.program("adaptfs"), pool, point, "-f"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as daemon:
        try:
            deadline = time.monotonic() + 60
            while not os.path.ismount(point):
                if daemon.poll() is not None or time.monotonic() > deadline:
                    daemon.kill()
                    raise RuntimeError(f"{pool} did not mount: {daemon.communicate()[1]!r}")
                time.sleep(0.0002)
            yield point
        finally:
            daemon.kill()
            daemon.wait(60)
            subprocess.run(["fusermount3", "-uzq", point], timeout=60, check=False)


def crash_and_recover(bench: Bench, pool: Path) -> Figures:
    names = [f"new{number}" for number in range(LAST_CHANGES)]
    with killed_at_the_end(bench, pool) as point:
        for name in names:
            os.mknod(point / name)

    began = time.monotonic()
    with killed_at_the_end(bench, pool) as point:
        os.stat(point / names[-1])
        mounting = time.monotonic() - began
        for name in names:
            os.unlink(point / name)

    began = time.monotonic()
    run_command([bench.program("fsck.adaptfs"), "-n", pool])
    return {(MOUNT, "ms"): mounting * 1000, (CHECK, "ms"): (time.monotonic() - began) * 1000}


def run(bench: Bench) -> None:
    counts = (1000, 20_000, 200_000) if bench.quick else (1000, 100_000, 1_000_000)
    few, some, many = sides = [f"{count:,} files" for count in counts]
    with bench.scratch() as folder:
        pools = {side: folder / str(count) for side, count in zip(sides, counts)}
        for side, count in zip(sides, counts):
            size = "256M" if bench.quick else "1G"
            run_command([bench.program("mkfs.adaptfs"), "--size", size, pools[side]])
            run_command([bench.program("populate"), pools[side], str(count)])
        bench.compare({side: partial(crash_and_recover, bench, pools[side]) for side in sides})

    bench.target(MOUNT, many, few, 1 / 2)
    # In proportion: ten times the files may take at most half as long again for each file.
    small, large = bench.median(CHECK, some), bench.median(CHECK, many)
    ratio = (small / counts[1]) / (large / counts[2]) if small and large else None
    bench.ratio(f"{CHECK}, time for each file: {many} against {some}", ratio, 1 / 1.5)
