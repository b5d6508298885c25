"""Users who pause for longer than `max_staleness`: what checking them costs Envoy, the issuer and Redis together.

An Envoy for each chain gets the same requests. Three issuers run beside them, each with a Redis of its own: one serves
the filter and the exchanges, one serves only the same exchanges, and one only does its periodic checks. The difference
between the last two is what the exchanges cost, and nothing else is taken off our bill.
"""

import json
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice, permutations
from statistics import fmean

import callers
import checks
import filters
import machine
import proxy
import rig
import stack
import wrk
from callers import ERP, Caller, Identity
from chains import CHAINS, FLOOR, JWT, JWT_AND_AUTHZ, JWT_AND_RBAC, LEAN_RBAC, Chain
from connections import Connection
from plan import PAUSING_USERS, RULES, Plan
from report import Bar, Figure, Findings, at_most, percentile, table
from rig import Envoy, Issuer, Rig

_TITLES = {
    "none": "no filter",
    "floor": FLOOR,
    "jwt": JWT,
    "jwt-lean-rbac": LEAN_RBAC,
    "jwt-rbac": JWT_AND_RBAC,
    "jwt-authz": JWT_AND_AUTHZ,
    "warm": "erp-authz",
}
_CHAINS = [Chain("none"), *(it for it in CHAINS if it.name in _TITLES)]
# By other users. At this rate every poll already returns as early as the issuer lets it, and a higher rate would only
# add noise, since the exchanges' cost is subtracted.
_EXCHANGES_PER_SECOND = 4
# With a pause of 7 s, these are 5 minutes and an hour.
_REQUESTS_PER_RENEWAL = 43
_REQUESTS_PER_EXCHANGE = 514
_SLOWEST = 1.05

Cpu = Mapping[str, float]
# By chain, in µs.
RoundTrips = Mapping[str, Sequence[float]]


@dataclass
class _Traffic:
    """Sends every request to each Envoy, and every exchange to each issuer, and always in another order."""

    people: list[Caller]
    renewed: Sequence[Identity]
    others: Sequence[Identity]
    proxies: Mapping[str, Connection]
    exchanging: Sequence[Connection]  # The first leads to the filter's issuer.
    resting: Connection

    def __post_init__(self) -> None:
        self.random, self.issuer_orders = random.Random(0), cycle(permutations(self.exchanging))
        self.round_trips: dict[str, list[float]] = defaultdict(list)
        self.next_other = cycle(self.others)
        self.counts: Counter[str] = Counter()
        self.seen_at: dict[tuple[int, str], float] = {}
        self.shortest_pause, self.has_new_token = float("inf"), False

    def lap(self, number: int, seconds: float) -> None:
        """Every user makes one request. The sends are spread evenly, so that each finds its Envoy asleep."""
        users, exchanges = len(self.people), round(seconds * _EXCHANGES_PER_SECOND)
        orders = [self.random.sample(list(self.proxies), len(self.proxies)) for _ in range(users)]
        visits = [partial(self._visit, number, user, it) for user, order in enumerate(orders) for it in order]
        background = [
            partial(issuer.ask, ERP.request(identity))
            for identity in islice(self.next_other, exchanges)
            for issuer in next(self.issuer_orders)
        ]
        # An issuer that nobody calls would skip the checks that a filter's polls keep going.
        nudges = [partial(self.resting.ask, wrk.request("GET", "/healthz", {}))] * round(seconds)
        groups: list[Sequence[Callable[[], object]]] = [visits, background, nudges]
        steps = [(seconds * at / len(group), step) for group in groups for at, step in enumerate(group)]
        began = time.monotonic()
        for due, step in [*sorted(steps, key=lambda it: it[0]), (seconds, lambda: None)]:
            time.sleep(max(0.0, began + due - time.monotonic()))
            step()

    def _visit(self, lap: int, user: int, chain: str) -> None:
        # A user's tokens change before the first of the Envoys sees the request.
        if self.counts["sends"] % len(self.proxies) == 0:
            before = self.people[user]
            self._change_tokens(lap, user)
            self.has_new_token = lap > 0 and self.people[user] is not before
        self.counts["sends"] += 1
        now = time.monotonic()
        self.shortest_pause = min(self.shortest_pause, now - self.seen_at.get((user, chain), float("-inf")))
        self.seen_at[user, chain] = now
        request = self.people[user].request()
        sent = time.perf_counter()
        self.proxies[chain].ask(request)
        # Such a request is neither warm nor a user's first.
        if not self.has_new_token:
            self.round_trips[chain].append((time.perf_counter() - sent) * 1e6)

    def _change_tokens(self, lap: int, user: int) -> None:
        caller = self.people[user]
        if user % _REQUESTS_PER_RENEWAL == lap:
            caller = replace(caller, identity=self.renewed[user])
            self.counts["renewals"] += 1
        if (lap * len(self.people) + user + 1) % _REQUESTS_PER_EXCHANGE == 0:
            answers = {it: it.ask(ERP.request(caller.identity)) for it in next(self.issuer_orders)}
            caller = replace(caller, token=json.loads(answers[self.exchanging[0]])[ERP.field])
            self.counts["exchanges"] += 1
        self.people[user] = caller


