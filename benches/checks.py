"""Evidence that a chain does what its name says."""

from collections import Counter
from dataclasses import replace

import population
from callers import PATH, Caller
from chains import Chain
from rig import ECHO_HEADER, Envoy, ensure
from stack import call, url

# A pause of the machine can let some answers lapse. Their lookups count against us.
_LOOKUPS_WHILE_WARM = 0.01


def check(chain: Chain, port: int, caller: Caller) -> None:
    """Good tokens pass and name their user to the service; a wrong signature on either token is refused."""
    address, good = url(port, caller.path(chain.path)), {**caller.headers(), ECHO_HEADER: "1"}
    reply = call("GET", address, good)
    ensure(reply.status == 200, f"{chain.name} answered good tokens with {reply.status}: {reply.body.decode()}")
    user = population.user_id(caller.identity.user)
    ensure(reply.headers.get("x-seen-user") == user, f"{chain.name} did not tell the service who called")
    for header in ("Authorization", caller.grant.header):
        signed, _, signature = good[header].rpartition(".")
        forged = f"{signed}.{'B' if signature[0] == 'A' else 'A'}{signature[1:]}"
        status = call("GET", address, {**good, header: forged}).status
        ensure(status == 401, f"{chain.name} answered a wrong signature in {header} with {status}")
    if chain.params:
        another = population.user_id(caller.identity.user + 1)
        status = call("GET", url(port, f"{PATH}&userId={another}"), good).status
        ensure(status == 403, f"{chain.name} answered another user in the query with {status}")
    if chain.template:
        # The next user works in another branch.
        neighbour = replace(caller, identity=replace(caller.identity, user=caller.identity.user + 1))
        status = call("GET", url(port, neighbour.path(chain.path)), good).status
        ensure(status == 403, f"{chain.name} answered another branch in the address with {status}")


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
        passed=stats["jwt_authn.allowed"],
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
