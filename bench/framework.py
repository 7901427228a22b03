"""What a suite works with.

A suite is a module in bench/suites with a docstring, which is printed as its method, and a function
`run(bench: Bench) -> None`. It measures sides against each other with `Bench.compare`, and states
its targets with `Bench.target`. File systems to measure on come from `peers.mounted`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from results import Row, Suite, Target

# What one round of one side measured: {(row title, unit): value}.
Figures = Mapping[tuple[str, str], float]
Command = Sequence[str | Path]


class Unavailable(Exception):
    """Something cannot be measured on this machine. The message says why."""


def run_command(
    command: Command,
    timeout: float = 600,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> str:
    """Returns the standard output. A failure raises, with all that the command printed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="backslashreplace",
        timeout=timeout,
        cwd=cwd,
        env={**os.environ, **(env or {})},
    )
    if done.returncode != 0:
        printed = (done.stdout + done.stderr)[-2000:]
        raise RuntimeError(f"{' '.join(words)} exited with {done.returncode}:\n{printed}")
    return done.stdout


class Bench:
    def __init__(self, suite: Suite, build: Path, rounds: int, only: Sequence[str]) -> None:
        self.suite = suite
        self.build = build
        self.rounds = rounds
        self.quick = suite.quick
        self._only = only

    def program(self, name: str) -> Path:
        """One of adaptfs's programs, a driver, or a program on PATH or in the variable NAME."""
        for folder in ("bin", "bench/bin"):
            if (self.build / folder / name).exists():
                return self.build / folder / name
        variable = name.upper().replace("-", "_").replace(".", "_")
        path = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"
        found = os.environ.get(variable) or shutil.which(name, path=path)
        if not found:
            raise Unavailable(f"{name} is neither on PATH nor named by ${variable}")
        return Path(found)

    @contextmanager
    def scratch(self, medium: str = "memory") -> Iterator[Path]:
        """A new folder on tmpfs ("memory") or on a disk ("file")."""
        parent = "/dev/shm" if medium == "memory" else os.environ.get("ADAPT_SCRATCH", "/var/tmp")
        folder = Path(tempfile.mkdtemp(prefix="adaptfs-bench.", dir=parent))
        try:
            yield folder
        finally:
            # Not shutil.rmtree, which would go on into a mount that failed to unmount.
            subprocess.run(["rm", "-rf", "--one-file-system", folder], timeout=600, check=False)

    def wants(self, side: str) -> bool:
        return not self._only or side in self._only

    def record(self, title: str, unit: str, side: str, value: float) -> None:
        """Adds one sample. Units that end in "/s", and "%", are better when higher."""
        row = self.suite.rows.setdefault(title, Row(title, unit))
        row.samples.setdefault(side, []).append(value)

    def compare(self, sides: Mapping[str, Callable[[], Figures]], rounds: int = 0) -> None:
        """Runs the sides by turns, so that a drift in the machine's speed meets them all alike."""
        names = [name for name in sides if self.wants(name)]
        for number in range(rounds or self.rounds):
            for name in names[::-1] if number % 2 else names:
                if sys.stderr.isatty():
                    print(
                        f"\r\033[K{self.suite.name}: round {number + 1}, {name}",
                        end="",
                        file=sys.stderr,
                        flush=True,
                    )
                for (title, unit), value in sides[name]().items():
                    self.record(title, unit, name, value)
        if sys.stderr.isatty():
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def median(self, title: str, side: str) -> float | None:
        row = self.suite.rows.get(title)
        return row.median(side) if row and side in row.samples else None

    def target(
        self, title: str, side: str, peer: str, at_least: float, peer_title: str = ""
    ) -> None:
        """Wants `side` so many times better than `peer`, in this row or in `peer_title`."""
        ours, theirs = self.median(title, side), self.median(peer_title or title, peer)
        ratio = None
        if ours is not None and theirs is not None:
            over, under = (
                (ours, theirs) if self.suite.rows[title].higher_is_better else (theirs, ours)
            )
            ratio = over / under if under else None
        against = f"{peer} ({peer_title})" if peer_title else peer
        self.ratio(f"{title}: {side} against {against}", ratio, at_least)

    def target_each(self, titles: Iterable[str], side: str, peer: str, at_least: float) -> None:
        """The same target in each of these rows that has both sides."""
        for title in titles:
            if title in self.suite.rows and {side, peer} <= set(self.suite.rows[title].samples):
                self.target(title, side, peer, at_least)

    def ratio(self, title: str, ratio: float | None, at_least: float) -> None:
        """A target whose ratio the suite works out itself."""
        self.suite.targets.append(Target(title, at_least, ratio))

    def durability(self, side: str, promise: str) -> None:
        self.suite.durability[side] = promise

    def note(self, text: str) -> None:
        self.suite.notes.append(text)
