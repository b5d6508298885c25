"""Runs local logins and rules with `step_up`, before the service on the port given, until its input ends."""

import json
import secrets
import sys
import tempfile
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).resolve().parents[3] / "scripts"))

import stack

Json = dict[str, Any]

INTERNAL_SECRET = {"env": "ERP_INTERNAL_SECRET"}
LOGIN = {"issuer": "https://erp.example.com/login", "keys": [{"alg": "HS256", "secret": {"env": "ERP_MASTER_KEY"}}]}
ERP = {"issuer": "https://erp.example.com", "keys": [{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]}
FEED = {"tokens_from": ["header", "query"], "query_params": {"companyId": "company", "branchId": "branch"}}
RULES = [
    {"name": "auth", "match": {"prefix": "/api/auth"}, "require": []},
    {"name": "exchange", "match": {"prefix": "/api/erp"}, "require": []},
    {"name": "approve", "match": {"path": "/api/payments/approve"}, "step_up": {"amr": ["otp"], "max_age": "5m"}},
    {"name": "release", "match": {"path": "/api/payments/release"}, "step_up": {"acr": ["mfa"], "max_age": "5s"}},
    {"name": "feed", "match": {"path": "/api/payments/feed"}, "step_up": {"amr": ["otp"]}, **FEED},
    {"name": "rest", "match": {"prefix": "/api"}},
]


def policy(origin: str) -> Json:
    return {
        "issuer_service": {"cluster": "internal", "secret": INTERNAL_SECRET, "timeout": "30s"},
        "tokens": {
            "login": {"kind": "identity", "audiences": ["erp-api"], "query": "access_token", **LOGIN},
            "erp": {"kind": "erp", "query": "erp_token", **ERP},
        },
        "require": ["login", "erp"],
        "cors": {"origins": [origin]},
        "rules": RULES,
    }


def issuer_settings(ports: dict[str, int], redis: int) -> Json:
    return {
        "listen": f"{stack.HOST}:{ports['public']}",
        "internal_listen": f"{stack.HOST}:{ports['internal']}",
        "internal_secret": INTERNAL_SECRET,
        "admin_secret": {"env": "ERP_ADMIN_SECRET"},
        "redis": {"url": f"redis://{stack.HOST}:{redis}", "timeout": "10s"},
        "directory": {"url": "sqlite://directory.db"},
        "login": {"audience": "erp-api", **LOGIN},
        "erp_token": ERP,
        # The tests sign in more often than the default allows.
        "rate_limits": {name: {"limit": 60, "window": "1m"} for name in ("login", "login_address")},
    }


def typed(name: str, kind: str, **fields: object) -> Json:
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.filters.{kind}", **fields}}


def bootstrap(ports: dict[str, int], origin: str) -> Json:
    at = {name: {"address": {"socket_address": {"address": stack.HOST, "port_value": ports[name]}}} for name in ports}
    plugin = {
        "vm_config": {
            "runtime": "envoy.wasm.runtime.v8",
            "code": {"local": {"filename": str(stack.filter_wasm())}},
            "environment_variables": {"host_env_keys": ["ERP_INTERNAL_SECRET", "ERP_MASTER_KEY", "ERP_SIGNING_KEY"]},
        },
        "configuration": {
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": json.dumps(policy(origin)),
        },
    }
    routes = [
        {"match": {"prefix": prefix}, "route": {"cluster": cluster}}
        for prefix, cluster in (("/api/auth", "public"), ("/api/erp", "public"), ("/", "service"))
    ]
    manager = typed(
        "http",
        "network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="edge",
        route_config={"virtual_hosts": [{"name": "erp", "domains": ["*"], "routes": routes}]},
        http_filters=[typed("erp_authz", "http.wasm.v3.Wasm", config=plugin), typed("router", "http.router.v3.Router")],
    )
    clusters = [
        {
            "name": name,
            "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": at[name]}]}]},
        }
        for name in ("public", "internal", "service")
    ]
    listener = {**at["gateway"], "filter_chains": [{"filters": [manager]}]}
    return {"admin": at["admin"], "static_resources": {"listeners": [listener], "clusters": clusters}}


def main(service: int, origin: str) -> None:
    names = ("ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_MASTER_KEY", "ERP_SIGNING_KEY")
    env = {name: secrets.token_hex(32) for name in names}
    with tempfile.TemporaryDirectory() as folder, stack.Supervisor(Path(folder), env) as supervisor:
        ports = {name: stack.free_port() for name in ("gateway", "admin", "public", "internal")} | {"service": service}
        issuer, envoy = supervisor.folder / "issuer.yaml", supervisor.folder / "envoy.yaml"
        issuer.write_text(json.dumps(issuer_settings(ports, stack.start_redis(supervisor))), encoding="utf-8")
        envoy.write_text(json.dumps(bootstrap(ports, origin)), encoding="utf-8")

        stack.import_directory(supervisor, issuer, stack.ROOT / "envoy/examples/directory.yaml")
        password = secrets.token_hex(8)
        for name in ("manager", "clerk"):
            whose = ["--tenant", "acme", "--email", f"{name}@example.com"]
            supervisor.run([stack.binary("erp-issuer"), "set-password", "--config", issuer, *whose], password)
        stack.start_issuer(supervisor, issuer, ports["internal"])
        stack.start_envoy(supervisor, envoy, ports["admin"])

        facts = {"gateway": stack.url(ports["gateway"]), "password": password}
        where = {"folder": folder, "issuer": str(stack.binary("erp-issuer")), "env": supervisor.env}
        print(json.dumps(facts | where), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
