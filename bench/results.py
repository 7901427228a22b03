"""What a run has measured: rows of samples by side, and targets as ratios between sides."""

import statistics
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Row:
    """One measurement, taken on several sides. A unit per second, or %, is better when higher."""

    title: str
    unit: str
    samples: dict[str, list[float]] = field(default_factory=dict)

    @property
    def higher_is_better(self) -> bool:
        return self.unit.endswith("/s") or self.unit == "%"

    def median(self, side: str) -> float:
        return statistics.median(self.samples[side])

    def spread(self, side: str) -> float:
        """Half the range of the rounds, as a share of their median."""
        samples, median = self.samples[side], self.median(side)
        return (max(samples) - min(samples)) / 2 / median if median else 0.0


@dataclass
class Target:
    """`ratio` says how many times better one figure is than another; None if it was not taken."""

    title: str
    at_least: float
    ratio: float | None

    @property
    def verdict(self) -> str:
        if self.ratio is None:
            return "NOT RUN"
        return "met" if self.ratio >= self.at_least else "MISSED"


@dataclass
class Suite:
    name: str
    method: str
    rows: dict[str, Row] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)
    durability: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    taken: str = ""
    quick: bool = False
    rounds: int = 0  # as asked for on the command line

    def sides(self) -> list[str]:
        return list(dict.fromkeys(side for row in self.rows.values() for side in row.samples))

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "method": self.method,
            "taken": self.taken,
            "quick": self.quick,
            "rounds": self.rounds,
            "durability": self.durability,
            "notes": self.notes,
            "rows": [
                {
                    "title": row.title,
                    "unit": row.unit,
                    "sides": {
                        side: {
                            "median": row.median(side),
                            "spread": row.spread(side),
                            "samples": samples,
                        }
                        for side, samples in row.samples.items()
                    },
                }
                for row in self.rows.values()
            ],
            "targets": [
                {"title": t.title, "at_least": t.at_least, "ratio": t.ratio, "verdict": t.verdict}
                for t in self.targets
            ],
        }

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Suite":
        rows = [
            Row(row["title"], row["unit"], {k: v["samples"] for k, v in row["sides"].items()})
            for row in data["rows"]
        ]
        return Suite(
            data["name"],
            data["method"],
            {row.title: row for row in rows},
            [Target(t["title"], t["at_least"], t["ratio"]) for t in data["targets"]],
            data["durability"],
            data["notes"],
            data["taken"],
            data["quick"],
            data["rounds"],
        )