@dataclass(frozen=True)
class _Round:
    cpu: Cpu  # in µs for each request
    lookups: float  # for each request
    first: RoundTrips
    warm: RoundTrips
    faults: list[str]


def run(plan: Plan) -> Findings:
    """In rounds, since two Envoys of one configuration differ by a few hundredths for as long as they run."""
    rounds = [_run_round(plan) for _ in range(plan.rounds)]
    findings = _report(rounds)
    findings.tables.append(_latencies(rounds))
    findings.faults += [fault for it in rounds for fault in it.faults]
    return findings


def _run_round(plan: Plan) -> _Round:
    users = PAUSING_USERS // plan.shrink
    with rig.started() as servers, ExitStack() as connections:
        servers.import_users(range(2 * users))
        identities, renewed = callers.sign_in(servers, range(2 * users)), callers.sign_in(servers, range(users), 1)
        core = machine.own_core()
        issuers = {it: servers.start_issuer(core, servers.start_redis(core)) for it in ("ours", "exchanges", "resting")}
        # Two more, for the checks.
        callers.exchange(issuers["exchanges"], identities[: users + 2], ERP)
        people = callers.exchange(issuers["ours"], identities[: users + 2], ERP)
        ports = {chain: stack.free_port() for chain in _CHAINS}
        envoys = {it: _start_proxy(servers, it, ports[it], issuers["ours"], people[users:], plan) for it in _CHAINS}
        processes = {chain.name: envoy.process for chain, envoy in envoys.items()}
        for name, issuer in issuers.items():
            processes |= {f"{name} issuer": issuer.process, f"{name} redis": issuer.redis.process}

        def connect(port: int) -> Connection:
            return connections.enter_context(closing(Connection(port)))

        exchanging = [connect(issuers[it].public) for it in ("ours", "exchanges")]
        proxies = {chain.name: connect(port) for chain, port in ports.items()}
        traffic = _Traffic(
            people[:users], renewed, identities[users:], proxies, exchanging, connect(issuers["resting"].internal)
        )
        with machine.on_other_cores():
            # The first lap fills the caches.
            traffic.lap(0, plan.pause_seconds)
            before = {chain: checks.counters(envoy, chain) for chain, envoy in envoys.items()}
            traffic.counts.clear()
            first, traffic.round_trips = traffic.round_trips, defaultdict(list)
            began, used = time.monotonic(), {name: machine.cpu_seconds(it) for name, it in processes.items()}
            for lap in range(plan.laps):
                traffic.lap(lap + 1, plan.pause_seconds)
            used = {name: machine.cpu_seconds(it) - used[name] for name, it in processes.items()}
            pause = (time.monotonic() - began) / plan.laps
        counts = {chain.name: checks.counters(envoy, chain) - before[chain] for chain, envoy in envoys.items()}

    requests, faults = users * plan.laps, []
    if traffic.shortest_pause <= plan.staleness_seconds:
        faults.append(f"the machine stalled, and a user paused for only {traffic.shortest_pause:.1f} s")
    # Slower laps would charge each request with more of the work at rest.
    if pause > _SLOWEST * plan.pause_seconds:
        faults.append(f"the machine could not keep the pace, and a lap took {pause:.1f} s")
    for chain in _CHAINS:
        new = traffic.counts["renewals"] + traffic.counts["exchanges"] if chain.ours or chain.jwt_authn else 0
        if ((it := counts[chain.name])["passed"], it["signatures"]) != (requests, new):
            faults.append(f"{chain.name} should pass {requests} and check {new} signatures: {dict(it)}")
    # A background refresh is a callout for which no request waits.
    lookups = max(counts["warm"]["lookups"], counts["warm"]["callouts"]) / requests
    return _Round({name: it / requests * 1e6 for name, it in used.items()}, lookups, first, traffic.round_trips, faults)


