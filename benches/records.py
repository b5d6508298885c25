"""Fills Redis with what the issuer would have written for many users, far faster than exchanges could.

These users are in no directory. Their ids are made from their numbers, so that lookups.lua can name any of them.
"""

import base64
import hashlib
import json
import time
from collections.abc import Iterator

import jws
import population
from callers import Caller
from report import Json
from rig import Redis, Rig, ensure
from stack import HOST

TOKEN_SECONDS = 3600
USERS_PER_TENANT = 100

# Every record outlives the run.
_LEAST_SECONDS_LEFT = 600
_MONTH = 30 * 86400
_USERS_AT_ONCE = 20_000
_KINDS = ("user", "tenant", "subject", "session", "jti", "version", "ended session")
_PROVIDER = base64.urlsafe_b64encode(hashlib.sha256(population.IDENTITY_ISSUER.encode()).digest()).decode()[:11]


def _ids(user: str, tenant: str) -> dict[str, str]:
    return {kind: f"{tenant if kind == 'tenant' else user}-0000-4000-8000-{at:012}" for at, kind in enumerate(_KINDS)}


def digits(user: int) -> tuple[str, str]:
    return f"{user:08x}", f"{user // USERS_PER_TENANT:08x}"


def query(user: str, tenant: str) -> Json:
    """What the filter asks. Each argument is a number in eight hex digits, or a placeholder for one."""
    ids = _ids(user, tenant)
    identity = {field: ids[field] for field in ("user", "subject", "tenant", "jti", "session")}
    return {
        "identity": {"issuer": population.IDENTITY_ISSUER, **identity, "issued_at": int(time.time()) - 60},
        "grant": {"erp": {"user": ids["user"], "version": ids["version"]}},
    }


def _record(ids: dict[str, str], created: int, as_of: str) -> Json:
    shared = {"version": ids["version"], "expires_at": created + TOKEN_SECONDS}
    ties = [f"session:{ids['session']}", f"subject:{_PROVIDER}:{ids['subject']}"]
    versions = [{**shared, "as_of": as_of, "ties": ties}]
    return {**shared, "subdomain_id": ids["tenant"], "created_at": created, "versions": versions}


def _history(user: int, ids: dict[str, str]) -> Iterator[str]:
    """The topics that were revoked in the last month."""
    if user % 4 == 0:
        yield f"session:{ids['ended session']}"
    if user % 20 == 0:
        yield from (f"user:{ids['user']}", f"identity:user:{ids['user']}")
    if user % (10 * USERS_PER_TENANT) == 0:
        yield from (f"tenant:{ids['tenant']}", f"identity:tenant:{ids['tenant']}")


def _commands(user: int, now: int) -> Iterator[tuple[str, ...]]:
    ids, scattered = _ids(*digits(user)), user * 7919
    created = now - scattered % (TOKEN_SECONDS - _LEAST_SECONDS_LEFT)
    key, expiry = f"erp:token:{ids['user']}", str(created + TOKEN_SECONDS)
    yield "SET", key, json.dumps(_record(ids, created, f"{created}000000"), separators=(",", ":")), "EXAT", expiry
    yield "ZADD", "erp:expiries", expiry, key
    for topic in _history(user, ids):
        # Before any token that is in use, so it ends none.
        revoked = now - 2 * TOKEN_SECONDS - scattered % (_MONTH - 3 * TOKEN_SECONDS)
        yield "SET", f"erp:revoked:{topic}", f"{revoked}000000", "EXAT", str(revoked + _MONTH)


def cli(servers: Rig, redis: Redis, *arguments: str, stdin: str = "") -> str:
    return servers.supervisor.run(["redis-cli", "-h", HOST, "-p", str(redis.port), *arguments], stdin)


def load(servers: Rig, redis: Redis, users: int) -> None:
    """Call it before an issuer starts, which would publish every key as a change."""
    now = int(time.time())
    for first in range(0, users, _USERS_AT_ONCE):
        commands = (it for user in range(first, min(first + _USERS_AT_ONCE, users)) for it in _commands(user, now))
        framed = (f"*{len(it)}\r\n" + "".join([f"${len(word)}\r\n{word}\r\n" for word in it]) for it in commands)
        cli(servers, redis, "--pipe", stdin="".join(framed))
    cli(servers, redis, "EXPIRE", "erp:expiries", str(TOKEN_SECONDS + 1200))
    ensure(int(cli(servers, redis, "ZCARD", "erp:expiries")) == users, "Redis lacks some of the records")


def check_format(servers: Rig, redis: Redis, caller: Caller) -> None:
    """Compares the loaded records' format with that of a user's first real exchange."""
    identity, grant = jws.claims_of(caller.identity.token), jws.claims_of(caller.token)
    real = json.loads(cli(servers, redis, "GET", f"erp:token:{grant['sub']}"))
    ids = {"version": grant["ver"], "tenant": identity["subdomain_id"]}
    ids |= {"session": identity["sid"], "subject": identity["sub"]}
    made = _record(ids, real["created_at"], real["versions"][0]["as_of"])
    ensure(made == real, f"the issuer writes {real}, but the loaded records are like {made}")
