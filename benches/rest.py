"""What an issuer and its Redis cost while no request arrives. A Redis with no client is their floor."""

import time

import callers
import machine
import proxy
import rig
import stack
from callers import ERP
from chains import Chain
from plan import Plan
from report import Figure, Findings, at_most


def run(plan: Plan) -> Findings:
    with rig.started() as servers:
        servers.import_users(range(2))
        core, chain, port = machine.own_core(), Chain("rest", ours=True), stack.free_port()
        polled, alone = (servers.start_issuer(core, servers.start_redis(core)) for _ in range(2))
        groups = {
            "polled": [polled.process, polled.redis.process],
            "alone": [alone.process, alone.redis.process],
            "floor": [servers.start_redis(core).process],
        }
        envoy = proxy.start(
            servers,
            chain,
            http_filters=chain.filters(servers),
            port=port,
            issuer=polled,
            people=callers.exchange(polled, callers.sign_in(servers, range(2)), ERP),
            cores=machine.other_cores(),
        )

        # Long enough for the work of starting to be over.
        time.sleep(plan.rest_seconds / 4)
        before = {it: machine.cpu_seconds(it) for group in groups.values() for it in group}
        time.sleep(plan.rest_seconds)
        used = {
            name: [(machine.cpu_seconds(it) - before[it]) / plan.rest_seconds * 1e3 for it in group]
            for name, group in groups.items()
        }
        envoy.wait_for_heartbeats(1)

    def figure(title: str, name: str, limit: float) -> Figure:
        return Figure(title, sum(used[name]), 2, at_most(limit), "issuer {:.2f}, Redis {:.2f}".format(*used[name]))

    figures = [
        figure("The issuer and Redis, with one worker polling", "polled", 1.5),
        # "Near none" is taken to be a third of that.
        figure("The issuer and Redis, with no poll open", "alone", 0.5),
        Figure("A Redis with no client: the floor", sum(used["floor"]), 2),
    ]
    return Findings(figures, {"cpu_ms_per_second": used})
