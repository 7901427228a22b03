"""SANS against two baselines made from the same code, in the file system layer on `memory` pools.
Multi-level keys every directory by itself: a probe for each name, and renames that rewrite nothing.
Full-name has borders only where an area filled up. The tree is the system's C headers (or
$ADAPT_SOURCE_TREE), placed so that most of its files are 16 names deep. Each hot spot in turn is
renamed once SANS has had a pass to notice it; look-ups then cross all the borders that this drew.
The mixed workload is 90% look-ups, 10% creates and unlinks and 0.2% renames of a hot spot that
moves every three seconds; it starts cold, and includes the thread's delay and its moves.
"""

import os

from framework import Bench, run_command

LOOK_UP = "look-up at depth 16"
RENAME = "rename a hot, large directory"
ROWS = {
    "lookup": (LOOK_UP, "µs"),
    "rename": (RENAME, "µs"),
    "mixed": ("mixed workload, for each operation", "µs"),
    "areas": ("areas after the renames", "areas"),
}
BASELINES = ("multi-level", "full-name")


def run(bench: Bench) -> None:
    source = os.environ.get("ADAPT_SOURCE_TREE", "/usr/include")
    tree: dict[str, int] = {}
    with bench.scratch() as folder:
        # The mixed workload is long, so it runs in the first round only.
        for rounds, seconds in ((1, 0.3 if bench.quick else 3), (max(bench.rounds - 1, 1), 0)):
            arguments = ["borders", f"{folder}/pool", source, str(rounds), str(seconds)]
            for line in run_command([bench.program("namespace"), *arguments]).splitlines():
                row, side, value = line.split()
                if row == "tree":
                    tree[side] = int(float(value))
                else:
                    bench.record(*ROWS[row], side, float(value))
    bench.note(
        f"The tree has {tree['entries']:,} entries, {tree['deep']:,} of them files at depth 16, "
        f"and {tree['spots']} hot spots of 256 to 2,048 entries."
    )

    bench.target(LOOK_UP, "SANS", "multi-level", 3)
    bench.target(RENAME, "SANS", "full-name", 10)
    for title in (LOOK_UP, RENAME):
        better = min(BASELINES, key=bench.suite.rows[title].median)
        bench.target(title, "SANS", better, 1 / 1.25)
