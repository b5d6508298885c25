"""Our filter and its peers, each configured for the same requests."""

import json
from collections.abc import Sequence
from pathlib import Path

import jws
import population
from bootstrap import http_filter, typed
from callers import CONTEXT, ERP, STREAM_PATH, Grant
from report import Json
from rig import CONTEXT_AUDIENCE, CONTEXT_ISSUER, ERP_ISSUER, Rig
from stack import url

ISSUER_SERVICE = {"cluster": "erp-issuer", "secret": {"env": "ERP_INTERNAL_SECRET"}}
SHARED_KEY = [{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]


def wasm(name: str, file: Path, config: Json) -> Json:
    vm = {
        "vm_id": name,  # a VM of its own, so that no chain runs in another's heap
        "runtime": "envoy.wasm.runtime.v8",
        "code": {"local": {"filename": str(file)}},
        "environment_variables": {"host_env_keys": ["ERP_INTERNAL_SECRET", "ERP_SIGNING_KEY"]},
    }
    text = typed("google.protobuf.StringValue", value=json.dumps(config))
    return http_filter("erp_authz", "wasm.v3.Wasm", config={"name": name, "vm_config": vm, "configuration": text})


def _rule(name: str, prefix: str) -> Json:
    return {
        "name": name,
        "match": {"prefix": prefix, "methods": ["GET", "POST"]},
        "module": "Sales",
        "permissions": {"all": ["sales:read"]},
        "branch": "required",
    }


INVOICES = _rule("invoices", "/api/sales/invoices")
EVENTS = {**_rule("events", STREAM_PATH), "streams": "until_revoked"}
COMPANIES = _rule("companies", "/api/companies")
PARAMS = {**INVOICES, "params": {"companyId": "company", "branchId": "branch", "userId": "user"}}
TEMPLATE = {
    **_rule("companies", "/api/companies/{companyId}/branches/{branchId}"),
    "path_params": {"companyId": "company", "branchId": "branch"},
}


def policy(rig: Rig, grant: Grant, rules: int, matched: Sequence[Json] = (INVOICES,)) -> Json:
    """The rules that the requests match come last, after others that share their first segments."""
    entries: dict[Grant, Json] = {
        ERP: {"issuer": ERP_ISSUER, "keys": SHARED_KEY},
        CONTEXT: {
            "issuer": CONTEXT_ISSUER,
            "audiences": [CONTEXT_AUDIENCE],
            "jwks": {"cluster": "service", "uri": url(rig.service_port, "/jwks/context")},
        },
    }
    others = [_rule(f"resource-{it}", f"/api/sales/resource-{it}") for it in range(rules - len(matched))]
    return {
        "issuer_service": ISSUER_SERVICE,
        "tokens": {"keycloak": rig.identity_entry, grant.name: {"kind": grant.name, **entries[grant]}},
        "require": ["keycloak", grant.name],
        "rules": [*others, *matched],
    }


def jwt_authn(rig: Rig, grant: Grant, cache_size: int | None) -> Json:
    def provider(issuer: str, audiences: list[str], jwks: str, claims: dict[str, str]) -> Json:
        return {
            "issuer": issuer,
            "audiences": audiences,
            "local_jwks": {"inline_string": jwks},
            "forward": True,
            "claim_to_headers": [{"header_name": header, "claim_name": claim} for header, claim in claims.items()],
            **({"jwt_cache_config": {"jwt_cache_size": cache_size}} if cache_size else {}),
        }

    # It cannot write a list as we do, only as base64 of JSON, which would slow it and flatter us.
    claims = {"x-user-id": "erp_id", "x-tenant-id": "subdomain_id", "x-user-email": "email"}
    first = provider(population.IDENTITY_ISSUER, [population.IDENTITY_AUDIENCE], rig.jwks["identity"], claims)
    if grant is ERP:
        key = jws.encode(rig.secret("ERP_SIGNING_KEY").encode())
        second = provider(ERP_ISSUER, [], json.dumps({"keys": [{"kty": "oct", "alg": "HS256", "k": key}]}), {})
    else:
        claims = {"x-company-id": "companyId", "x-branch-id": "branchId"}
        second = provider(CONTEXT_ISSUER, [CONTEXT_AUDIENCE], rig.jwks["context"], claims)
    providers = {
        "keycloak": {**first, "from_headers": [{"name": "Authorization", "value_prefix": "Bearer "}]},
        grant.name: {**second, "from_headers": [{"name": grant.header}]},
    }
    both = {"requires_all": {"requirements": [{"provider_name": name} for name in providers]}}
    rules = [{"match": {"prefix": "/"}, "requires": both}]
    return http_filter("jwt_authn", "jwt_authn.v3.JwtAuthentication", providers=providers, rules=rules)


def ext_authz(rig: Rig, grant: Grant) -> Json:
    """Envoy always sends the service `Authorization` too."""
    needed = [grant.header.lower(), "x-company-id", "x-branch-id"]
    return http_filter(
        "ext_authz",
        "ext_authz.v3.ExtAuthz",
        http_service={"server_uri": {"uri": url(rig.authz_port), "cluster": "authz", "timeout": "5s"}},
        allowed_headers={"patterns": [{"exact": name} for name in needed]},
    )
