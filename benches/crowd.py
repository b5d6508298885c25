"""Users with thousands of branches, who all make their first request at once."""

import time
from contextlib import ExitStack, closing

import callers
import population
import revocation
import rig
from callers import Caller
from connections import Connection
from plan import MOST_BRANCHES, USERS_WITH_MOST, Plan
from report import Figure, Findings, at_most
from rig import ensure


def run(plan: Plan) -> Findings:
    users = population.people(USERS_WITH_MOST // plan.shrink, MOST_BRANCHES)
    with rig.started() as servers, ExitStack() as connections:
        servers.import_users(users)
        requests = [Caller(it).request() for it in callers.sign_in(servers, users)]
        issuer = servers.start_issuer()
        port, envoy, _ = revocation.start_proxy(servers, None, [issuer.internal], connections, workers=1)
        crowd = [connections.enter_context(closing(Connection(port))) for _ in users]

        began = time.monotonic()
        for connection, request in zip(crowd, requests, strict=True):
            connection.send(request)
        statuses = [connection.receive()[0] for connection in crowd]
        took = time.monotonic() - began
        outcomes, stats = issuer.readings(), envoy.filter_stats()

    ensure(set(statuses) <= {200, 503}, f"the answers were {set(statuses)}")
    title = f"Of {len(users)} users with {MOST_BRANCHES:,} branches who arrive at once, those who get 503"
    figures = [
        Figure(title, statuses.count(503), 0, at_most(0)),
        Figure("Seconds until the last of them is answered", took, 1),
    ]
    return Findings(figures, {"readings": outcomes, "filter": stats})
