"""Turns the local-login example's two files into the demo's, so that there is no second copy to go stale.

The demo differs in its ports, in signing logins with RS256, in serving a page, and in taking context tokens
and a provider's tokens too.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import provider
from stack import ROOT, StackError, filter_wasm

FOLDER = ROOT / "envoy/examples/local-login"
SAMPLE = ROOT / "envoy/examples/directory.yaml"
LOGIN_KEY, CONTEXT_KEY = "login.pem", "context.pem"

_CONTEXT_ISSUER, _CONTEXT_AUDIENCE = "https://erp.example.com/context", "erp-services"
_JWKS_PATH = "/.well-known/jwks.json"


@dataclass(frozen=True)
class Ports:
    gateway: int
    envoy_admin: int
    service: int
    issuer: int
    issuer_internal: int
    redis: int


def directory() -> str:
    """The sample, with the provider's user in both tenants. That needs `id_scope: tenant`, which no example sets."""
    text = SAMPLE.read_text(encoding="utf-8")
    for before, role, branches in ((1, "clerk", (1, 2)), (4, "owner", (4,))):
        held = [f"b0000000-0000-4000-8000-{it:012}" for it in branches]
        user = json.dumps({"id": provider.USER, "roles": [role], "branches": held})
        text = _replace(text, rf"(?=- id: a0000000-0000-4000-8000-{before:012})", f"- {user}\n      ")
    return text


def issuer_config(ports: Ports, origins: Sequence[str]) -> str:
    text = (FOLDER / "issuer.yaml").read_text(encoding="utf-8")
    for shipped, port in {8081: ports.issuer, 8082: ports.issuer_internal, 6379: ports.redis}.items():
        text = _replace(text, rf"(?<=127\.0\.0\.1:){shipped}\b", str(port))
    text = _replace(text, r"\{alg: HS256, secret: \{env: ERP_MASTER_KEY\}\}", json.dumps(_rsa_key(LOGIN_KEY)))
    more = {
        "id_scope": "tenant",
        "tokens": {"provider": provider.ENTRY},
        "context_token": {"issuer": _CONTEXT_ISSUER, "audience": _CONTEXT_AUDIENCE, "keys": [_rsa_key(CONTEXT_KEY)]},
        "cors": {"origins": list(origins)},
        # The default, five logins in 15 minutes, would lock out anyone who plays with signing out.
        "rate_limits": {name: {"limit": 60, "window": "1m"} for name in ("login", "login_address")},
    }
    return text + "".join(f"{key}: {json.dumps(value)}\n" for key, value in more.items())


def envoy_config(ports: Ports, origins: Sequence[str]) -> str:
    text = (FOLDER / "envoy.yaml").read_text(encoding="utf-8")
    moved = {9901: ports.envoy_admin, 8080: ports.service, 8081: ports.issuer, 8082: ports.issuer_internal}
    for shipped, port in {10000: ports.gateway, **moved}.items():
        # Quoted, so that a chosen port which equals a shipped one is not replaced in its turn.
        text = _replace(text, rf"(?<=port_value: ){shipped}\b", f'"{port}"')
    text = _replace(text, r"(?<=host_env_keys: \[)", "ERP_PROVIDER_KEY, ")
    text = _replace(text, r"(?<=filename: )dist/erp_authz\.wasm", json.dumps(str(filter_wasm()), ensure_ascii=False))

    routes = _find(text, r"(?m)^( +)routes:\n")
    to_issuer = [{"path_separated_prefix": "/auth/context", "case_sensitive": False}, {"path": _JWKS_PATH}]
    lines = (
        f"{routes[1]}  - {json.dumps({'match': it, 'route': {'cluster': 'erp-issuer-public'}})}\n" for it in to_issuer
    )
    text = text[: routes.end()] + "".join(lines) + text[routes.end() :]

    start = _find(text, r"value: \|\s+").end()
    policy, end = json.JSONDecoder().raw_decode(text, start)
    _adapt_policy(policy, origins)
    return text[:start] + json.dumps(policy) + text[end:]


def _adapt_policy(policy: dict[str, Any], origins: Sequence[str]) -> None:
    jwks = {"cluster": "erp-issuer-public", "uri": f"http://erp-issuer{_JWKS_PATH}"}
    tokens = policy["tokens"]
    del tokens["login"]["keys"]
    tokens["login"]["jwks"] = jwks
    tokens["context"] = {"kind": "context", "issuer": _CONTEXT_ISSUER, "audiences": [_CONTEXT_AUDIENCE], "jwks": jwks}
    tokens["context"]["query"] = "access_context"
    tokens["provider"] = {**provider.ENTRY, "query": "access_token"}
    for scope in (policy, *policy["rules"]):
        if scope.get("require"):
            scope["require"] = [["erp", "context"] if it == "erp" else [*it, "provider"] for it in scope["require"]]
    policy["cors"] = {"origins": list(origins)}
    policy["rules"][:0] = [
        {"name": "page", "match": {"path": "/", "methods": ["GET"]}, "require": []},
        {"name": "page-files", "match": {"prefix": "/demo", "methods": ["GET"]}, "require": []},
        {"name": "provider", "match": {"path": provider.PATH, "methods": ["POST"]}, "require": []},
        {"name": "jwks", "match": {"path": _JWKS_PATH}, "require": []},
        {
            "name": "context",
            "match": {"prefix": "/auth/context"},
            "require": [["login", "provider"]],
            "streams": "keep",
        },
    ]


def _rsa_key(file: str) -> dict[str, object]:
    return {"alg": "RS256", "private_key": {"file": file}}


def _find(text: str, pattern: str) -> re.Match[str]:
    found = list(re.finditer(pattern, text))
    if len(found) != 1:
        raise StackError(f"An example has changed: `{pattern}` matches {len(found)} times, where the demo expects one")
    return found[0]


def _replace(text: str, pattern: str, new: str) -> str:
    found = _find(text, pattern)
    return text[: found.start()] + new + text[found.end() :]
