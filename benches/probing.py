"""Times one revocation, with an open stream and a connection that asks without pause on each worker."""

import random
import selectors
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import population
import wrk
from callers import Caller
from connections import PATIENCE, Connection
from report import Json
from rig import Issuer, Rig, ensure
from stack import StackError
from stream_client import StreamClient

# A pass after the first refusal would be seen, and would count.
_REFUSALS_IN_A_ROW = 5


@dataclass(frozen=True)
class Revocation:
    port: int
    message: bytes
    answer: bytes  # how the right one begins
    refusal: bytes = b"token_revoked"  # the code that the user's requests then get

    def confirm(self, answer: bytes) -> None:
        ensure(answer.startswith(self.answer), f"a revocation was answered with {answer!r}")


def by_issuer(servers: Rig, issuer: Issuer, body: Json) -> Revocation:
    request = wrk.request("POST", "/admin/v1/revocations", servers.bearer("ERP_ADMIN_SECRET"), body)
    return Revocation(issuer.internal, request, b"HTTP/1.1 204")


def by_another_program(servers: Rig, user: int) -> Revocation:
    return Revocation(servers.redis.port, f"DEL erp:token:{population.user_id(user)}\r\n".encode(), b":1\r\n")


@dataclass(frozen=True)
class Delay:
    # From the revocation's answer to the answer of the last request that passed; 0 if that came first.
    last_pass_ms: float
    # From the revocation's answer until the last stream was reset; 0 if that came first.
    closed_ms: float
    # From sending the revocation until every worker has refused. No lag of the probes can make this too small.
    all_refuse_ms: float


@dataclass(frozen=True)
class Probes:
    """One of each for every worker."""

    asking: Sequence[Connection]
    streaming: Sequence[StreamClient]


def time_revocation(probes: Probes, caller: Caller, revocation: Revocation) -> Delay:
    request = caller.request()
    # The first request fills each worker's caches.
    for probe in probes.asking:
        probe.ask(request)
    for client in probes.streaming:
        client.open_streams([caller])

    # At a random moment, so as not to fall into step with the filter's ticks.
    due = time.monotonic() + random.uniform(0.01, 0.11)
    sent = answered = last_pass = closed = 0.0
    refusals: dict[Connection, list[float]] = {probe: [] for probe in probes.asking}
    with selectors.DefaultSelector() as selector, closing(Connection(revocation.port)) as revoker:
        for connection in [*probes.asking, *probes.streaming, revoker]:
            selector.register(connection.socket, selectors.EVENT_READ, connection)
        for probe in probes.asking:
            probe.send(request)
        while selector.get_map():
            if not sent and time.monotonic() >= due:
                sent = time.monotonic()
                revoker.send(revocation.message)
            ready = selector.select(1)
            now = time.monotonic()
            if now > due + PATIENCE:
                still_open = sum(len(it.open) for it in probes.streaming)
                raise StackError(f"{PATIENCE} s after a revocation, tokens passed or streams ({still_open}) were open")
            for key, _ in ready:
                connection = key.data
                if connection is revoker:
                    revocation.confirm(revoker.read())
                    answered, done = now, True
                elif isinstance(connection, StreamClient):
                    if done := bool(connection.take_news()):
                        ensure(sent, "a stream was reset before its revocation")
                        closed = now
                else:
                    status, body = connection.receive()
                    if status == 200:
                        last_pass, refusals[connection] = now, []
                    else:
                        ensure(sent and revocation.refusal in body, f"a probe got {status}: {body.decode()}")
                        refusals[connection].append(now)
                    if not (done := len(refusals[connection]) == _REFUSALS_IN_A_ROW):
                        connection.send(request)
                if done:
                    selector.unregister(connection.socket)
    all_refuse = max(times[0] for times in refusals.values())
    return Delay(max(0.0, last_pass - answered) * 1000, max(0.0, closed - answered) * 1000, (all_refuse - sent) * 1000)
