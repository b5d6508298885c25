"""What a part hands back, and how it is printed."""

import math
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from plan import Plan
from stack import StackError

Json = dict[str, Any]

# The stricter reading of a target in MB.
MB = 1_000_000


@dataclass(frozen=True)
class Target:
    limit: float
    inclusive: bool

    def cells(self, value: float) -> list[str]:
        met = value <= self.limit if self.inclusive else value < self.limit
        return [f"{'at most' if self.inclusive else 'under'} {self.limit:,}", "met" if met else "MISSED"]


def at_most(limit: float) -> Target:
    return Target(limit, inclusive=True)


def under(limit: float) -> Target:
    return Target(limit, inclusive=False)


@dataclass(frozen=True)
class Figure:
    title: str
    value: float
    decimals: int
    target: Target | None = None
    spread: str = ""

    def cells(self) -> list[str]:
        judged = self.target.cells(self.value) if self.target else ["", ""]
        return [self.title, f"{self.value:,.{self.decimals}f}", self.spread, *judged]


@dataclass(frozen=True)
class Bar:
    """Of the chart: CPU time per request, as a ratio to jwt_authn + rbac."""

    group: str
    title: str
    ratio: float


@dataclass
class Findings:
    figures: list[Figure]
    raw: Json
    tables: list[str] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    # Reasons why a figure does not measure what its name says. They fail the run, which a missed target does not.
    faults: list[str] = field(default_factory=list)


def attempt(measure: Callable[[Plan], Findings], plan: Plan) -> Findings:
    """A failure becomes a fault, so that the other measurements still run."""
    began = time.monotonic()
    try:
        findings = measure(plan)
    except Exception as error:
        if not isinstance(error, StackError):
            traceback.print_exc()
        findings = Findings([], {}, faults=[str(error) or repr(error)])
    findings.raw["took_seconds"] = time.monotonic() - began
    return findings


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def figure_table(heading: str, figures: Sequence[Figure]) -> str:
    header, rows = [heading, "Measured", "Spread", "Target", "Result"], [it.cells() for it in figures]
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return table([header[it] for it in used], [[row[it] for it in used] for row in rows])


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
