"""What one issuer can do on one core, and what open polls cost it."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from urllib.parse import quote

import callers
import jws
import machine
import population
import rig
import sizing
import wrk
from callers import CONTEXT, ERP, Caller, Grant
from plan import POLLS, USERS, Plan
from probing import Connection
from report import MB, Findings, Json, table, verdict
from rig import Issuer, Rig, ensure
from sizing import BATCH, Cost
from stack import call, url, wait_until

_STATUS = "/internal/v1/status"
_CHANGES = "/internal/v1/changes"
_TARGET_MB = 100


def run(plan: Plan) -> Findings:
    with rig.started() as servers:
        servers.import_users(range(USERS))
        identities = callers.sign_in(servers, range(USERS))
        issuer = servers.start_issuer(machine.own_core())
        queries = [_query(caller) for caller in callers.exchange(issuer, identities, ERP)]
        secret = servers.bearer("ERP_INTERNAL_SECRET")

        def lookups(size: int) -> Cost:
            bodies = [{"queries": queries[first : first + size]} for first in range(0, USERS, size)]
            answers = call("POST", url(issuer.internal, _STATUS), secret, bodies[0]).json()["answers"]
            good = all((it["identity"], it["grant"]) == ("active", "current") for it in answers)
            ensure(good, "the issuer does not know the tokens that are looked up")
            requests = [wrk.request("POST", _STATUS, secret, body) for body in bodies]
            return _saturate(servers, issuer, issuer.internal, requests, size, plan)

        def exchanges(grant: Grant) -> Cost:
            requests = [wrk.request("POST", grant.path, it.headers(), grant.body(it.user)) for it in identities]
            return _saturate(servers, issuer, issuer.public, requests, 1, plan)

        # Lookups first: exchanges supersede the versions that they name.
        single, batched, erp, context = lookups(1), lookups(BATCH), exchanges(ERP), exchanges(CONTEXT)
        poll, resident = _hold_polls(servers, issuer)

    costs = {
        "Status lookups, one to a request": single,
        f"Status lookups, {BATCH} to a request": batched,
        "Exchanges for an ERP token (HS256)": erp,
        "Exchanges for a context token (RS256)": context,
        "Polls opened, then answered for a revocation": poll,
    }
    rows = [[name, f"{it.rate:,.0f}", f"{it.issuer_us:,.0f}", f"{it.redis_us:,.0f}"] for name, it in costs.items()]
    held = [f"RSS with {POLLS:,} open polls", f"{resident / MB:.1f}", f"under {_TARGET_MB}"]
    tables = [
        table(["Issuer", "Per second", "Issuer CPU µs each", "Redis CPU µs each"], rows),
        table(["Issuer memory", "MB", "Target", "Result"], [[*held, verdict(resident < _TARGET_MB * MB)]]),
        sizing.estimate(single, batched, erp, poll),
    ]
    return Findings(tables, {"costs": {name: asdict(it) for name, it in costs.items()}, "resident_bytes": resident})


def _query(caller: Caller) -> Json:
    """What the filter asks about this caller."""
    tokens = caller.identity.token, caller.token
    identity, grant = map(jws.claims_of, tokens)
    fields = {"issuer": "iss", "user": "erp_id", "subject": "sub", "tenant": "subdomain_id"}
    fields |= {"jti": "jti", "session": "sid", "issued_at": "iat"}
    return {
        "identity": {field: identity[claim] for field, claim in fields.items()},
        "grant": {"erp": {"user": grant["sub"], "version": grant["ver"]}},
    }


class _Meter:
    def __init__(self, servers: Rig, issuer: Issuer) -> None:
        self.began = [(it, machine.cpu_seconds(it)) for it in (issuer.process, servers.redis)]

    def cost(self, operations: int, seconds: float) -> Cost:
        issuer, redis = ((machine.cpu_seconds(it) - began) / operations * 1e6 for it, began in self.began)
        return Cost(operations / seconds, issuer, redis)


def _saturate(servers: Rig, issuer: Issuer, port: int, requests: Sequence[bytes], each: int, plan: Plan) -> Cost:
    tape = wrk.record(servers.folder / "issuer.tape", requests)
    player = wrk.Player(servers, "the issuer", port, tape, connections=32 if each == 1 else 4)
    player.run(seconds=0.3)
    meter = _Meter(servers, issuer)
    load = player.run(seconds=plan.seconds)
    return meter.cost(load.requests * each, load.seconds)


def _hold_polls(servers: Rig, issuer: Issuer) -> tuple[Cost, int]:
    """Gives the cost of a poll on a connection that is already open, and the most memory held."""
    secret = servers.bearer("ERP_INTERNAL_SECRET")
    all_open = f"erp_issuer_open_polls {POLLS}\n".encode()

    def revoke(user: int) -> None:
        address, body = url(issuer.internal, "/admin/v1/revocations"), {"user": population.user_id(user)}
        ensure(call("POST", address, servers.bearer("ERP_ADMIN_SECRET"), body).status == 204, "a revocation failed")

    # A cursor that the last exchanges have not reached would end the polls early.
    time.sleep(0.5)
    cursor = call("GET", url(issuer.internal, f"{_CHANGES}?cursor="), secret).json()["cursor"]
    resident = 0
    with ExitStack() as connections:
        polls = [connections.enter_context(closing(Connection(issuer.internal))) for _ in range(POLLS)]
        for user in range(3):
            meter, began = _Meter(servers, issuer), time.monotonic()
            request = wrk.request("GET", f"{_CHANGES}?cursor={quote(cursor, safe='')}", secret)
            for poll in polls:
                poll.send(request)
            wait_until(lambda: all_open in call("GET", url(issuer.internal, "/metrics")).body, "the polls to be open")
            resident = max(resident, machine.resident_bytes(issuer.process))
            revoke(user)
            answers = [poll.receive() for poll in polls]
            cost = meter.cost(POLLS, time.monotonic() - began)
            told = all(status == 200 and json.loads(body)["topics"] for status, body in answers)
            ensure(told, "a poll was not told of a revocation")
            cursor = json.loads(answers[0][1])["cursor"]
    return cost, resident
