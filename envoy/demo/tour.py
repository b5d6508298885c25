"""The tour: real requests through Envoy, each checked against what should come back."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import admin
import transcript
from deployment import Demo
from stack import Reply, StackError, call, url

# From the sample directory.
TENANT, EMAIL = "acme", "manager@example.com"
USER = "a0000000-0000-4000-8000-000000000001"
TRADING = "c0000000-0000-4000-8000-000000000001"
JEDDAH = "b0000000-0000-4000-8000-000000000002"
GLOBEX_BRANCH = "b0000000-0000-4000-8000-000000000004"
ACCOUNTING, HR, SALES = 1, 2, 5

# How long a change may take to reach the filter: twice the default `max_staleness`.
_PATIENCE_SECONDS = 10


@dataclass(frozen=True)
class Outcome:
    status: int
    code: str | None = None
    refresh: bool = False

    @staticmethod
    def of(reply: Reply) -> "Outcome":
        refresh = reply.headers.get("x-token-refresh-required") == "true"
        return Outcome(reply.status, reply.headers.get("x-authz-refusal"), refresh)


OK = Outcome(200)


def run(demo: Demo) -> None:
    """Raises `StackError` at the first answer that is not the expected one."""

    def send(
        line: str,
        headers: Mapping[str, str],
        expected: Outcome,
        body: Mapping[str, object] | None = None,
        after_change: bool = False,
    ) -> Reply:
        method, path = line.split()
        transcript.request(method, path, headers, body)
        deadline = time.monotonic() + (_PATIENCE_SECONDS if after_change else 0)
        while True:
            reply = call(method, url(demo.port, path), headers, body)
            if Outcome.of(reply) == expected or time.monotonic() >= deadline:
                break
            time.sleep(0.01)
        transcript.reply(reply)
        _expect(Outcome.of(reply), expected)
        return reply

    def exchange() -> dict[str, str]:
        return {**identity, "X-ERP-Token": send("POST /api/erp/access-token", identity, OK).json()["erpToken"]}

    transcript.heading("1. Sign in. The filter checks this token with a key from the issuer's JWKS.")
    login = send("POST /api/auth/login", {"X-Tenant": TENANT}, OK, {"email": EMAIL, "password": demo.password}).json()
    _expect(transcript.jwt_part(login["accessToken"], 0)["alg"], "RS256")
    identity = {"Authorization": f"Bearer {login['accessToken']}"}

    transcript.heading("2. Exchange it for an ERP token, which lists the user's branches and the licensed modules.")
    first = exchange()
    claims = transcript.jwt_part(first["X-ERP-Token"], 1)
    transcript.note(f"It holds the modules {claims['modules']} and these branches:")
    for branch in claims["branches"]:
        transcript.note(f"  {branch['bid']}  {branch['cn']}: {branch['bn']}")

    transcript.heading("3. Call the service. It gets headers that it can trust, and not the forged one.")
    reply = send("POST /api/sales/invoices", {**first, "X-Branch-Id": JEDDAH, "X-User-Id": "admin"}, OK)
    trusted = {"X-User-Id": USER, "X-Company-Id": TRADING, "X-Branch-Id": JEDDAH}
    _expect({name: reply.json()["headers"].get(name) for name in trusted}, trusted)

    transcript.heading("4. A branch that the user does not hold is refused.")
    send("GET /api/sales", {**first, "X-Branch-Id": GLOBEX_BRANCH}, Outcome(403, "branch_forbidden", refresh=True))

    transcript.heading("5. So is a module that the tenant has not paid for.")
    send("GET /api/hr/employees", first, Outcome(403, "module_forbidden", refresh=True))

    transcript.heading("6. A second exchange supersedes the first ERP token, which still passes, with a hint.")
    second = exchange()
    send("GET /api/sales", first, Outcome(200, refresh=True), after_change=True)

    transcript.heading("7. A revoked ERP token is refused, though its signature and expiry are still good.")
    send("POST /api/erp/revoke-token", identity, Outcome(204))
    send("GET /api/sales", second, Outcome(401, "token_revoked", refresh=True), after_change=True)

    transcript.heading("8. The login is untouched, so another exchange recovers.")
    third = exchange()
    send("GET /api/sales", third, OK)

    transcript.heading("9. A rule with `grants: directory` needs no ERP token: the filter asks the issuer.")
    send("GET /api/one-token/sales", {**identity, "X-Branch-Id": JEDDAH}, OK)
    send("GET /api/one-token/hr", identity, Outcome(403, "module_forbidden"))

    transcript.heading("10. An administrator licenses Hr. That holds at once, with the same token, and is in its menu.")
    send(f"PUT {admin.PATH}", identity, OK)
    send("GET /api/one-token/hr", identity, OK, after_change=True)
    _expect(send("GET /auth/grants", identity, OK).json()["modules"], [ACCOUNTING, HR, SALES])

    transcript.heading("11. Signing out ends the identity token too.")
    send("POST /api/auth/logout", identity, Outcome(204))
    send("GET /api/sales", third, Outcome(498, "identity_revoked"), after_change=True)

    transcript.heading("Every answer was as expected. `make up` keeps this running, with a page to click.")


def _expect(got: object, expected: object) -> None:
    if got != expected:
        raise StackError(f"expected {expected}, but got {got}")
