"""Turns the local-login example's two files into the demo's, so that there is no second copy to go stale.

The demo differs in signing logins with RS256, in serving a page, in taking context tokens
and a provider's tokens too, and in having some rules that need no ERP token.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import admin
import provider
from stack import ROOT, StackError, Supervisor, binary, url

FOLDER = ROOT / "envoy/examples/local-login"
SAMPLE = ROOT / "envoy/examples/directory.yaml"
LOGIN_KEY, CONTEXT_KEY = "login.pem", "context.pem"

_CONTEXT_ISSUER, _CONTEXT_AUDIENCE = "https://erp.example.com/context", "erp-services"
_JWKS_PATH = "/.well-known/jwks.json"


def directory() -> str:
    """The sample, with the provider's user in both tenants. That needs `id_scope: tenant`, which no example sets."""
    text = SAMPLE.read_text(encoding="utf-8")
    for before, role, branches in ((1, "clerk", (1, 2)), (4, "owner", (4,))):
        held = [f"b0000000-0000-4000-8000-{it:012}" for it in branches]
        user = json.dumps({"id": provider.USER, "roles": [role], "branches": held})
        text = _replace(text, rf"(?=- id: a0000000-0000-4000-8000-{before:012})", f"- {user}\n      ")
    return text


def issuer_config(origins: Sequence[str]) -> str:
    text = (FOLDER / "issuer.yaml").read_text(encoding="utf-8")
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


def filter_config(supervisor: Supervisor, service: int, origins: Sequence[str]) -> str:
    """The policy comes through `render`, since the standard library reads no YAML."""
    [entry] = json.loads(supervisor.run([binary("erp-authz"), "render", "http-filter", "--json", FOLDER]))
    policy = json.loads(entry["typed_config"]["config"]["configuration"]["value"])
    _adapt_policy(policy, origins)
    return json.dumps({"deploy": {"service": url(service)}, **policy}, indent=2)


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
    identity = [["login", "provider"]]
    one_token = {"require": identity, "grants": "directory"}
    policy["rules"][:0] = [
        {"name": "page", "match": {"path": "/", "methods": ["GET"]}, "require": []},
        {"name": "page-files", "match": {"prefix": "/demo", "methods": ["GET"]}, "require": []},
        {"name": "provider", "match": {"path": provider.PATH, "methods": ["POST"]}, "require": []},
        {"name": "jwks", "match": {"path": _JWKS_PATH}, "require": []},
        {"name": "context", "match": {"prefix": "/auth/context"}, "require": identity, "streams": "keep"},
        {"name": "menu", "match": {"path": "/auth/grants"}, "require": identity, "streams": "keep"},
        {"name": "one-token-sales", "match": {"prefix": "/api/one-token/sales"}, "module": "Sales", **one_token},
        {"name": "one-token-hr", "match": {"prefix": "/api/one-token/hr"}, "module": "Hr", **one_token},
        # Its own change must not cut it off.
        {"name": "hr-licence", "match": {"path": admin.PATH}, "streams": "keep", **one_token},
    ]


def _rsa_key(file: str) -> dict[str, object]:
    return {"alg": "RS256", "private_key": {"file": file}}


def _replace(text: str, pattern: str, new: str) -> str:
    text, count = re.subn(pattern, lambda _: new, text)
    if count != 1:
        raise StackError(f"An example has changed: `{pattern}` matches {count} times, where the demo expects one")
    return text
