"""Starts Redis, the issuer and Envoy on loopback, and always stops them.

with Supervisor(folder, env=secrets) as supervisor:
    redis_port = start_redis(supervisor)
    ...  # write issuer.yaml and envoy.yaml, with ports from free_port()
    import_directory(supervisor, issuer_yaml, directory_yaml)
    start_issuer(supervisor, issuer_yaml, internal_port)
    start_envoy(supervisor, envoy_yaml, admin_port)
    reply = call("GET", url(port, "/health"))
"""

import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

ROOT = Path(__file__).resolve().parent.parent
HOST = "127.0.0.1"

T = TypeVar("T")
Command = Sequence[str | Path]

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Below the range from which the kernel picks, so that no connection takes a port before its server does, and above the
# ports of the Rust tests. A socket on a block's first port claims the block, so that two runs never share one.
_PORT_BLOCKS = range(31_000, 32_700, 100)
_claims: list[socket.socket] = []
_unused_ports: list[int] = []


class StackError(Exception):
    """Something is missing or did not start. The message is for the user."""


def _built(path: Path) -> Path:
    if not path.is_file():
        raise StackError(f"{path} is missing: run `make build`")
    return path.resolve()


def binary(name: str) -> Path:
    """`erp-issuer` or `erp-authz`, from the folder ERP_AUTHZ_BIN or dist/."""
    return _built(Path(os.environ.get("ERP_AUTHZ_BIN") or ROOT / "dist") / name)


def filter_wasm() -> Path:
    return _built(ROOT / "dist/erp_authz.wasm")


def envoy_binary() -> Path:
    """ENVOY_BIN, or else the one that `scripts/setup run` installs, or else the one on PATH."""
    chosen = os.environ.get("ENVOY_BIN")
    installed = ROOT / ".tools/envoy-1.40/envoy/_bin/envoy"
    found = shutil.which(chosen) if chosen else shutil.which(installed) or shutil.which("envoy")
    if not found:
        raise StackError(f"{chosen or 'envoy'} is missing: install Envoy, or set ENVOY_BIN to its path")
    return Path(found).absolute()


def _bound(port: int) -> socket.socket | None:
    held = socket.socket()
    try:
        held.bind((HOST, port))
    except OSError:
        held.close()
        return None
    return held


def _claim_ports() -> range:
    for first in _PORT_BLOCKS:
        if claim := _bound(first):
            _claims.append(claim)
            return range(first + 1, first + _PORT_BLOCKS.step)
    raise StackError(f"every block of ports from {_PORT_BLOCKS.start} to {_PORT_BLOCKS.stop} is taken")


def free_port() -> int:
    """A loopback port that is free now, and never the same one twice."""
    while True:
        if not _unused_ports:
            _unused_ports.extend(_claim_ports())
        port = _unused_ports.pop()
        if probe := _bound(port):
            probe.close()
            return port


def url(port: int, path: str = "") -> str:
    return f"http://{HOST}:{port}{path}"


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str]  # by lower-case name
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


def call(
    method: str, address: str, headers: Mapping[str, str] | None = None, body: object = None, timeout: float = 10
) -> Reply:
    """One plain HTTP request, with `body` as JSON. It uses no proxy, follows no redirect and returns any status."""
    parts = urlsplit(address)
    sent = dict(headers or {})
    if body is not None:
        sent.setdefault("Content-Type", "application/json")
    target = parts.path + (f"?{parts.query}" if parts.query else "")
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=timeout)) as connection:
        connection.request(method, target, None if body is None else json.dumps(body), sent)
        response = connection.getresponse()
        return Reply(response.status, {name.lower(): value for name, value in response.getheaders()}, response.read())


@dataclass(frozen=True)
class Process:
    name: str
    popen: "subprocess.Popen[bytes]"
    log: Path

    def failure(self, what: str) -> StackError:
        tail = self.log.read_text(encoding="utf-8", errors="replace").splitlines()[-20:]
        return StackError("\n  ".join([f"{what}. The end of {self.name}'s log:", *tail]))

    def check(self) -> None:
        """Raises if the process has ended."""
        if self.popen.poll() is not None:
            raise self.failure(f"{self.name} exited with status {self.popen.returncode}")

    def stop(self) -> None:
        self.popen.terminate()
        try:
            self.popen.wait(5)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            self.popen.wait()


