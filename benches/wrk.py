"""Load from wrk, which replays a tape: a file of whole requests, each after its length in eight digits."""

import json
import signal
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import machine
from plan import CONNECTIONS
from rig import Rig, ensure
from stack import Command, Process, url

_SCRIPT = Path(__file__).resolve().with_name("replay.lua")
_ENDLESS = 10**9
# Ends a run in which an answer never comes.
_PATIENCE = 300


def request(method: str, path: str, headers: Mapping[str, str], body: object = None) -> bytes:
    content = "" if body is None else json.dumps(body, separators=(",", ":"))
    framing = {"Content-Type": "application/json", "Content-Length": str(len(content))} if method != "GET" else {}
    lines = "".join(f"{name}: {value}\r\n" for name, value in {**headers, **framing}.items())
    return f"{method} {path} HTTP/1.1\r\nHost: erp.example.com\r\n{lines}\r\n{content}".encode()


def record(path: Path, requests: Iterable[bytes]) -> Path:
    with path.open("wb") as tape:
        tape.writelines(b"%08d%b" % (len(it), it) for it in requests)
    return path


@dataclass(frozen=True)
class Load:
    statuses: dict[int, int]
    seconds: float
    p50_ms: float
    p99_ms: float

    @property
    def requests(self) -> int:
        return sum(self.statuses.values())

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


@dataclass
class Player:
    """Plays one tape at one port. Each run takes up where the last one ended."""

    rig: Rig
    name: str
    port: int
    tape: Path
    expected: frozenset[int] = frozenset({200})
    connections: int = CONNECTIONS
    offset: int = 0

    def _command(self, requests: int, seconds: float) -> Command:
        options = ["-t1", f"-c{self.connections}", f"-d{_PATIENCE}s", "--timeout=10s", f"--script={_SCRIPT}"]
        return ["wrk", *options, url(self.port), "--", self.tape, str(self.offset), str(requests), str(seconds)]

    def _read(self, output: str) -> Load:
        result = json.loads(output.splitlines()[-1])
        statuses = {int(status): count for status, count in result["statuses"].items()}
        ensure(not result["errors"], f"{self.name}: {result['errors']} requests failed or timed out")
        ensure(statuses.keys() == self.expected, f"{self.name}: the answers, by status, were {statuses}")
        self.offset = result["offset"]
        return Load(statuses, result["seconds"], result["p50_ms"], result["p99_ms"])

    def run(self, requests: int = _ENDLESS, seconds: float = _ENDLESS) -> Load:
        return self._read(self.rig.supervisor.run([*machine.other_cores(), *self._command(requests, seconds)]))

    def start(self) -> Process:
        """Plays in the background, on any core, until `stop`."""
        return self.rig.supervisor.start(f"wrk-{self.port}", self._command(_ENDLESS, _ENDLESS))

    def stop(self, process: Process) -> Load:
        process.check()
        process.popen.send_signal(signal.SIGINT)
        process.popen.wait()
        return self._read(process.log.read_text())
