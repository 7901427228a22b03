"""Real programs. The source tree is /usr/include/linux, and the compile is of adaptfs's lowest
layers. SQLite commits single rows with `synchronous=FULL` in WAL mode. pgbench has two clients at
scale 2. dbench replays its client's trace with two clients, and fs_mark makes files of 4 KiB with
an fsync each. The small files are 100,000 of 16 KiB (5,000 if quick), and the large one is 1 GiB
(128 MiB if quick).
"""

import os
import pwd
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from framework import Bench, Command, Figures, Unavailable, run_command
from peers import GIB, FileSystem, mounted

SOURCES = Path(__file__).resolve().parent.parent.parent / "src"
SQLITE = "SQLite commits"
GIT = ["git", "-c", "user.name=bench", "-c", "user.email=bench@localhost", "-C", "linux"]


def milliseconds(fs: FileSystem, command: Command) -> float:
    began = time.monotonic()
    fs.run(command)
    return (time.monotonic() - began) * 1000


def number_after(pattern: str, text: str) -> float:
    found = re.search(pattern, text)
    if not found:
        raise RuntimeError(f"no match for {pattern} in:\n{text}")
    return float(found[1])


def source_tree(bench: Bench, fs: FileSystem) -> Figures:
    archive = fs.path.with_suffix(".tar")
    run_command(["tar", "-cf", archive, "-C", "/usr/include", "linux", "-C", SOURCES, "."])
    figures = {"unpack a source tree": milliseconds(fs, ["tar", "-xf", archive])}
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "all"], ["status"]):
        fs.run([*GIT, *words])
    figures["ls -lR"] = milliseconds(fs, ["ls", "-lR"])
    figures["git status"] = milliseconds(fs, [*GIT, "status"])
    files = sorted(fs.path.glob("pool/*.c"))
    figures["compile"] = milliseconds(fs, ["cc", "-c", "-D_GNU_SOURCE", "-Ibase", *files])
    return {(title, "ms"): value for title, value in figures.items()}


def sqlite(bench: Bench, fs: FileSystem) -> Figures:
    commits = 1000 if bench.quick else 5000
    script = fs.path.with_suffix(".sql")
    script.write_text(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE t(v);\n"
        + "INSERT INTO t VALUES(randomblob(100));\n" * commits
    )
    taken = milliseconds(fs, [bench.program("sqlite3"), "-bail", "db", f".read {script}"])
    return {(SQLITE, "commits/s"): commits / taken * 1000}


def pgbench(bench: Bench, fs: FileSystem) -> Figures:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None or os.geteuid() != 0:
        raise Unavailable("pgbench needs root, and PostgreSQL in /usr/lib/postgresql")
    user = pwd.getpwnam("postgres")
    data, sockets = fs.path / "data", fs.path.parent / "sockets"
    fs.path.parent.chmod(0o711)
    for folder in (data, sockets):
        folder.mkdir(exist_ok=True)
        os.chown(folder, user.pw_uid, user.pw_gid)

    def call(name: str, *arguments: str | Path) -> str:
        become = ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        assert programs
        return run_command([*become, programs / name, *arguments], 300, cwd=sockets)

    call("initdb", "--no-sync", data)
    options = f"-k {sockets} -c listen_addresses="
    call("pg_ctl", "start", "-D", data, "-l", sockets / "log", "-o", options)
    try:
        call("pgbench", "-h", sockets, "-i", "-s2", "postgres")
        printed = call("pgbench", "-h", sockets, "-c2", "-T2", "postgres")
    finally:
        call("pg_ctl", "stop", "-D", data, "-m", "immediate")
    return {("pgbench", "transactions/s"): number_after(r"tps = ([\d.]+)", printed)}


def dbench(bench: Bench, fs: FileSystem) -> Figures:
    printed = fs.run([bench.program("dbench"), "-D", ".", "-t", "2" if bench.quick else "3", "2"])
    return {("dbench", "MB/s"): number_after(r"Throughput ([\d.]+)", printed)}


def fs_mark(bench: Bench, fs: FileSystem) -> Figures:
    count = "1000" if bench.quick else "5000"
    options = ["-d", "marks", "-s", "4096", "-n", count, "-l", "/dev/null"]
    printed = fs.run([bench.program("fs_mark"), *options])
    return {("fs_mark", "files/s"): number_after(r"\s4096\s+([\d.]+)\s+\d+\s*$", printed)}


def small_and_large(bench: Bench, fs: FileSystem) -> Figures:
    """As the small-file and large-file tests of the literature do: write, read, remove."""
    files, mebibytes = (5000, 128) if bench.quick else (100_000, 1024)
    figures = {}
    for line in fs.run([bench.program("filesets"), str(files), str(mebibytes)]).splitlines():
        title, unit, value = line.split("\t")
        figures[title, unit] = float(value)
    return figures


def in_empty(job: Callable[[Bench, FileSystem], Figures], bench: Bench, fs: FileSystem) -> Figures:
    try:
        return job(bench, fs)
    except Unavailable as reason:
        bench.note(f"NOT RUN: {reason}.")
        return {}
    finally:
        run_command(["find", fs.path, "-mindepth", "1", "-delete"])


def run(bench: Bench) -> None:
    sides = ["adaptfs", "adapt-run", "ext4", "passthrough_ll"]
    if not bench.quick:
        sides += ["cache=back", "tmpfs", "xfs", "fuse2fs"]
    rounds = 1 if bench.quick else 0
    with mounted(bench, sides, GIB // 2) as systems:
        for job in (source_tree, sqlite, dbench, fs_mark):
            bench.compare({fs.name: partial(in_empty, job, bench, fs) for fs in systems}, rounds)
    if not bench.quick:
        # PostgreSQL will not run as root, and the peers' FUSE mounts admit nobody else.
        with mounted(bench, ["adaptfs", "tmpfs", "ext4", "xfs"], GIB // 2) as systems:
            bench.compare({fs.name: partial(in_empty, pgbench, bench, fs) for fs in systems})
    # Not passthrough_ll, which needs a descriptor for every file.
    sides = ["adaptfs", "adapt-run", "tmpfs", "ext4"]
    with mounted(bench, sides, GIB // 2 if bench.quick else 5 * GIB // 2) as systems:
        jobs = {fs.name: partial(in_empty, small_and_large, bench, fs) for fs in systems}
        bench.compare(jobs, rounds)

    bench.target(SQLITE, "adapt-run", "ext4", 3)
    bench.target_each(bench.suite.rows, "adapt-run", "adaptfs", 0.95)
    bench.target_each(bench.suite.rows, "adaptfs", "fuse2fs", 1)
