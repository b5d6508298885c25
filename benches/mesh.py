"""What a mesh asks of the issuers: lookups as fast as they are answered, exchanges in proportion, and polls."""

import json
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from urllib.parse import quote

import records
import wrk
from callers import ERP, Identity
from connections import Connection
from rig import Issuer, Rig, ensure
from stack import Command, url, wait_until

STATUS = "/internal/v1/status"
# Each second. A user makes three calls every 20 s, and src/worker/simulation/workloads.rs allows 0.16 lookups for each.
LOOKUPS_PER_USER = 3 / 20 * 0.16
LOOKUPS_PER_EXCHANGE = LOOKUPS_PER_USER * records.TOKEN_SECONDS

_WORKERS = 80
# To each issuer.
_LOOKUP_CONNECTIONS = 80
_EXCHANGE_CONNECTIONS = 8
# What a filter asks for by default: a quarter of `max_staleness`.
_WAIT_MS = 1250
_SCRIPT = Path(__file__).resolve().with_name("lookups.lua")
_STOP = b"."


@dataclass(frozen=True)
class Counts:
    lookups: int
    exchanges: int
    polls: int


class Mesh:
    def __init__(self, servers: Rig, issuers: Sequence[Issuer], users: int, identities: Sequence[Identity]) -> None:
        self.servers, self.issuers, self.users = servers, issuers, users
        self._requests = cycle([ERP.request(it) for it in identities])
        self._cursor, self._pipe = servers.folder / "cursor", servers.folder / "exchanges"
        self._polls = [0] * _WORKERS
        self._stopping = threading.Event()
        os.mkfifo(self._pipe)

    @contextmanager
    def polling(self) -> Iterator[None]:
        with ThreadPoolExecutor(_WORKERS) as pool:
            try:
                workers = [pool.submit(self._poll, it) for it in range(_WORKERS)]
                wait_until(lambda: all(self._polls) or any(it.done() for it in workers), "the first polls")
                yield
            finally:
                self._stopping.set()
        for worker in workers:
            worker.result()

    def _poll(self, worker: int) -> None:
        cursor, secret = "", self.servers.bearer("ERP_INTERNAL_SECRET")
        with closing(Connection(self.issuers[worker % len(self.issuers)].internal)) as connection:
            while not self._stopping.is_set():
                path = f"/internal/v1/changes?wait_ms={_WAIT_MS}&cursor={quote(cursor, safe='')}"
                changes = json.loads(connection.ask(wrk.request("GET", path, secret)))
                ensure(not (cursor and changes["reset"]), "a worker was told to forget everything")
                cursor = changes["cursor"]
                if worker == 0:
                    draft = self._cursor.with_suffix(".new")
                    draft.write_text(cursor)
                    draft.replace(self._cursor)
                self._polls[worker] += 1

    def _exchange(self, issuer: Issuer, pipe: int) -> int:
        count = 0
        with closing(Connection(issuer.public)) as connection:
            while os.read(pipe, 1) != _STOP:
                connection.ask(next(self._requests))
                count += 1
        return count

    def _look_up(self, issuer: Issuer, seconds: int) -> int:
        body = {"queries": [records.query("<user>", "<tenant>")], "cursor": "<cursor>"}
        # Each process, in each run, asks about other users.
        numbers = issuer.internal * 1000 + seconds, self.users, records.USERS_PER_TENANT, LOOKUPS_PER_EXCHANGE
        options = ["-t1", f"-c{_LOOKUP_CONNECTIONS}", f"-d{seconds}s", "--timeout=10s", f"--script={_SCRIPT}"]
        arguments = [*map(str, numbers), json.dumps(body, separators=(",", ":"))]
        command: Command = ["wrk", *options, url(issuer.internal, STATUS), "--", *arguments]
        *_, example, last = self.servers.supervisor.run(command).splitlines()
        result = json.loads(last)
        ensure(not result["wrong"], f"{result['wrong']} lookups failed or were answered wrongly: {example}")
        ensure(result["right"], "no lookup was answered")
        return int(result["right"])

    def run(self, seconds: int) -> Counts:
        """Call it while polling. It returns once the exchanges have caught up with the lookups."""
        polls, targets = sum(self._polls), [*self.issuers] * _EXCHANGE_CONNECTIONS
        with self._pipe.open("r+b", buffering=0) as pipe, ThreadPoolExecutor(len(targets) + len(self.issuers)) as pool:
            try:
                exchanges = [pool.submit(self._exchange, it, pipe.fileno()) for it in targets]
                lookups = sum(pool.map(lambda it: self._look_up(it, seconds), self.issuers))
            finally:
                pipe.write(_STOP * len(targets))
        return Counts(lookups, sum(it.result() for it in exchanges), sum(self._polls) - polls)
