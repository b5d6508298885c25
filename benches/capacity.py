"""What each operation costs one issuer and Redis, and what open polls cost the issuer."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from urllib.parse import quote

import callers
import jws
import machine
import population
import probing
import rig
import wrk
from callers import CONTEXT, ERP, Caller
from connections import Connection
from plan import CONNECTIONS, POLLS, USERS, Plan
from report import MB, Figure, Findings, Json, table, under
from rig import Issuer, Rig, ensure
from stack import call, url, wait_until

_STATUS = "/internal/v1/status"
_CHANGES = "/internal/v1/changes"
# The most queries that the protocol allows in one request.
_BATCH = 200
_TARGET_MB = 100


@dataclass(frozen=True)
class Cost:
    """Of one operation."""

    rate: float
    issuer_us: float
    redis_us: float


def run(plan: Plan) -> Findings:
    users, polls = max(_BATCH, USERS // plan.shrink), POLLS // plan.shrink
    with rig.started() as servers:
        servers.import_users(range(users))
        identities = callers.sign_in(servers, range(users))
        issuer = servers.start_issuer(machine.own_core())
        queries = [_query(caller) for caller in callers.exchange(issuer, identities, ERP)]
        secret, cursor = servers.bearer("ERP_INTERNAL_SECRET"), _latest_cursor(servers, issuer)

        def lookups(size: int, connections: int) -> Cost:
            bodies = [{"queries": queries[at : at + size], "cursor": cursor} for at in range(0, users, size)]
            answers = call("POST", url(issuer.internal, _STATUS), secret, bodies[0]).json()["answers"]
            good = all((it["identity"], it["grant"]) == ("active", "current") and it.get("lifetime") for it in answers)
            ensure(good, f"the issuer does not vouch for the tokens that are looked up: {answers[0]}")
            requests = [wrk.request("POST", _STATUS, secret, body) for body in bodies]
            return _saturate(servers, issuer, issuer.internal, requests, size, connections, plan)

        # Lookups first: exchanges supersede the versions that they name.
        alone, single, batched = lookups(1, 1), lookups(1, CONNECTIONS), lookups(_BATCH, 4)
        erp, context = ([grant.request(it) for it in identities] for grant in (ERP, CONTEXT))
        costs = {
            "Lookups, one at a time": alone,
            "Lookups at full load, one to a request": single,
            f"Lookups at full load, {_BATCH} to a request": batched,
        }
        for name, requests in {"an ERP token (HS256)": erp, "a context token (RS256)": context}.items():
            cost = _saturate(servers, issuer, issuer.public, requests, 1, CONNECTIONS, plan)
            costs[f"Exchanges at full load, for {name}"] = cost
        poll, resident = _hold_polls(servers, issuer, polls)
        costs["Polls opened, then answered for a revocation"] = poll

    figures = [Figure(f"An issuer's RSS with {polls:,} open polls, MB", resident / MB, 1, under(_TARGET_MB))]
    rows = [[name, f"{it.rate:,.0f}", f"{it.issuer_us:,.0f}", f"{it.redis_us:,.0f}"] for name, it in costs.items()]
    tables = [table(["Operation", "Per second", "Issuer CPU µs each", "Redis CPU µs each"], rows)]
    return Findings(figures, {"costs": {name: asdict(it) for name, it in costs.items()}}, tables)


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


def _latest_cursor(servers: Rig, issuer: Issuer) -> str:
    # A cursor that the last exchanges have not reached would end a poll early.
    time.sleep(0.5)
    reply = call("GET", url(issuer.internal, f"{_CHANGES}?cursor="), servers.bearer("ERP_INTERNAL_SECRET"))
    return str(reply.json()["cursor"])


def _poll(servers: Rig, cursor: str) -> bytes:
    path = f"{_CHANGES}?cursor={quote(cursor, safe='')}"
    return wrk.request("GET", path, servers.bearer("ERP_INTERNAL_SECRET"))


class _Meter:
    def __init__(self, issuer: Issuer) -> None:
        self.began = time.monotonic()
        self.used = [(it, machine.cpu_seconds(it)) for it in (issuer.process, issuer.redis.process)]

    def cost(self, operations: int, seconds: float | None = None) -> Cost:
        issuer, redis = ((machine.cpu_seconds(it) - used) / operations * 1e6 for it, used in self.used)
        return Cost(operations / (seconds or time.monotonic() - self.began), issuer, redis)


def _saturate(
    servers: Rig, issuer: Issuer, port: int, requests: Sequence[bytes], each: int, connections: int, plan: Plan
) -> Cost:
    tape = wrk.record(servers.folder / "issuer.tape", requests)
    player = wrk.Player(servers, "the issuer", port, tape, connections=connections)
    player.run(seconds=plan.seconds / 8)
    meter = _Meter(issuer)
    load = player.run(seconds=plan.seconds)
    return meter.cost(load.requests * each, load.seconds)


def _hold_polls(servers: Rig, issuer: Issuer, count: int) -> tuple[Cost, int]:
    """Gives the cost of a poll on a connection that is already open, and the most memory held."""
    all_open = f"erp_issuer_open_polls {count}\n".encode()
    resident = 0
    with ExitStack() as connections:
        admin, *polls = (connections.enter_context(closing(Connection(issuer.internal))) for _ in range(count + 1))
        for user in range(3):
            request, meter = _poll(servers, _latest_cursor(servers, issuer)), _Meter(issuer)
            for poll in polls:
                poll.send(request)
            wait_until(lambda: all_open in call("GET", url(issuer.internal, "/metrics")).body, "the polls to be open")
            resident = max(resident, machine.resident_bytes(issuer.process))
            admin.ask(probing.by_issuer(servers, issuer, {"user": population.user_id(user)}).message, 204)
            answers = [poll.receive() for poll in polls]
            cost = meter.cost(count)
            told = all(status == 200 and json.loads(body)["topics"] for status, body in answers)
            ensure(told, "a poll was not told of a revocation")
    return cost, resident
