"""Signed-in users, with tokens from real exchanges."""

import contextlib
import http.client
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import jws
import population
import stack
import wrk
from report import Json
from rig import Issuer, Rig, ensure

PATH = "/api/sales/invoices/2024-000417?expand=lines"
PATH_WITH_IDS = "/api/companies/{companyId}/branches/{branchId}/invoices/2024-000417?expand=lines"
STREAM_PATH = "/api/events"

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Identity:
    user: int
    token: str

    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"}


@dataclass(frozen=True)
class Grant:
    """A kind of token that accompanies the identity token."""

    name: str
    header: str
    path: str
    field: str

    def body(self, user: int) -> Json | None:
        return dict(zip(("companyId", "branchId"), population.place(user), strict=True)) if self is CONTEXT else None

    def request(self, identity: Identity) -> bytes:
        """The exchange that gives such a token."""
        return wrk.request("POST", self.path, identity.headers(), self.body(identity.user))


ERP = Grant("erp", "X-ERP-Token", "/api/erp/access-token", "erpToken")
CONTEXT = Grant("context", "X-Access-Context", "/auth/context", "accessContextToken")


@dataclass(frozen=True)
class Caller:
    identity: Identity
    grant: Grant | None = None  # None: they send the identity token alone.
    token: str = ""

    def headers(self) -> dict[str, str]:
        company, branch = population.place(self.identity.user)
        return {
            "Accept": "application/json",
            **self.identity.headers(),
            **({self.grant.header: self.token} if self.grant else {}),
            "X-Company-Id": company,
            "X-Branch-Id": branch,
        }

    def path(self, template: str) -> str:
        company, branch = population.place(self.identity.user)
        return template.format(companyId=company, branchId=branch)

    def invoice(self, kilobytes: int) -> object:
        """Each line is about 128 bytes, with five keys, one of which is the caller's branch."""
        company, branch = population.place(self.identity.user)
        line = {"branchId": branch, "itemId": 100_007, "description": "Steel bolts, box of 50", "qty": 3, "price": 12.5}
        return {"companyId": company, "lines": [line] * (8 * kilobytes)}

    def request(self, template: str = PATH, json_kb: int = 0) -> bytes:
        if json_kb:
            return wrk.request("POST", self.path(template), self.headers(), self.invoice(json_kb))
        return wrk.request("GET", self.path(template), self.headers())


def _in_parallel(work: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
    # Small parts, so that an interrupt waits for little.
    parts = [items[first : first + 500] for first in range(0, len(items), 500)]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0)) + 1) as pool:
        return [result for results in pool.map(work, parts) for result in results]


def sign_in(rig: Rig, users: Sequence[int], renewal: int = 0, more_claims: Json | None = None) -> list[Identity]:
    command: stack.Command = [stack.binary("erp-authz"), "token", "sign", "--alg=RS256", "--key=identity.pem", "-"]

    def sign(part: Sequence[int]) -> list[Identity]:
        claims = [population.identity_claims(user, renewal) | (more_claims or {}) for user in part]
        tokens = rig.supervisor.run(command, json.dumps(claims)).split()
        return [Identity(user, token) for user, token in zip(part, tokens, strict=True)]

    return _in_parallel(sign, users)


def exchange(issuer: Issuer, identities: Sequence[Identity], grant: Grant) -> list[Caller]:
    def one(connection: http.client.HTTPConnection, identity: Identity) -> Caller:
        body = grant.body(identity.user)
        headers = {**identity.headers(), "Content-Type": "application/json"}
        connection.request("POST", grant.path, json.dumps(body).encode() if body else None, headers)
        response = connection.getresponse()
        text = response.read().decode()
        ensure(response.status == 200, f"{grant.path} answered {response.status}: {text}")
        return Caller(identity, grant, json.loads(text)[grant.field])

    def several(part: Sequence[Identity]) -> list[Caller]:
        with contextlib.closing(http.client.HTTPConnection(stack.HOST, issuer.public, timeout=30)) as connection:
            return [one(connection, identity) for identity in part]

    return _in_parallel(several, identities)


def equip(issuer: Issuer, identities: Sequence[Identity], grant: Grant | None) -> list[Caller]:
    """With one token there is nothing to exchange."""
    return exchange(issuer, identities, grant) if grant else [Caller(it) for it in identities]


def with_modules(rig: Rig, people: Sequence[Caller]) -> list[Caller]:
    """Signs them in again with their modules in the identity token, for a peer that can read no directory."""
    users = [it.identity.user for it in people]
    return [Caller(it) for it in sign_in(rig, users, more_claims={"modules": population.MODULES})]


def narrow(rig: Rig, caller: Caller) -> Caller:
    """Signs the ERP token again, with the branches that its user does not name moved to a claim that nobody reads."""
    claims = jws.claims_of(caller.token)
    held, (_, branch) = claims["branches"], population.place(caller.identity.user)
    claims["branches"] = [it for it in held if it["bid"] == branch]
    claims["unread"] = [it for it in held if it["bid"] != branch]
    payload = json.dumps(claims, separators=(",", ":"))
    return replace(caller, token=jws.sign_hs256(rig.secret("ERP_SIGNING_KEY").encode(), payload))
