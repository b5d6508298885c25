"""Compares two warm chains in slices so short that the machine's speed cannot drift between them."""

import contextlib
import itertools
import select
import socket
from collections.abc import Iterable, Sequence

import arena
import machine
import sampling
from chains import Chain, choose, ratio_table
from plan import CONNECTIONS, USERS, Plan
from report import Findings, progress
from rig import SERVICE_BODY, ensure
from stack import HOST

_SLICE = 3 * CONNECTIONS
_PATIENCE = 10


class _Client:
    """wrk cannot pause, and takes longer to start than a slice lasts."""

    def __init__(self, port: int, requests: Iterable[bytes]) -> None:
        self.sockets = [socket.create_connection((HOST, port), _PATIENCE) for _ in range(CONNECTIONS)]
        self.requests = itertools.cycle(requests)

    def close(self) -> None:
        for connection in self.sockets:
            connection.close()

    def play(self, count: int) -> None:
        unsent = itertools.islice(self.requests, count)
        awaited: dict[socket.socket, bytes] = {}

        def send(connection: socket.socket) -> None:
            if request := next(unsent, None):
                connection.sendall(request)
                awaited[connection] = b""

        for connection in self.sockets:
            send(connection)
        while awaited:
            ready, _, _ = select.select(awaited, [], [], _PATIENCE)
            ensure(ready, "an answer never came")
            for connection in ready:
                received = connection.recv(4096)
                answer = awaited[connection] = awaited[connection] + received
                ensure(received and b"HTTP/1.1 200".startswith(answer[:12]), f"an answer was {answer[:12]!r}")
                if answer.endswith(SERVICE_BODY.encode()):
                    del awaited[connection]
                    send(connection)


def run(plan: Plan) -> Findings:
    chains, ratios = choose(plan)
    # Refreshes fall on both sides here. That would hide what more users cost.
    fitting = {it.name: it for it in chains if it.warm and it.users == USERS}
    pairs = {it: (fitting[it.chain], fitting[it.base]) for it in ratios if {it.chain, it.base} <= fitting.keys()}
    if not pairs:
        return Findings([], {})
    measured = {}
    with arena.started(list(fitting.values()), plan) as at, machine.on_other_cores():
        for ratio, pair in pairs.items():
            progress(ratio.title)
            measured[ratio] = _alternate(at, pair, plan.slices)
    raw = {"ratios": {ratio.title: values for ratio, values in measured.items()}}
    return Findings([ratio_table("CPU per request, in slices", measured)], raw)


def _alternate(at: arena.Arena, pair: Sequence[Chain], slices: int) -> list[float]:
    def cost(client: _Client) -> float:
        # The other chain has had the CPU's caches.
        client.play(CONNECTIONS)
        before = machine.cpu_seconds(at.envoy.process)
        client.play(_SLICE)
        return machine.cpu_seconds(at.envoy.process) - before

    with contextlib.ExitStack() as stack:
        clients = [_Client(at.ports[chain], (it.request() for it in at.people[chain])) for chain in pair]
        for client in clients:
            stack.callback(client.close)
            client.play(2 * USERS)
        before = {chain: sampling.counters(at.envoy, chain) for chain in pair}
        ratios = [cost(clients[0]) / cost(clients[1]) for _ in range(slices)]
    for chain in pair:
        counts = sampling.counters(at.envoy, chain) - before[chain]
        few = chain.ext_authz or counts["lookups"] <= sampling.MISSES_WHILE_WARM * counts["passed"]
        ensure(few and not counts["checks"], f"by its counters, {chain.name} was not warm")
    return ratios
