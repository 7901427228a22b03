"""A seeded, skewed, web-like set of files and the requests for them.

These parameters were fixed before the cache's policy was written. Figures taken with others cannot
be compared.
"""

import itertools
import random
from dataclasses import dataclass

SEED = 18
SMALLEST, SMALL_BELOW, LARGEST = 512, 18 << 10, 16 << 20
SMALL_FILES = 0.75
SMALL_REQUESTS = 0.9  # on the web, the smaller a file, the more often it is asked for
ZIPF = 0.8
REQUESTS_PER_FILE = 20
FILES, QUICK_FILES = 12_000, 4_000
FILES_IN_FOLDER = 100
DATA_TO_MEMORY = 4


@dataclass(frozen=True)
class File:
    path: str
    size: int

    @property
    def kind(self) -> str:
        return "small" if self.size < SMALL_BELOW else "large"


def _quantiles(count: int) -> list[float]:
    return [(number + 0.5) / count for number in range(count)]


def files(count: int) -> list[File]:
    """Small sizes are log-uniform and large ones Pareto with shape 1, mixed in every folder."""
    small = round(count * SMALL_FILES)
    sizes = [SMALLEST * (SMALL_BELOW / SMALLEST) ** q for q in _quantiles(small)]
    sizes += [
        SMALL_BELOW / (1 - q * (1 - SMALL_BELOW / LARGEST)) for q in _quantiles(count - small)
    ]
    random.Random(SEED).shuffle(sizes)
    return [File(f"{n // FILES_IN_FOLDER}/{n}", int(size)) for n, size in enumerate(sizes)]


def requests(among: list[File], small_share: float = SMALL_REQUESTS) -> list[File]:
    """Within each class, popularity follows Zipf's law and has nothing to do with size or place."""
    chance = random.Random(SEED + 1)
    count = len(among) * REQUESTS_PER_FILE
    trace = []
    for kind, share in (("small", small_share), ("large", 1 - small_share)):
        ranked = [file for file in among if file.kind == kind]
        chance.shuffle(ranked)
        weights = list(itertools.accumulate((rank + 1) ** -ZIPF for rank in range(len(ranked))))
        trace += chance.choices(ranked, cum_weights=weights, k=round(count * share))
    chance.shuffle(trace)
    return trace


def memory_allowed(among: list[File]) -> int:
    return sum(file.size for file in among) // DATA_TO_MEMORY >> 20 << 20
