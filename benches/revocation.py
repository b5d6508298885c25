"""How long a revoked token goes on passing, and its streams stay open: 2 Envoys of 2 workers, 2 issuers, under load."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict

import bootstrap
import callers
import filters
import population
import probing
import rig
import stack
import wrk
from callers import ERP, STREAM_PATH, Grant, Identity
from connections import Connection
from plan import RULES, USERS, Plan
from probing import Delay, Probes
from report import Figure, Findings, Target, percentile, under
from rig import Envoy, Issuer, Rig, ensure
from stream_client import StreamClient

WORKERS = 2
LAST_PASS_TARGET = under(25)
# With the feed cut, a cached answer lasts for seconds.
_LEAST_CONTROL_MS = 1_000


def run(plan: Plan) -> Findings:
    with rig.started() as servers, ExitStack() as connections:
        crowd, victims, issuers = prepare(servers, plan)
        requests = (it.request() for it in callers.exchange(issuers[0], crowd, ERP))
        tape = wrk.record(servers.folder / "crowd.tape", requests)

        proxies = [start_proxy(servers, ERP, [it.internal for it in issuers], connections) for _ in range(2)]
        probes = Probes(
            [probe for _, _, it in proxies for probe in it.asking],
            [client for _, _, it in proxies for client in it.streaming],
        )
        players = [wrk.Player(servers, "the background load", port, tape, connections=16) for port, _, _ in proxies]
        for player, (_, envoy, _) in zip(players, proxies, strict=True):
            player.run(requests=2 * len(crowd))
            envoy.wait_for_heartbeats(WORKERS)
        playing = [player.start() for player in players]
        own, foreign = [], []
        for number in range(plan.revocations):
            own.append(revoke(servers, issuers[number % 2], next(victims), probes))
            foreign.append(_delete(servers, issuers[number % 2], next(victims), probes))
        rate = sum(player.stop(process).rate for player, process in zip(players, playing, strict=True))

        _, _, deaf = start_proxy(servers, ERP, [without_feed(servers, issuers[0])], connections)
        control = revoke(servers, issuers[0], next(victims), deaf)

    figures = [
        p99("Revocation to last request passed", [it.last_pass_ms for it in own], LAST_PASS_TARGET),
        p99("Revocation to stream closed", [it.closed_ms for it in own], under(100)),
        p99("Another program's `DEL` to last request passed", [it.last_pass_ms for it in foreign], under(100)),
        p99("Another program's `DEL` to stream closed", [it.closed_ms for it in foreign], under(100)),
        p99("Revocation sent to every worker refusing", [it.all_refuse_ms for it in own]),
        Figure("Control, with the feed cut: revocation to last request passed, ms", control.last_pass_ms, 0),
        Figure("Load meanwhile, requests a second", rate, 0),
    ]
    raw = {"own": [asdict(it) for it in own], "foreign": [asdict(it) for it in foreign], "feed_cut": asdict(control)}
    blind = not was_cached(control)
    faults = ["the probes saw no delay with the feed cut, so their token cannot have been cached"] if blind else []
    return Findings(figures, raw, faults=faults)


def was_cached(control: Delay) -> bool:
    """Whether a revocation with the feed cut took as long as a cached answer lasts."""
    return min(control.last_pass_ms, control.closed_ms) >= _LEAST_CONTROL_MS


def p99(title: str, values: Sequence[float], target: Target | None = None) -> Figure:
    spread = f"p50 {percentile(values, 50):.1f}, max {max(values):.1f}"
    return Figure(f"{title}, p99 ms", percentile(values, 99), 1, target, spread)


def prepare(servers: Rig, plan: Plan) -> tuple[list[Identity], Iterator[Identity], list[Issuer]]:
    """The users who make the background load, those who lose access, and two running issuers."""
    crowd = USERS // plan.shrink
    users = range(crowd + 2 * plan.revocations + 1)
    servers.import_users(users)
    servers.start_stream_service()
    identities = callers.sign_in(servers, users)
    return identities[:crowd], iter(identities[crowd:]), [servers.start_issuer(), servers.start_issuer()]


def start_proxy(
    servers: Rig, grant: Grant | None, issuer_ports: Sequence[int], connections: ExitStack, workers: int = WORKERS
) -> tuple[int, Envoy, Probes]:
    port = stack.free_port()
    policy = filters.policy(servers, grant, RULES, [filters.EVENTS, filters.INVOICES])
    routes = [bootstrap.forward_streams(STREAM_PATH), bootstrap.forward("service")]
    listener = bootstrap.listener("proxy", port, routes, [filters.wasm("proxy", stack.filter_wasm(), policy)])
    envoy = servers.start_envoy([listener], issuer_ports, workers=workers)

    def ensure_each_worker_holds(count: int) -> None:
        held = envoy.stats("listener.proxy.worker_.*.downstream_cx_active")
        ensure(list(held.values()) == [count] * workers, f"the probes do not reach every worker: {held}")

    asking = []
    for _ in range(workers):
        asking.append(connections.enter_context(closing(Connection(port))))
        # Its answer shows that a worker has taken the connection.
        asking[-1].ask(wrk.request("GET", callers.PATH, {}), 401)
    ensure_each_worker_holds(1)
    streaming = [connections.enter_context(closing(StreamClient(port))) for _ in range(workers)]
    ensure_each_worker_holds(2)
    return port, envoy, Probes(asking, streaming)


def without_feed(servers: Rig, issuer: Issuer) -> int:
    """A port that passes lookups on to the issuer, and fails every poll."""
    port = stack.free_port()
    routes = [bootstrap.answer("/internal/v1/changes", status=503), bootstrap.forward("erp-issuer")]
    servers.start_envoy([bootstrap.listener("cut", port, routes)], [issuer.internal])
    return port


def revoke(servers: Rig, issuer: Issuer, victim: Identity, probes: Probes) -> Delay:
    # Exchanging only now leaves the polls gathering a new version, which the revocation has to cut short.
    [caller] = callers.exchange(issuer, [victim], ERP)
    revocation = probing.by_issuer(servers, issuer, {"user": population.user_id(victim.user)})
    return probing.time_revocation(probes, caller, revocation)


def _delete(servers: Rig, issuer: Issuer, victim: Identity, probes: Probes) -> Delay:
    [caller] = callers.exchange(issuer, [victim], ERP)
    return probing.time_revocation(probes, caller, probing.by_another_program(servers, victim.user))
