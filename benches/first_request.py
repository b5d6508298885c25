"""A user's first request with one token, against an exchange and a first request with two, on PostgreSQL."""

import json
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from statistics import median

import bootstrap
import callers
import checks
import filters
import machine
import population
import rig
import stack
from callers import ERP, Caller, Identity
from chains import Chain
from connections import Connection
from plan import RULES, Plan
from report import Figure, Findings, at_most, median_interval, percentile
from rig import Envoy, Issuer, Rig, ensure

_ONE, _TWO = Chain("one", ours=True, grant=None), Chain("two", ours=True)
# Of each kind, and not measured. They open the connections, and have the filter fetch its keys and start to poll.
_WARM_UP = 10
# Lets the work that follows one user's request end before the next user comes.
_PAUSE_SECONDS = 0.01


def run(plan: Plan) -> Findings:
    with rig.started() as servers, ExitStack() as connections:
        servers.use_postgres(machine.other_cores())
        # A worker is sent a grant only once, so colleagues with equal grants would flatter one token.
        users = population.one_in_each_tenant(2 * (_WARM_UP + plan.first_requests))
        servers.import_users(users)
        identities = callers.sign_in(servers, users)
        pairs = list(zip(identities[::2], identities[1::2], strict=True))
        issuer = servers.start_issuer(machine.other_cores())
        ports = {chain: stack.free_port() for chain in (_ONE, _TWO)}
        envoy = _start_envoy(servers, ports, issuer)
        one, two = (connections.enter_context(closing(Connection(port))) for port in ports.values())

        def with_one(identity: Identity) -> float:
            return _timed(one, Caller(identity).request())[0]

        def with_two(identity: Identity) -> float:
            exchange_ms, body = _timed(two, ERP.request(identity))
            return exchange_ms + _timed(two, Caller(identity, ERP, json.loads(body)[ERP.field]).request())[0]

        def after_pause(arrive: Callable[[Identity], float], identity: Identity) -> float:
            time.sleep(_PAUSE_SECONDS)
            return arrive(identity)

        for chain, port in ports.items():
            checks.check(chain, port, callers.equip(issuer, identities[:2], chain.grant))
        checks.check_directory(servers, issuer, _ONE, ports[_ONE], Caller(identities[0]))
        for first, second in pairs[1:_WARM_UP]:
            with_one(first)
            with_two(second)
        envoy.wait_for_heartbeats(len(ports))

        before = _counters(envoy, issuer)
        with machine.on_other_cores():
            times = [(after_pause(with_one, it), after_pause(with_two, peer)) for it, peer in pairs[_WARM_UP:]]
        counts = _counters(envoy, issuer) - before

    # A pair makes three requests, and each brings one new token. Only the request with one token counts as a reading.
    expected = {name: 3 * len(times) for name in ("passed", "signatures", "lookups")} | {"readings": len(times)}
    ensure(all(counts[name] == it for name, it in expected.items()), f"expected {expected}, but counted {dict(counts)}")
    ratios = [it / peer for it, peer in times]
    title = "A user's first request, against an exchange and a first request with two tokens"
    figures = [Figure(title, median(ratios), 3, at_most(1.0), "{:.3f} to {:.3f}".format(*median_interval(ratios)))]
    for title, values in zip(
        ("That first request", "That exchange and request"), zip(*times, strict=True), strict=True
    ):
        figures.append(Figure(f"{title}, p50 ms", median(values), 2, spread=f"p99 {percentile(values, 99):.2f}"))
    return Findings(figures, {"ms": times, "counts": counts})


def _start_envoy(servers: Rig, ports: dict[Chain, int], issuer: Issuer) -> Envoy:
    """The exchange passes through Envoy and the filter, as it does in the examples."""
    routes = [bootstrap.forward("erp-issuer-public", ERP.path), bootstrap.forward("service")]
    listeners = []
    for chain, port in ports.items():
        policy = filters.policy(servers, chain.grant, RULES, [filters.EXCHANGE, filters.INVOICES])
        ours = filters.wasm(chain.name, stack.filter_wasm(), policy)
        listeners.append(bootstrap.listener(chain.name, port, routes, [ours]))
    public = bootstrap.cluster("erp-issuer-public", issuer.public)
    return servers.start_envoy(listeners, [issuer.internal], machine.own_core(), more_clusters=[public])


def _timed(connection: Connection, request: bytes) -> tuple[float, bytes]:
    """The milliseconds until an answer of 200, and its body."""
    began = time.perf_counter()
    body = connection.ask(request)
    return (time.perf_counter() - began) * 1e3, body


def _counters(envoy: Envoy, issuer: Issuer) -> Counter[str]:
    return checks.counters(envoy, _ONE) + Counter(readings=issuer.readings()["granted"])
