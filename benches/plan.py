"""How much each section does."""

from dataclasses import dataclass
from pathlib import Path

USERS = 1_000
MANY_USERS = 10_000
RULES = 10
MANY_RULES = 1_000
BRANCHES = 3
MANY_BRANCHES = 100
CONNECTIONS = 32
POLLS = 2_000


@dataclass(frozen=True)
class Plan:
    rounds: int
    seconds: float  # of one sample
    slices: int  # of each chain in a pair
    new_pairs: int  # token pairs that the "every token new" chains go through
    new_requests: int  # in one sample of those chains
    revocations: int
    distinct_tokens: int
    imports: tuple[int, int]
    chains: tuple[str, ...] = ()  # none means all
    other_builds: tuple[Path, ...] = ()


# A sample lasts one refresh period of a status entry, so that it pays its share of refreshes.
# There are more new pairs than either cache holds, so a pair is evicted before it comes round again.
FULL = Plan(
    rounds=21,
    seconds=3.75,
    slices=500,
    new_pairs=25_000,
    new_requests=8_000,
    revocations=300,
    distinct_tokens=1_000_000,
    imports=(10_000, 100_000),
)

# Here no pair comes round again.
QUICK = Plan(
    rounds=2,
    seconds=1,
    slices=50,
    new_pairs=10_000,
    new_requests=2_000,
    revocations=30,
    distinct_tokens=100_000,
    imports=(1_000, 10_000),
)
