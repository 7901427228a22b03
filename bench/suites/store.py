"""libadapt against LevelDB, LMDB and libpmemobj, from one thread, with every commit durable. Each
store is filled to ten million random 16-byte keys with 100-byte values: in batches of 1,000, and
the last 500,000 with one commit each. Then come 500,000 gets, each a transaction of its own, scans,
500,000 single deletes and 500,000 in batches. On tmpfs adaptfs has its flushes and fences on. On a
disk the stores get a million keys, and single commits are timed for two seconds.
"""

from functools import partial

from framework import Bench, Command, Figures, run_command

KV, BTREE = "adapt kv", "adapt B+tree"
STORES = {KV: "kv", BTREE: "btree", "LMDB": "lmdb", "LevelDB": "leveldb"}
ROWS = {
    "put": ("put, one commit each", "µs"),
    "get": ("get", "µs"),
    "delete": ("delete, one commit each", "µs"),
    "put_batch": ("put, in batches", "µs"),
    "delete_batch": ("delete, in batches", "µs"),
    "scan_short": ("scans of 100, per key", "µs"),
    "scan": ("scan of all, per key", "µs"),
    "bytes": ("space per key", "bytes"),
}
ON_DISK = "on a disk: "
LINKING = {1: "create and link a node", 2: "create and link a node, 2 threads"}


def title(row: str) -> str:
    return ROWS[row][0]


def time_store(bench: Bench, store: str, medium: str) -> Figures:
    sizes: list[float]
    if medium == "memory":
        sizes = [500_000, 50_000, 0] if bench.quick else [10_000_000, 500_000, 0]
    else:
        sizes = [20_000, 5_000, 0.1] if bench.quick else [1_000_000, 100_000, 2]
    with bench.scratch(medium) as folder:
        command: Command = [bench.program("storeops"), store, folder, *map(str, sizes)]
        lines = run_command(command, timeout=1800).splitlines()
    prefix = "" if medium == "memory" else ON_DISK
    return {(prefix + title(row), ROWS[row][1]): float(n) for row, n in map(str.split, lines)}


def time_linking(bench: Bench, library: str) -> Figures:
    figures = {}
    for threads, row in LINKING.items():
        with bench.scratch() as folder:
            counts = [str(threads), str((100_000 if bench.quick else 500_000) // threads)]
            command: Command = [bench.program("linkops"), library, folder / "pool", *counts]
            # Without this, libpmemobj would not flush cache lines on tmpfs.
            figures[row, "µs"] = float(run_command(command, env={"PMEM_IS_PMEM_FORCE": "1"}))
    return figures


def faster_peer(bench: Bench, row: str) -> str:
    return min(("LMDB", "LevelDB"), key=lambda peer: bench.median(title(row), peer) or float("inf"))


def run(bench: Bench) -> None:
    # One round: filling takes long, and each figure is already a mean of many operations.
    for medium in ("memory", "file"):
        sides = {side: partial(time_store, bench, name, medium) for side, name in STORES.items()}
        bench.compare(sides, rounds=1)
    libraries = {"adapt graph": "adapt", "libpmemobj": "pmemobj"}
    bench.compare({side: partial(time_linking, bench, name) for side, name in libraries.items()})

    for row, at_least in (("put", 1.5), ("delete", 1.5), ("get", 2)):
        bench.target(title(row), KV, faster_peer(bench, row), at_least)
    for row in ("put_batch", "delete_batch"):
        bench.target(title(row), KV, "LevelDB", 1.2)
    for row in LINKING.values():
        bench.target(row, "adapt graph", "libpmemobj", 1.3)
    for row, at_least in (("get", 1), ("scan_short", 1), ("scan", 1), ("put", 2)):
        bench.target(title(row), BTREE, "LMDB", at_least)

    for side in (KV, BTREE, "adapt graph"):
        bench.durability(side, "each commit is flushed and fenced, or on a disk synced")
    bench.durability("LMDB", "each commit is synced (its default)")
    bench.durability("LevelDB", "each commit is synced (`sync` on)")
    bench.durability("libpmemobj", "each commit is flushed and fenced")
    bench.note(
        "LevelDB has Bloom filters, a 64 MiB write buffer, a 1 GiB cache and no compression."
    )
