"""A memory cgroup, of either version, below the one that the benchmark runs in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from framework import Unavailable


def _own() -> tuple[Path, str]:
    """This process's memory cgroup, and the name of the file that holds a limit."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for _, controllers, path in lines:
        if "memory" in controllers.split(","):
            return Path("/sys/fs/cgroup/memory" + path), "memory.limit_in_bytes"
    return Path("/sys/fs/cgroup" + lines[-1][2]), "memory.max"


@contextmanager
def memory_limit(size: int) -> Iterator[list[str | Path]]:
    """Yields the words that make a command run in a new cgroup with this limit."""
    parent, limit = _own()
    folder = parent / f"adaptfs-{os.getpid()}"
    try:
        folder.mkdir()
    except OSError as error:
        raise Unavailable(f"cannot make a memory cgroup in {parent}: {error.strerror}") from error
    try:
        if not (folder / limit).exists():
            raise Unavailable(
                f"{parent} does not give the memory controller to its children; under cgroup "
                "version 2, run from the root cgroup"
            )
        (folder / limit).write_text(str(size))
        yield ["sh", "-c", 'echo $$ >"$0" && exec "$@"', folder / "cgroup.procs"]
    finally:
        folder.rmdir()
