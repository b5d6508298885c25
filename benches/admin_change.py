"""How long one token goes on passing after an admin takes its branch away, against a revocation of two tokens."""

import math
from contextlib import ExitStack
from dataclasses import asdict

import callers
import population
import probing
import revocation
import rig
import wrk
from callers import ERP, Caller, Identity
from plan import Plan
from probing import Delay, Probes
from report import Figure, Findings, at_most, percentile
from revocation import LAST_PASS_TARGET, WORKERS, p99
from rig import Issuer, Rig, ensure


def run(plan: Plan) -> Findings:
    with rig.started() as servers, ExitStack() as connections:
        servers.use_postgres()
        crowd, victims, issuers = revocation.prepare(servers, plan)

        probes, players = {}, []
        for grant in (None, ERP):
            port, envoy, probes[grant] = revocation.start_proxy(
                servers, grant, [it.internal for it in issuers], connections
            )
            requests = (it.request() for it in callers.equip(issuers[0], crowd, grant))
            tape = wrk.record(servers.folder / f"{port}.tape", requests)
            players.append(wrk.Player(servers, "the background load", port, tape, connections=16))
            players[-1].run(requests=2 * len(crowd))
            envoy.wait_for_heartbeats(WORKERS)
        playing = [player.start() for player in players]
        changed, revoked = [], []
        for number in range(plan.revocations):
            changed.append(_change(servers, issuers[number % 2], next(victims), probes[None]))
            revoked.append(revocation.revoke(servers, issuers[number % 2], next(victims), probes[ERP]))
        rate = sum(player.stop(process).rate for player, process in zip(players, playing, strict=True))

        _, _, deaf = revocation.start_proxy(servers, None, [revocation.without_feed(servers, issuers[0])], connections)
        control = _change(servers, issuers[0], next(victims), deaf)

    ensure(revocation.was_cached(control), "the probes saw no delay with the feed cut, so no grant was cached")
    ours, peers = ([it.last_pass_ms for it in delays] for delays in (changed, revoked))
    ratio = percentile(ours, 99) / percentile(peers, 99) if any(peers) else math.nan
    figures = [
        Figure("Admin change to last request passed, p99, against a revocation of two tokens", ratio, 2, at_most(1.0)),
        p99("Admin change to last request passed", ours, LAST_PASS_TARGET),
        p99("Revocation to last request passed", peers, LAST_PASS_TARGET),
        p99("Admin change sent to every worker refusing", [it.all_refuse_ms for it in changed]),
        p99("Revocation sent to every worker refusing", [it.all_refuse_ms for it in revoked]),
        Figure("Load meanwhile, requests a second", rate, 0),
    ]
    raw = {"changed": [asdict(it) for it in changed], "revoked": [asdict(it) for it in revoked]}
    return Findings(figures, {**raw, "feed_cut": asdict(control)})


def _change(servers: Rig, issuer: Issuer, victim: Identity, probes: Probes) -> Delay:
    """The user keeps their other branches, so the refusal needs a new reading."""
    (_, branch), entry = population.place(victim.user), population.user_entry(victim.user)
    entry["branches"].remove(branch)
    path = f"/admin/v1/tenants/{population.tenant_id(victim.user)}/users/{entry['id']}"
    request = wrk.request("PUT", path, servers.bearer("ERP_ADMIN_SECRET"), entry)
    change = probing.Revocation(issuer.internal, request, b"HTTP/1.1 200", b"branch_forbidden")
    return probing.time_revocation(probes, Caller(victim), change)
