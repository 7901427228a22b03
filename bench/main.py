"""Measures adaptfs beside its peers, prints ratios, and writes JSON and charts."""

import argparse
import datetime
import importlib
import json
import os
import platform
import re
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

import report
from framework import Bench, Unavailable
from results import Suite

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
# The suite of single operations leads; the others follow by name.
SUITES = sorted((p.stem for p in HERE.glob("suites/[a-z]*.py")), key=lambda n: (n != "core", n))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/run",
        description=__doc__,
        epilog="Kernel peers need root. ADAPT_BUILD names a finished build (-DADAPT_BENCH=ON) to "
        "use as it is, and ADAPT_SCRATCH a folder on a disk (default /var/tmp).",
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of: {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="smaller sizes and fewer rounds")
    parser.add_argument("--rounds", type=int, default=0, help="default 5, or 3 if quick")
    parser.add_argument("--only", default="", metavar="SIDE,...", help="measure just these sides")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="for JSON and charts")
    parser.add_argument("--publish", action="store_true", help="rewrite docs/performance.md too")
    arguments = parser.parse_args()
    for name in arguments.suites:
        if name not in SUITES:
            parser.error(f"there is no suite '{name}'; choose from {', '.join(SUITES)}")
    return arguments


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    virtual = " (virtual)" if "hypervisor" in Path("/proc/cpuinfo").read_text() else ""
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}{virtual}, "
        f"{memory:.0f} GiB, Linux {platform.release().split('-')[0]}"
    )


def run_suite(name: str, arguments: argparse.Namespace) -> tuple[Suite, bool]:
    module = importlib.import_module(f"suites.{name}")
    suite = Suite(name, module.__doc__ or "", taken=str(datetime.date.today()))
    suite.quick, suite.rounds = arguments.quick, arguments.rounds
    rounds = arguments.rounds or (3 if arguments.quick else 5)
    only = [side for side in arguments.only.split(",") if side]
    try:
        module.run(Bench(suite, Path(os.environ["ADAPT_BUILD"]).resolve(), rounds, only))
    except Unavailable as reason:
        suite.notes.append(f"NOT RUN: {reason}.")
    except Exception:  # the other suites still have something to tell
        traceback.print_exc()
        suite.notes.append("FAILED before it had finished.")
        return suite, False
    return suite, True


def write(folder: Path, name: str, suites: list[Suite]) -> set[str]:
    """Writes the JSON and the charts, and returns the names of the suites that have a chart."""
    (folder / "charts").mkdir(parents=True, exist_ok=True)
    data = {"machine": describe_machine(), "suites": [suite.to_json() for suite in suites]}
    (folder / name).write_text(json.dumps(data, indent=1) + "\n")
    return {s.name for s in suites if report.draw(s, folder / "charts" / f"{s.name}.png")}


def publish(suites: list[Suite]) -> None:
    """Suites that were not run keep their published figures, if those are from this machine."""
    by_name = {}
    if (DOCS / "performance.json").exists():
        data = json.loads((DOCS / "performance.json").read_text())
        if data["machine"] == describe_machine():
            by_name = {suite["name"]: Suite.from_json(suite) for suite in data["suites"]}
    by_name.update({suite.name: suite for suite in suites})
    suites = [by_name[name] for name in SUITES if name in by_name]
    charts = write(DOCS, "performance.json", suites)
    (DOCS / "performance.md").write_text(report.manual_page(describe_machine(), suites, charts))


def main() -> int:
    arguments = parse_arguments()
    # As an exception, so that the mounts are taken down.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # passthrough_ll keeps a descriptor for every file that the kernel knows.
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    print(f"{describe_machine()}. Pools on tmpfs emulate persistent memory.\n", flush=True)
    finished = []
    names = arguments.suites or SUITES
    for name in names:
        began = time.monotonic()
        suite, whole = run_suite(name, arguments)
        print(report.suite_text(suite), flush=True)
        print(f"The suite took {time.monotonic() - began:.0f} s.\n", flush=True)
        if whole:
            finished.append(suite)
    write(arguments.out, "results.json", finished)
    print(f"JSON and charts are in {arguments.out}")
    if arguments.publish:
        publish(finished)
    return 0 if len(finished) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
