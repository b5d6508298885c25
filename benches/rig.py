"""The servers of one part, in a folder of their own."""

import contextlib
import json
import re
import secrets
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import bootstrap
import machine
import population
import postgres
import stack
from plan import STREAMS
from report import Json
from stack import Command, Process, StackError, Supervisor, call, free_port, url, wait_until

ERP_ISSUER = "https://erp.example.com"
CONTEXT_ISSUER = "https://erp.example.com/context"
CONTEXT_AUDIENCE = "erp-services"
SERVICE_BODY = '{"items":[]}'
# To a request with this header, the service says which user it was told of.
ECHO_HEADER = "x-echo"

_SECRETS = ["ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_SIGNING_KEY"]
# The filter hands its counts to Envoy every 100 ms.
_FLUSH_SECONDS = 0.25


@dataclass(frozen=True)
class Redis:
    process: Process
    port: int


@dataclass(frozen=True)
class Issuer:
    process: Process
    public: int
    internal: int
    redis: Redis

    def readings(self) -> Counter[str]:
        """Of the directory, by outcome."""
        text = call("GET", url(self.internal, "/metrics")).body.decode()
        found = re.findall(r'^erp_issuer_directory_readings_total\{outcome="(\w+)"\} (\d+)$', text, re.MULTILINE)
        return Counter({outcome: int(count) for outcome, count in found})


@dataclass(frozen=True)
class Envoy:
    process: Process
    admin: int

    def stats(self, pattern: str) -> dict[str, int]:
        """Counters and gauges."""
        lines = call("GET", url(self.admin, f"/stats?usedonly&filter={pattern}")).body.decode().splitlines()
        return {name: int(value) for name, _, value in (line.partition(": ") for line in lines) if value.isdigit()}

    def filter_stats(self) -> dict[str, int]:
        """Summed over every instance of our filter."""
        time.sleep(_FLUSH_SECONDS)
        prefix = "wasmcustom.erp_authz."
        return {name.removeprefix(prefix): value for name, value in self.stats(prefix).items()}

    def wait_for_heartbeats(self, workers: int) -> None:
        """A worker starts to poll with its first lookup, and keeps no answer for long until then."""
        wait_until(lambda: self.filter_stats().get("feed_heartbeat") == workers, "heartbeats", self.process, timeout=15)


