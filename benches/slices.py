"""Compares two chains under load, in slices so short that the machine's speed cannot drift between them."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import cycle
from statistics import median

import arena
import checks
import machine
from chains import FLOOR, JWT, JWT_AND_AUTHZ, JWT_AND_RBAC, Chain, Ratio, choose
from connections import Burst
from plan import CONNECTIONS, Plan
from report import Bar, Figure, Findings, Json, at_most, median_interval, progress
from stack import StackError

_LEAD_IN = CONNECTIONS
_SLICE = 3 * CONNECTIONS
# Users whose tokens fill the filter's cache, so that each new token then evicts another.
_CACHE_FULL = 12_000
# The scheduler adds a thread's time to its clock when the thread goes to sleep.
_SETTLE_SECONDS = 0.0003


def run(plan: Plan) -> Findings:
    return compare(*choose(plan), plan)


def compare(chains: Mapping[str, Chain], ratios: Sequence[Ratio], plan: Plan) -> Findings:
    users = {chain: _users(chain, ratios, plan) for chain in chains.values()}
    findings, medians = Findings([], {}), {}
    with arena.started(users) as at, machine.on_other_cores():
        # A chain takes up where its last comparison ended.
        requests = {it: cycle([caller.request(it.path, it.json_kb) for caller in at.people[it]]) for it in users}
        for ratio in ratios:
            progress(ratio.title)
            pair = chains[ratio.chain], chains[ratio.base]
            try:
                with ExitStack() as stack:
                    bursts = {it: stack.enter_context(closing(Burst(at.ports[it], requests[it]))) for it in pair}
                    raw = findings.raw[ratio.title] = _alternate(at, bursts, _slices(ratio, plan), plan)
            except (StackError, OSError) as error:
                findings.faults.append(f"{ratio.title}: {error}")
                continue
            values = [it / base for it, base in raw["cpu_us"]]
            value = medians[ratio.chain, ratio.base] = median(values)
            target = at_most(ratio.target) if ratio.target else None
            spread = "{:.3f} to {:.3f}".format(*median_interval(values))
            findings.figures.append(Figure(ratio.title, value, 3, target, spread))
            if (ratio.chain, ratio.base) == ("warm", "jwt"):
                cost = median(it for it, _ in raw["cpu_us"])
                findings.figures.append(Figure("Warm, ERP token: Envoy's CPU time for a request, µs", cost, 0))
            if kilobytes := chains[ratio.chain].json_kb:
                extra = median(it - base for it, base in raw["cpu_us"]) / kilobytes
                findings.figures.append(Figure("Envoy's CPU time for each KB of JSON under `params`, µs", extra, 1))
    findings.bars = _bars(medians)
    return findings


def _slices(ratio: Ratio, plan: Plan) -> int:
    return max(2, round(plan.slices * ratio.share))


def _warm_up(chain: Chain, users: int, plan: Plan) -> int:
    return 2 * users if chain.warm else _CACHE_FULL // plan.shrink


def _users(chain: Chain, ratios: Sequence[Ratio], plan: Plan) -> int:
    if chain.warm:
        return chain.users // plan.shrink
    # A short run signs in only as many as it will use, and two for the checks.
    slices = [_slices(it, plan) for it in ratios if chain.name in (it.chain, it.base)]
    return min(chain.users, 2 + sum(_warm_up(chain, 0, plan) + it * (_LEAD_IN + _SLICE) for it in slices))


def _alternate(at: arena.Arena, bursts: Mapping[Chain, Burst], slices: int, plan: Plan) -> Json:
    def cpu_after(burst: Burst, requests: int) -> float:
        burst.play(requests)
        time.sleep(_SETTLE_SECONDS)
        return machine.cpu_seconds(at.envoy.process)

    def cost(burst: Burst) -> float:
        # The lead-in is not measured, since the other chain has had the CPU's caches.
        before = cpu_after(burst, _LEAD_IN)
        return (cpu_after(burst, _SLICE) - before) / _SLICE * 1e6

    for chain, burst in bursts.items():
        if chain.ours and not chain.grant:
            # One at a time: the issuer shares its cores, and a crowd's first readings of large grants could time out.
            for _ in at.people[chain]:
                burst.play(1)
        burst.play(_warm_up(chain, len(at.people[chain]), plan))
    before = {chain: checks.counters(at.envoy, chain) for chain in bursts}
    costs = [[cost(burst) for burst in bursts.values()] for _ in range(slices)]
    counts: dict[str, Counter[str]] = {}
    for chain in bursts:
        counted = counts[chain.name] = checks.counters(at.envoy, chain) - before[chain]
        if not checks.is_as_named(chain, counted):
            raise StackError(f"{chain.name} was not {'warm' if chain.warm else 'cold'}: it counted {dict(counted)}")
    return {"cpu_us": costs, "counts": counts}


def _bars(medians: Mapping[tuple[str, str], float]) -> list[Bar]:
    """Each peer was measured against us."""
    peers = {"floor": FLOOR, "jwt": JWT, "jwt-rbac": JWT_AND_RBAC, "jwt-authz": JWT_AND_AUTHZ}
    if not all(("warm", it) in medians for it in peers):
        return []
    ours = medians["warm", "jwt-rbac"]
    lengths = {"erp-authz": ours} | {title: ours / medians["warm", name] for name, title in peers.items()}
    return [Bar("Under load: Envoy", *it) for it in lengths.items()]
