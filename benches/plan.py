"""How much each part does."""

from dataclasses import dataclass
from pathlib import Path

USERS = 1_000
MANY_USERS = 10_000
RULES = 10
MANY_RULES = 1_000
BRANCHES = 3
MANY_BRANCHES = 100
MOST_BRANCHES = 5_000
USERS_WITH_MOST = 200
CONNECTIONS = 32
POLLS = 2_000
STREAMS = 10_000
PAUSING_USERS = 600
SCALE_USERS = 1_000_000
CALLING_USERS = 400
ACTIVE_USERS = 100_000


@dataclass(frozen=True)
class Plan:
    shrink: int  # divides the numbers of users, polls and streams above
    pause_seconds: float
    staleness_seconds: int  # of the users who pause
    rounds: int  # each with new processes
    laps: int  # of a round; in each, every user who pauses makes one request
    slices: int  # of each chain, for the ratios that are nearest to their targets
    seconds: float  # of each load on the issuer
    scale_seconds: int  # of the mesh's load
    rest_seconds: float
    revocations: int  # of each kind
    first_requests: int  # of each kind
    max_age_seconds: int  # while readings of the directory are counted
    distinct_tokens: int
    imports: tuple[int, int]
    chains: tuple[str, ...] = ()  # none means all
    other_builds: tuple[Path, ...] = ()


FULL = Plan(
    shrink=1,
    pause_seconds=7,
    staleness_seconds=5,
    rounds=5,
    laps=4,
    slices=500,
    seconds=2.5,
    scale_seconds=30,
    rest_seconds=30,
    revocations=200,
    first_requests=300,
    max_age_seconds=30,
    distinct_tokens=400_000,
    imports=(10_000, 100_000),
)

# Enough to see that each part works. Its figures mean nothing.
QUICK = Plan(
    shrink=20,
    pause_seconds=1.5,
    staleness_seconds=1,
    rounds=1,
    laps=3,
    slices=5,
    seconds=0.3,
    scale_seconds=2,
    rest_seconds=1,
    revocations=5,
    first_requests=5,
    max_age_seconds=6,
    distinct_tokens=2_000,
    imports=(100, 1_000),
)