class Rig:
    """Redis, signing keys, and a backend: an Envoy that plays the service, the ext_authz service and the JWKS."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor = supervisor
        self.folder = supervisor.folder
        self.redis = self.start_redis(machine.other_cores())
        self.directory: Json = {"url": "sqlite://directory.db"}
        self.jwks = {name: self._make_key(name) for name in ("identity", "context")}

        self.service_port, self.authz_port, self.stream_port = free_port(), free_port(), free_port()
        echo = bootstrap.answer("/")
        echo["match"]["headers"] = [{"name": ECHO_HEADER, "present_match": True}]
        echo["response_headers_to_add"] = [{"header": {"key": "x-seen-user", "value": "%REQ(x-user-id)%"}}]
        keys = [bootstrap.answer(f"/jwks/{name}", text) for name, text in self.jwks.items()]
        listeners = [
            bootstrap.listener("service", self.service_port, [*keys, echo, bootstrap.answer("/", SERVICE_BODY)]),
            bootstrap.listener("authz", self.authz_port, [bootstrap.answer("/")]),
        ]
        self.start_envoy(listeners, [], machine.other_cores())

    def start_redis(self, prefix: Command) -> Redis:
        port = stack.start_redis(self.supervisor, prefix)
        return Redis(self.supervisor.processes[-1], port)

    def use_postgres(self, prefix: Command = ()) -> None:
        """For later imports and issuers, in place of SQLite."""
        self.directory["url"] = postgres.start(self.supervisor, prefix)

    def start_stream_service(self) -> None:
        script = Path(__file__).resolve().with_name("stream_service.py")
        command: Command = [*machine.other_cores(), sys.executable, script, stack.HOST, str(self.stream_port)]
        process = self.supervisor.start("streams", command)
        wait_until(lambda: "listening" in process.log.read_text(), "the stream service to listen", process)

    def _make_key(self, name: str) -> str:
        options = ["--alg", "RS256", "--out", f"{name}.pem", "--jwks", f"{name}.jwks"]
        self.supervisor.run([stack.binary("erp-authz"), "keygen", *options])
        return (self.folder / f"{name}.jwks").read_text()

    def secret(self, name: str) -> str:
        return self.supervisor.env[name]

    def bearer(self, secret: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.secret(secret)}"}

    def write(self, name: str, document: object) -> Path:
        path = self.folder / name
        path.write_text(json.dumps(document))
        return path

    @cached_property
    def identity_entry(self) -> Json:
        return {
            "kind": "identity",
            "issuer": population.IDENTITY_ISSUER,
            "audiences": [population.IDENTITY_AUDIENCE],
            "jwks": {"cluster": "service", "uri": url(self.service_port, "/jwks/identity")},
            "claims": {"user": "erp_id", "tenant": "subdomain_id", "roles": "realm_access.roles"},
        }

    def issuer_config(self, public: int, internal: int, redis: Redis, sqlite_file: str | None = None) -> Path:
        config = {
            "listen": f"{stack.HOST}:{public}",
            "internal_listen": f"{stack.HOST}:{internal}",
            "internal_secret": {"env": "ERP_INTERNAL_SECRET"},
            "admin_secret": {"env": "ERP_ADMIN_SECRET"},
            "redis": {"url": f"redis://{stack.HOST}:{redis.port}"},
            "directory": {"url": f"sqlite://{sqlite_file}"} if sqlite_file else self.directory,
            "tokens": {"keycloak": {**self.identity_entry, "jwks": {"uri": self.identity_entry["jwks"]["uri"]}}},
            "erp_token": {"issuer": ERP_ISSUER, "keys": [{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]},
            "context_token": {
                "issuer": CONTEXT_ISSUER,
                "audience": CONTEXT_AUDIENCE,
                "keys": [{"alg": "RS256", "private_key": {"file": "context.pem"}}],
            },
            # Still counted, but out of a fast machine's reach.
            "rate_limits": {"exchange": {"limit": 100_000, "window": "60s"}},
        }
        return self.write(f"issuer-{internal}.json", config)

    def import_users(self, *groups: Sequence[int]) -> None:
        directory = self.write("directory.json", population.directory(*groups))
        stack.import_directory(self.supervisor, self.issuer_config(free_port(), free_port(), self.redis), directory)

    def start_issuer(self, prefix: Command = (), redis: Redis | None = None) -> Issuer:
        public, internal, redis = free_port(), free_port(), redis or self.redis
        process = stack.start_issuer(self.supervisor, self.issuer_config(public, internal, redis), internal, prefix)
        return Issuer(process, public, internal, redis)

    def start_envoy(
        self,
        listeners: Sequence[Json],
        issuer_ports: Sequence[int],
        prefix: Command = (),
        workers: int = 1,
        more_clusters: Sequence[Json] = (),
    ) -> Envoy:
        admin = free_port()
        clusters = [
            bootstrap.cluster("service", self.service_port),
            bootstrap.cluster("authz", self.authz_port),
            bootstrap.cluster("erp-issuer", *issuer_ports),
            bootstrap.stream_cluster(self.stream_port, 2 * STREAMS),
            *more_clusters,
        ]
        document = {
            "admin": {"address": bootstrap.address(admin)},
            "static_resources": {"listeners": listeners, "clusters": clusters},
        }
        config = self.write(f"envoy-{admin}.json", document)
        return Envoy(stack.start_envoy(self.supervisor, config, admin, workers, prefix), admin)


@contextlib.contextmanager
def started() -> Iterator[Rig]:
    env = {name: secrets.token_urlsafe(32) for name in _SECRETS}
    with tempfile.TemporaryDirectory(prefix="erp-authz-bench-") as folder, Supervisor(Path(folder), env) as supervisor:
        yield Rig(supervisor)


def ensure(condition: object, otherwise: str) -> None:
    if not condition:
        raise StackError(otherwise)
