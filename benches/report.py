"""What a section hands back, and how it is printed."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

Json = dict[str, Any]

# The stricter reading of a target in MB.
MB = 1_000_000


@dataclass
class Findings:
    tables: list[str]
    raw: Json
    # Reasons why a figure does not measure what its name says. They fail the run, which a missed target does not.
    faults: list[str] = field(default_factory=list)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def percentile(values: Sequence[float], percent: int) -> float:
    """By nearest rank, so it is always a value that was seen."""
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def median_interval(values: Sequence[float]) -> tuple[float, float]:
    """Holds the true median at least 95 times in 100, by the sign test. Of under six values, it is only their range."""
    ordered, count = sorted(values), len(values)
    tails = accumulate(math.comb(count, below) / 2**count for below in range(count))
    dropped = max(sum(tail <= 0.025 for tail in tails) - 1, 0)
    return ordered[dropped], ordered[-1 - dropped]


def progress(text: str) -> None:
    print(f"bench: {text}", file=sys.stderr, flush=True)
