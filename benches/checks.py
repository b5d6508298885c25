"""Evidence that a chain does what its name says."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import callers
import population
from callers import PATH, Caller
from chains import Chain
from filters import FORBIDDEN
from rig import ECHO_HEADER, Envoy, Issuer, Rig, ensure
from stack import call, url

# A pause of the machine can let some answers lapse. Their lookups count against us.
_LOOKUPS_WHILE_WARM = 0.01
_FLOOR_USER = "00000000-0000-4000-8000-000000000000"


def check(chain: Chain, port: int, people: Sequence[Caller]) -> None:
    """Good tokens pass and name their user to the service, and the chain refuses what it is meant to."""
    # The last callers, so that those who come first are still new to the caches.
    *_, other, caller = people
    address, good = url(port, caller.path(chain.path)), {**caller.headers(), ECHO_HEADER: "1"}

    def refuses(what: str, statuses: Container[int], headers: Mapping[str, str], address: str = address) -> None:
        status = call("GET", address, headers).status
        ensure(status in statuses, f"{chain.name} answered {what} with {status}")

    reply = call("GET", address, good)
    ensure(reply.status == 200, f"{chain.name} answered good tokens with {reply.status}: {reply.body.decode()}")
    checks_tokens = chain.ours or chain.jwt_authn
    user = population.user_id(caller.identity.user) if checks_tokens else _FLOOR_USER if chain.floor else None
    ensure(reply.headers.get("x-seen-user") == user, f"{chain.name} did not tell the service who called")
    token_headers = ["Authorization", caller.grant.header] if caller.grant else ["Authorization"]
    for header in token_headers if checks_tokens else ():
        signed, _, signature = good[header].rpartition(".")
        forged = f"{signed}.{'B' if signature[0] == 'A' else 'A'}{signature[1:]}"
        refuses(f"a wrong signature in {header}", [401], {**good, header: forged})
    for rule in FORBIDDEN if chain.ours or chain.rbac else ():
        refuses(f"a request for {rule['name']}", [403], good, url(port, rule["match"]["prefix"]))
    if caller.grant and ((chain.ours and chain.warm) or chain.rbac == "full"):
        refuses("two users' tokens", [401, 403], {**good, caller.grant.header: other.token})
    if chain.rbac == "full":
        refuses("a request with no branch", [403], {name: it for name, it in good.items() if name != "X-Branch-Id"})
    if chain.params:
        another = population.user_id(caller.identity.user + 1)
        refuses("another user in the query", [403], good, url(port, f"{PATH}&userId={another}"))
    if chain.template:
        # The next user works in another branch.
        neighbour = replace(caller, identity=replace(caller.identity, user=caller.identity.user + 1))
        refuses("another branch in the address", [403], good, url(port, neighbour.path(chain.path)))


def check_directory(servers: Rig, issuer: Issuer, chain: Chain, port: int, caller: Caller) -> None:
    """The directory decides: a good token passes only for a user whom it knows, and in a branch that it gives them."""

    def refuses(what: str, code: str, headers: Mapping[str, str]) -> None:
        reply = call("GET", url(port, PATH), headers)
        is_right = reply.status == 403 and reply.json()["code"] == code
        ensure(is_right, f"{chain.name} answered {what} with {reply.status}: {reply.body.decode()}")

    unknown = population.guid("nothing", 0)
    [stranger] = callers.sign_in(servers, [caller.identity.user], more_claims={"erp_id": unknown})
    refuses("a user who is not in the directory", "user_forbidden", Caller(stranger).headers())
    refuses("a branch that the user lacks", "branch_forbidden", {**caller.headers(), "X-Branch-Id": unknown})
    listed = call("GET", url(issuer.public, "/auth/grants"), caller.identity.headers()).json()["branches"]
    ensure(len(listed) == chain.branches, f"a user of {chain.name} holds {len(listed)} branches")


def counters(envoy: Envoy, chain: Chain) -> Counter[str]:
    """`lookups` are the requests that waited for the issuer or ext_authz. Our chains in one Envoy count together."""
    if chain.ours:
        stats = Counter(envoy.filter_stats())
        return Counter(
            passed=stats["status_cache_hits"] + stats["status_cache_misses"],
            signatures=stats["token_verifications"],
            lookups=stats["status_cache_misses"],
            callouts=stats["callouts.kind.status"],
        )
    prefix = f"http.{chain.name}."
    stats = Counter({name.removeprefix(prefix): value for name, value in envoy.stats(prefix).items()})
    return Counter(
        passed=stats["rbac.allowed" if chain.rbac else "jwt_authn.allowed" if chain.jwt_authn else "downstream_rq_2xx"],
        signatures=stats["jwt_authn.jwt_cache_miss"],
        lookups=stats["ext_authz.ok"],
    )


def is_as_named(chain: Chain, counts: Counter[str]) -> bool:
    """Whether the counters show that a warm chain was warm, or that every token was new."""
    if not counts["passed"] or counts["signatures"] != (0 if chain.warm else 2 * counts["passed"]):
        return False
    if chain.ext_authz or not chain.warm:
        return counts["lookups"] == counts["passed"]
    return counts["lookups"] <= _LOOKUPS_WHILE_WARM * counts["passed"]
