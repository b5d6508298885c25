"""Checks one chain, and takes one sample of it."""

import time
from collections import Counter
from dataclasses import dataclass

import machine
import population
from callers import Caller
from chains import Chain
from plan import Plan
from rig import ECHO_PATH, Envoy, ensure
from stack import call, url
from wrk import Player

# The filter hands its counts to Envoy every 100 ms.
FLUSH_SECONDS = 0.12
# A pause of the machine can let some status entries lapse. Their lookups count against us.
MISSES_WHILE_WARM = 0.01


@dataclass(frozen=True)
class Sample:
    requests: int
    cpu_us: float
    rate: float
    p50_ms: float
    p99_ms: float
    busy: float  # the share of its core that Envoy used
    signature_checks: int
    lookups: int  # requests that waited for the issuer or the ext_authz service
    status_callouts: int  # those, and background refreshes


def check(chain: Chain, port: int, caller: Caller) -> None:
    """Good tokens pass and name their user to the service; a wrong signature on either token is refused."""
    good, filtered = caller.headers(), chain.ours or chain.jwt_authn
    reply = call("GET", url(port, ECHO_PATH), good)
    ensure(reply.status == 200, f"{chain.name} answered good tokens with {reply.status}: {reply.body.decode()}")
    if not filtered:
        return
    user = population.user_id(caller.identity.user)
    ensure(reply.headers.get("x-seen-user") == user, f"{chain.name} did not tell the service who called")
    for header in ("Authorization", caller.grant.header):
        signed, _, signature = good[header].rpartition(".")
        forged = f"{signed}.{'B' if signature[0] == 'A' else 'A'}{signature[1:]}"
        status = call("GET", url(port, ECHO_PATH), {**good, header: forged}).status
        ensure(status == 401, f"{chain.name} answered a wrong signature in {header} with {status}")


def counters(envoy: Envoy, chain: Chain) -> Counter[str]:
    if chain.ours:
        time.sleep(FLUSH_SECONDS)
        stats = Counter(envoy.filter_stats())
        return Counter(
            passed=stats["status_cache_hits"] + stats["status_cache_misses"],
            checks=stats["token_verifications"],
            lookups=stats["status_cache_misses"],
            callouts=stats["callouts.kind.status"],
        )
    prefix = f"http.{chain.name}."
    stats = Counter({name.removeprefix(prefix): value for name, value in envoy.stats(prefix).items()})
    return Counter(
        passed=stats["jwt_authn.allowed" if chain.jwt_authn else "downstream_rq_total"],
        checks=stats["jwt_authn.jwt_cache_miss"],
        lookups=stats["ext_authz.ok"],
    )


def take(envoy: Envoy, chain: Chain, player: Player, plan: Plan) -> Sample:
    # Status entries lapsed while the other chains ran. Two passes renew them and start their refreshes.
    player.run(requests=2 * chain.users if chain.warm else 500)
    before, cpu = counters(envoy, chain), machine.cpu_seconds(envoy.process)
    load = player.run(seconds=plan.seconds) if chain.warm else player.run(requests=plan.new_requests)
    cpu = machine.cpu_seconds(envoy.process) - cpu
    counts = counters(envoy, chain) - before
    ensure(counts["passed"] == load.requests, f"{chain.name} counted {counts['passed']} of {load.requests} requests")
    return Sample(
        requests=load.requests,
        cpu_us=cpu / load.requests * 1e6,
        rate=load.rate,
        p50_ms=load.p50_ms,
        p99_ms=load.p99_ms,
        busy=cpu / load.seconds,
        signature_checks=counts["checks"],
        lookups=counts["lookups"],
        status_callouts=counts["callouts"],
    )


def is_as_named(chain: Chain, sample: Sample) -> bool:
    """Whether the counters show that a warm chain was warm, or that every token was new."""
    if sample.signature_checks != (0 if chain.warm else 2 * sample.requests):
        return False
    if chain.ext_authz or not chain.warm:
        return sample.lookups == sample.requests
    return sample.lookups <= MISSES_WHILE_WARM * sample.requests