def wait_until(condition: Callable[[], T | None], what: str, process: Process | None = None, timeout: float = 60) -> T:
    """Polls for a true value and returns it. A failed connection means "not yet"; the end of `process` means never."""
    deadline = time.monotonic() + timeout
    while True:
        if process:
            process.check()
        with contextlib.suppress(OSError, http.client.HTTPException):
            if value := condition():
                return value
        if time.monotonic() > deadline:
            message = f"waited {timeout:g}s for {what}"
            raise process.failure(message) if process else StackError(message)
        time.sleep(0.02)


class Supervisor:
    """Owns processes, and stops them, last first, however its `with` block ends. Enter it on the main thread.

    They run in `folder`, log to `folder/NAME.log`, and get `env` on top of this process's environment.
    Inside the block, Ctrl-C, SIGTERM and SIGHUP raise `SystemExit(128 + signal)`.
    """

    def __init__(self, folder: Path, env: Mapping[str, str] | None = None) -> None:
        self.folder = folder.resolve()
        self.env = dict(env or {})
        self.processes: list[Process] = []
        self._held: list[int] | None = None

    def __enter__(self) -> "Supervisor":
        self._handlers = {number: signal.signal(number, self._on_signal) for number in _STOP_SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        self._held = []  # a second Ctrl-C must not cut the clean-up short
        for process in reversed(self.processes):
            process.stop()
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _on_signal(self, number: int, _frame: object) -> None:
        if self._held is None:
            self._held = []
            raise SystemExit(128 + number)
        self._held.append(number)

    @contextlib.contextmanager
    def _signals_held(self) -> Iterator[None]:
        held: list[int] = []
        self._held = held
        try:
            yield
        finally:
            self._held = None
            if held:
                self._on_signal(held[0], None)

    def start(self, name: str, command: Command) -> Process:
        log = self.folder / f"{name}.log"
        # A signal between the fork and the append would leave a process that nobody stops.
        with self._signals_held(), log.open("ab") as output:
            try:
                popen = subprocess.Popen(
                    command,
                    cwd=self.folder,
                    env={**os.environ, **self.env},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                )
            except OSError as error:
                raise StackError(f"cannot start {command[0]}: {error.strerror}") from None
            self.processes.append(Process(name, popen, log))
        return self.processes[-1]

    def run(self, command: Command, stdin: str = "") -> str:
        """Runs a command to its end and returns what it printed."""
        env = {**os.environ, **self.env}
        done = subprocess.run(command, cwd=self.folder, env=env, input=stdin, capture_output=True, encoding="utf-8")
        if done.returncode:
            raise StackError(f"{command[0]} exited with status {done.returncode}:\n{done.stderr.rstrip()}")
        return done.stdout


def start_redis(supervisor: Supervisor, prefix: Command = ()) -> int:
    """Starts a Redis that keeps nothing on disk, and returns its port. `prefix` wraps the command, as taskset does."""
    port = free_port()
    options = ["--bind", HOST, "--port", str(port), "--save", "", "--appendonly", "no"]
    process = supervisor.start("redis", [*prefix, "redis-server", *options])

    def answers() -> bool:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(b"PING\r\n")
            return connection.recv(16).startswith(b"+PONG")

    wait_until(answers, "Redis to answer", process)
    return port


def import_directory(supervisor: Supervisor, config: Path, directory: Path) -> None:
    supervisor.run([binary("erp-issuer"), "import", "--config", config.resolve(), directory.resolve()])


def start_issuer(supervisor: Supervisor, config: Path, internal_port: int, prefix: Command = ()) -> Process:
    """Returns once the issuer is ready. `internal_port` is that of the configuration's `internal_listen`."""
    process = supervisor.start("issuer", [*prefix, binary("erp-issuer"), "serve", "--config", config.resolve()])
    wait_until(lambda: call("GET", url(internal_port, "/readyz")).status == 200, "the issuer to be ready", process)
    return process


def start_envoy(
    supervisor: Supervisor, config: Path, admin_port: int, concurrency: int = 1, prefix: Command = (), node: str = ""
) -> Process:
    """Returns once Envoy's workers listen. `admin_port` is that of the bootstrap's `admin`. SDS needs a `node`."""
    options = ["--disable-hot-restart", "--concurrency", str(concurrency), "--file-flush-interval-msec", "200"]
    if node:
        options += ["--service-node", node, "--service-cluster", node]
    process = supervisor.start("envoy", [*prefix, envoy_binary(), "--config-path", config.resolve(), *options])
    started = url(admin_port, "/stats?filter=listener_manager.workers_started")
    wait_until(lambda: call("GET", started).body.strip().endswith(b": 1"), "Envoy to be ready", process)
    return process