def _start_proxy(servers: Rig, chain: Chain, port: int, issuer: Issuer, people: Sequence[Caller], plan: Plan) -> Envoy:
    policy = filters.policy(servers, ERP, RULES)
    policy["issuer_service"] = {**filters.ISSUER_SERVICE, "max_staleness": f"{plan.staleness_seconds}s"}
    used = [filters.wasm(chain.name, stack.filter_wasm(), policy)] if chain.ours else chain.filters(servers)
    core = machine.own_core()
    return proxy.start(servers, chain, http_filters=used, port=port, issuer=issuer, people=people, cores=core)


def _both(cpu: Cpu, name: str) -> float:
    return cpu[f"{name} issuer"] + cpu[f"{name} redis"]


def _caused(cpu: Cpu) -> float:
    """What the filter's lookups and polls cost the issuer and Redis."""
    return _both(cpu, "ours") - _both(cpu, "exchanges")


def _all_three(cpu: Cpu) -> float:
    return cpu["warm"] + _caused(cpu) + _both(cpu, "resting")


def _report(rounds: Sequence[_Round]) -> Findings:
    """A ratio is of the totals, so that rare work counts in full."""
    mean = {name: fmean(it.cpu[name] for it in rounds) for name in rounds[0].cpu}

    def ratio(whose: str, cost: Callable[[Cpu], float], peer: str, limit: float) -> Figure:
        each = [cost(it.cpu) / it.cpu[peer] for it in rounds]
        title, spread = f"CPU of {whose}, against {_TITLES[peer]}", f"rounds {min(each):.2f} to {max(each):.2f}"
        return Figure(title, cost(mean) / mean[peer], 3, at_most(limit), spread)

    def envoy(cpu: Cpu) -> float:
        return cpu["warm"]

    figures = [
        ratio("Envoy", envoy, "jwt-rbac", 1.0),
        ratio("Envoy", envoy, "jwt-lean-rbac", 1.0),
        ratio("Envoy", envoy, "jwt-authz", 0.75),
        ratio("Envoy, the issuer and Redis", _all_three, "jwt-rbac", 1.05),
        Figure("Lookups for each request", fmean(it.lookups for it in rounds), 4),
    ]
    costs = {f"Envoy with {title}": mean[name] for name, title in _TITLES.items()} | {
        "The issuer and Redis: lookups, polls and heartbeats": _caused(mean),
        "The issuer and Redis: periodic checks, and Redis's own timer": _both(mean, "resting"),
        "The issuer and Redis: exchanges, which are not counted": _both(mean, "exchanges") - _both(mean, "resting"),
    }
    peer = mean["jwt-rbac"]
    rows = [[name, f"{it:,.0f}", f"{it / peer:.3f}"] for name, it in costs.items()]
    lengths = {title: mean[name] for name, title in _TITLES.items() if title != LEAN_RBAC}
    lengths["erp-authz, with the issuer and Redis"] = _all_three(mean)
    return Findings(
        figures,
        {"rounds": [vars(it) for it in rounds]},
        tables=[table(["CPU time for each request", "µs", f"Against {JWT_AND_RBAC}"], rows)],
        bars=[Bar("Users who pause", title, it / peer) for title, it in lengths.items()],
    )


def _latencies(rounds: Sequence[_Round]) -> str:
    """Each chain's percentile of the round trips, less that of no filter."""

    def added(name: str) -> list[str]:
        def at(percent: int, samples: Sequence[RoundTrips], chain: str) -> float:
            return percentile([trip for it in samples for trip in it[chain]], percent)

        kinds = [it.warm for it in rounds], [it.first for it in rounds]
        return [f"{at(percent, it, name) - at(percent, it, 'none'):,.0f}" for it in kinds for percent in (50, 99)]

    header = ["Latency added, µs", "Warm, p50", "Warm, p99", "A user's first, p50", "A user's first, p99"]
    return table(header, [[_TITLES[it], *added(it)] for it in ("warm", "jwt-rbac", "jwt-authz", "floor")])
