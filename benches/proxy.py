"""An Envoy that runs one chain alone."""

from collections.abc import Sequence

import bootstrap
import checks
from callers import Caller
from chains import Chain
from report import Json
from rig import Envoy, Issuer, Rig
from stack import Command


def start(
    servers: Rig,
    chain: Chain,
    *,
    http_filters: list[Json],
    port: int,
    issuer: Issuer,
    people: Sequence[Caller],
    cores: Command,
) -> Envoy:
    """Returns once `people` have shown that the chain works, and our filter, if it is there, has a heartbeat."""
    listener = bootstrap.listener(chain.name, port, [bootstrap.forward("service")], http_filters)
    envoy = servers.start_envoy([listener], [issuer.internal], cores)
    checks.check(chain, port, people)
    if chain.ours:
        envoy.wait_for_heartbeats(1)
    return envoy
