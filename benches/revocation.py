"""How long a revoked token goes on passing: 2 Envoys of 2 workers and 2 issuers, under load."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict

import bootstrap
import callers
import filters
import population
import rig
import stack
import wrk
from callers import ERP, Identity
from plan import RULES, USERS, Plan
from probing import Connection, Delay, time_revocation
from report import Findings, percentile, table, verdict
from rig import Issuer, Rig, ensure

_WORKERS = 2
_TARGET_MS = 100


def run(plan: Plan) -> Findings:
    with rig.started() as servers, ExitStack() as connections:
        users = USERS + plan.revocations + 1
        servers.import_users(range(users))
        identities = callers.sign_in(servers, range(users))
        issuers = [servers.start_issuer(), servers.start_issuer()]
        crowd = callers.exchange(issuers[0], identities[:USERS], ERP)
        requests = (it.request() for it in crowd)
        tape = wrk.record(servers.folder / "crowd.tape", requests)

        probes, players = [], []
        for _ in range(2):
            port, reaching = _start_proxy(servers, [it.internal for it in issuers], connections)
            probes += reaching
            players.append(wrk.Player(servers, "the background load", port, tape, connections=16))
        for player in players:
            player.run(requests=2 * USERS)
        playing = [player.start() for player in players]
        victims = enumerate(identities[USERS:-1])
        delays = [_revoke(servers, issuers[number % 2], victim, probes) for number, victim in victims]
        rate = sum(player.stop(process).rate for player, process in zip(players, playing, strict=True))

        _, deaf = _start_proxy(servers, [_without_feed(servers, issuers[0])], connections)
        control = _revoke(servers, issuers[0], identities[-1], deaf)

    def spread(values: Sequence[float]) -> list[str]:
        return [f"{percentile(values, percent):.1f}" for percent in (50, 99, 100)]

    last_pass, all_refuse = [it.last_pass_ms for it in delays], [it.all_refuse_ms for it in delays]
    met = verdict(percentile(last_pass, 99) < _TARGET_MS)
    rows = [
        ["Revocation answered to last request passed", *spread(last_pass), f"p99 under {_TARGET_MS}", met],
        ["Revocation sent to every worker refusing", *spread(all_refuse), "", ""],
        ["Control: answered to last passed, once, with the feed cut", "", "", f"{control.last_pass_ms:,.0f}", "", ""],
    ]
    header = [f"{len(delays)} revocations, under {rate:,.0f} requests/s", "p50 ms", "p99 ms", "Max ms"]
    raw = {"background_rate": rate, "delays": [asdict(it) for it in delays], "feed_cut": asdict(control)}
    blind = control.last_pass_ms < 10 * _TARGET_MS
    faults = ["the probes saw no delay with the feed cut, so their token cannot have been cached"] if blind else []
    return Findings([table([*header, "Target", "Result"], rows)], raw, faults)


def _start_proxy(servers: Rig, issuer_ports: Sequence[int], connections: ExitStack) -> tuple[int, list[Connection]]:
    """Gives its port, and a connection to each worker."""
    port = stack.free_port()
    ours = filters.wasm("proxy", stack.filter_wasm(), filters.policy(servers, ERP, RULES))
    listener = bootstrap.listener("proxy", port, [bootstrap.forward("service")], [ours])
    envoy = servers.start_envoy([listener], issuer_ports, workers=_WORKERS)
    probes = []
    for _ in range(_WORKERS):
        probes.append(connections.enter_context(closing(Connection(port))))
        # Its answer shows that a worker has taken the connection.
        probes[-1].send(wrk.request("GET", callers.PATH, {}))
        probes[-1].receive()
    held = envoy.stats("listener.proxy.worker_.*.downstream_cx_active")
    ensure(list(held.values()) == [1] * _WORKERS, f"the probes do not reach every worker: {held}")
    return port, probes


def _without_feed(servers: Rig, issuer: Issuer) -> int:
    """A port that passes lookups on to the issuer, and fails every poll."""
    port = stack.free_port()
    routes = [bootstrap.answer("/internal/v1/changes", status=503), bootstrap.forward("erp-issuer")]
    servers.start_envoy([bootstrap.listener("cut", port, routes)], [issuer.internal])
    return port


def _revoke(servers: Rig, issuer: Issuer, victim: Identity, probes: Sequence[Connection]) -> Delay:
    # Exchanging only now leaves the polls gathering a new version, which the revocation has to cut short.
    [caller] = callers.exchange(issuer, [victim], ERP)
    body = {"user": population.user_id(victim.user)}
    revocation = wrk.request("POST", "/admin/v1/revocations", servers.bearer("ERP_ADMIN_SECRET"), body)
    with closing(Connection(issuer.internal)) as admin:
        return time_revocation(probes, caller.request(), admin, revocation)
