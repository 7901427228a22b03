"""The profiles of bench/filebench, with two threads and 2,000 files. filebench is not in Debian:
put it on PATH, or name it in $FILEBENCH.
"""

import re
from functools import partial
from pathlib import Path

from framework import Bench, Figures
from peers import GIB, FileSystem, mounted

PROFILES = Path(__file__).resolve().parent.parent / "filebench"
SERVERS = ["fileserver", "varmail", "webserver", "webproxy"]
SINGLE = ["open", "stat", "list", "churn", "directories"]


def measure(bench: Bench, fs: FileSystem, profile: str) -> Figures:
    text = (PROFILES / f"{profile}.f").read_text()
    for name, value in {"dir": fs.path / "work", "seconds": 1 if bench.quick else 2}.items():
        text = re.sub(rf"(?m)^set \${name}=.*$", f"set ${name}={value}", text)
    copy = fs.path.with_suffix(".f")
    copy.write_text(text)
    (fs.path / "work").mkdir()
    # Its processes share memory at a fixed address, which address randomisation would upset.
    printed = fs.run(["setarch", "-R", bench.program("filebench"), "-f", copy], 300)
    fs.run(["rm", "-r", "work"])
    summary = re.search(r"IO Summary:\s+\d+ ops ([\d.]+) ops/s", printed)
    if not summary:
        raise RuntimeError(f"filebench gave no summary for {profile} on {fs.name}:\n{printed}")
    return {(profile, "thousand ops/s"): float(summary[1]) / 1000}


def run(bench: Bench) -> None:
    bench.program("filebench")
    sides = ["adaptfs", "adapt-run", "ext4", "passthrough_ll"]
    if not bench.quick:
        sides += ["cache=back", "tmpfs", "xfs", "fuse2fs"]
    for profile in SERVERS if bench.quick else SERVERS + SINGLE:
        # The web server's log grows for as long as it runs.
        with mounted(bench, sides, (2 if profile == "webserver" else 1) * GIB) as systems:
            rounds = 1 if bench.quick else 0
            bench.compare({fs.name: partial(measure, bench, fs, profile) for fs in systems}, rounds)
    for profile in SERVERS:
        bench.target(profile, "adaptfs", "passthrough_ll", 2)
    bench.target("varmail", "adaptfs", "ext4", 2)
    for profile, ratio in zip(SERVERS, (1.3, 3, 1.1, 1.3)):
        bench.target(profile, "adapt-run", "ext4", ratio)
    bench.target_each(bench.suite.rows, "adapt-run", "adaptfs", 0.95)
    bench.target_each(bench.suite.rows, "adaptfs", "fuse2fs", 1)
