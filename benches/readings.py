"""How often one issuer reads the directory for a user who keeps calling, on several workers."""

import time
from collections.abc import Sequence
from contextlib import ExitStack

import callers
import revocation
import rig
from callers import Caller
from connections import Connection
from plan import ACTIVE_USERS, CALLING_USERS, Plan
from report import Figure, Findings
from rig import Issuer, ensure

_WORKERS = 4
# In a lap each user calls once, on the worker after that of their last call.
_LAPS_PER_MAX_AGE = 12
_DEFAULT_MAX_AGES = {"30s": 30, "10m": 600}

# A moment, and the readings until then.
Sample = tuple[float, int]


def run(plan: Plan) -> Findings:
    users = range(CALLING_USERS // plan.shrink)
    with rig.started() as servers, ExitStack() as connections:
        servers.use_postgres()
        servers.directory["max_age"] = f"{plan.max_age_seconds}s"
        servers.import_users(users)
        requests = [Caller(it).request() for it in callers.sign_in(servers, users)]
        issuer = servers.start_issuer()
        _, envoy, probes = revocation.start_proxy(servers, None, [issuer.internal], connections, _WORKERS)

        lap_seconds, began = plan.max_age_seconds / _LAPS_PER_MAX_AGE, time.monotonic()
        laps = [
            _lap(requests, probes.asking, number, began + number * lap_seconds, lap_seconds, issuer)
            for number in range(2 * _LAPS_PER_MAX_AGE)
        ]
        took, outcomes, stats = time.monotonic() - began, issuer.readings(), envoy.filter_stats()

    samples = [it for lap in laps for it in lap]
    first_wave, total = laps[0][-1][1], samples[-1][1]
    ensure(outcomes.total() == outcomes["granted"], f"some readings gave no grant: {dict(outcomes)}")
    ensure(took < 2.2 * plan.max_age_seconds, f"the users did not keep their pace: they took {took:.0f} s")
    ensure(first_wave >= len(users), f"{len(users)} users passed on {first_wave} readings")
    ensure(total >= 2 * len(users), f"{len(users)} users passed for twice `max_age` on {total} readings")
    # The users arrived together, so their readings come in waves. Counting from the middle of the first wave to the
    # middle of the last leaves out the run's arbitrary end.
    seconds = _when(samples, total - first_wave / 2) - _when(samples, first_wave / 2)
    each = (total - first_wave) / len(users) / seconds * plan.max_age_seconds

    figures = [
        Figure(f"Readings of a user in each `max_age` of {plan.max_age_seconds} s, on {_WORKERS} workers", each, 2)
    ]
    for name, max_age in _DEFAULT_MAX_AGES.items():
        title = f"Readings a second for {ACTIVE_USERS:,} active users at `max_age: {name}`, scaled from that"
        figures.append(Figure(title, each * ACTIVE_USERS / max_age, 0))
    waited = stats["status_cache_misses"] - _WORKERS * len(users)
    figures.append(Figure("Their requests that waited for the issuer, after a user's first on each worker", waited, 0))
    return Findings(figures, {"readings": [(at - began, count) for at, count in samples], "filter": stats})


def _lap(
    requests: Sequence[bytes], workers: Sequence[Connection], number: int, start: float, seconds: float, issuer: Issuer
) -> list[Sample]:
    """Spreads the requests evenly over the lap, and takes about ten samples."""
    samples, step = [], max(1, len(requests) // 10)
    for user, request in enumerate(requests, 1):
        time.sleep(max(0, start + seconds * user / len(requests) - time.monotonic()))
        workers[(user + number) % len(workers)].ask(request)
        if user % step == 0 or user == len(requests):
            samples.append((time.monotonic(), issuer.readings()["granted"]))
    return samples


def _when(samples: Sequence[Sample], readings: float) -> float:
    return next(at for at, count in samples if count >= readings)
