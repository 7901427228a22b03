"""Calls that no cache can answer, from one thread, against a FUSE daemon that does nothing. That
daemon runs twice: in libfuse's own loop, and polling as adaptfs does. Each pair of like with like
shows what adaptfs's own work adds to a round trip.
"""

from contextlib import ExitStack
from functools import partial

from framework import Bench, Figures
from peers import GIB, FileSystem, mounted, serve

CALLS = {
    "lookup": "LOOKUP of an absent name",
    "getattr": "GETATTR",
    "setattr": "SETATTR",
    "getxattr": "GETXATTR",
    "statfs": "STATFS",
    "read": "READ of 4 KiB",
    "write": "WRITE of 4 KiB",
    "mknod": "GETATTR, LOOKUP, MKNOD",
    "rename": "GETATTR, LOOKUP, RENAME",
    "unlink": "GETATTR, UNLINK, FORGET",
}
IDLERS: dict[str, list[str]] = {"does nothing": [], "does nothing, polling": ["poll"]}


def time_calls(bench: Bench, fs: FileSystem) -> Figures:
    lines = fs.run([bench.program("requests"), "1000" if bench.quick else "5000"]).splitlines()
    return {(CALLS[name], "µs"): float(value) for name, value in map(str.split, lines)}


def run(bench: Bench) -> None:
    with mounted(bench, ["adaptfs", "poll=off"], GIB) as systems, ExitStack() as stack:
        for name in filter(bench.wants, IDLERS):
            folder = stack.enter_context(bench.scratch())
            fs = FileSystem(name, folder / "mount", folder)
            fs.path.mkdir()
            serve(stack, fs, [bench.program("nullfs"), fs.path, *IDLERS[name]])
            bench.durability(name, "none: it stores nothing")
            systems.append(fs)
        bench.compare({fs.name: partial(time_calls, bench, fs) for fs in systems})
    for title in CALLS.values():
        bench.target(title, "adaptfs", "does nothing", 1 / 1.2)
