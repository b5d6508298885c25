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
_JWT_METADATA = "envoy.filters.http.jwt_authn"
_MODULE_IDS = {"Hr": 2, "Sales": 5}


def wasm(name: str, file: Path, config: Json) -> Json:
    vm = {
        "vm_id": name,  # a VM of its own, so that no chain runs in another's heap
        "runtime": "envoy.wasm.runtime.v8",
        "code": {"local": {"filename": str(file)}},
        "environment_variables": {"host_env_keys": ["ERP_INTERNAL_SECRET", "ERP_SIGNING_KEY"]},
    }
    text = typed("google.protobuf.StringValue", value=json.dumps(config))
    return http_filter("erp_authz", "wasm.v3.Wasm", config={"name": name, "vm_config": vm, "configuration": text})


def floor(rig: Rig, name: str) -> Json:
    module = rig.folder / "floor.wasm"
    rig.supervisor.run(["wasm-as", Path(__file__).resolve().with_name("floor.wat"), "-o", module])
    return wasm(name, module, {})


def _rule(name: str, prefix: str, module: str = "Sales", permission: str = "sales:read") -> Json:
    return {
        "name": name,
        "match": {"prefix": prefix, "methods": ["GET", "POST"]},
        "module": module,
        "permissions": {"all": [permission]},
        "branch": "required",
    }


INVOICES = _rule("invoices", "/api/sales/invoices")
EVENTS = {**_rule("events", STREAM_PATH), "streams": "until_revoked"}
EXCHANGE = {"name": "exchange", "match": {"prefix": "/api/erp"}, "require": ["keycloak"], "grants": "token"}
COMPANIES = _rule("companies", "/api/companies")
PARAMS = {**INVOICES, "params": {"companyId": "company", "branchId": "branch", "userId": "user"}}
TEMPLATE = {
    **_rule("companies", "/api/companies/{companyId}/branches/{branchId}"),
    "path_params": {"companyId": "company", "branchId": "branch"},
}
# No user meets these rules' demands.
FORBIDDEN = [
    _rule("payroll", "/api/sales/payroll", module="Hr"),
    _rule("refunds", "/api/sales/refunds", permission="sales:refund"),
]


def _rules(count: int, matched: Sequence[Json]) -> list[Json]:
    """The rules that the requests match come last, after others that share their first segments."""
    others = range(count - len(matched) - len(FORBIDDEN))
    return [*FORBIDDEN, *(_rule(f"resource-{it}", f"/api/sales/resource-{it}") for it in others), *matched]


def policy(rig: Rig, grant: Grant | None, rules: int, matched: Sequence[Json] = (INVOICES,)) -> Json:
    entries: dict[Grant, Json] = {
        ERP: {"issuer": ERP_ISSUER, "keys": SHARED_KEY},
        CONTEXT: {
            "issuer": CONTEXT_ISSUER,
            "audiences": [CONTEXT_AUDIENCE],
            "jwks": {"cluster": "service", "uri": url(rig.service_port, "/jwks/context")},
        },
    }
    tokens = {"keycloak": rig.identity_entry} | ({grant.name: {"kind": grant.name, **entries[grant]}} if grant else {})
    return {
        "issuer_service": ISSUER_SERVICE,
        "tokens": tokens,
        "require": list(tokens),
        **({} if grant else {"grants": "directory"}),
        "rules": _rules(rules, matched),
    }


def jwt_authn(rig: Rig, grant: Grant | None, cache_size: int | None, for_rbac: bool) -> Json:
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
    providers = {"keycloak": {**first, "from_headers": [{"name": "Authorization", "value_prefix": "Bearer "}]}}
    if grant is ERP:
        key = jws.encode(rig.secret("ERP_SIGNING_KEY").encode())
        second = provider(ERP_ISSUER, [], json.dumps({"keys": [{"kty": "oct", "alg": "HS256", "k": key}]}), {})
        providers[ERP.name] = {**second, "from_headers": [{"name": ERP.header}]}
    elif grant is CONTEXT:
        claims = {"x-company-id": "companyId", "x-branch-id": "branchId"}
        second = provider(CONTEXT_ISSUER, [CONTEXT_AUDIENCE], rig.jwks["context"], claims)
        providers[CONTEXT.name] = {**second, "from_headers": [{"name": CONTEXT.header}]}
    if for_rbac:
        providers = {name: {**it, "payload_in_metadata": name} for name, it in providers.items()}
    each = [{"provider_name": name} for name in providers]
    rules = [{"match": {"prefix": "/"}, "requires": {"requires_all": {"requirements": each}} if grant else each[0]}]
    return http_filter("jwt_authn", "jwt_authn.v3.JwtAuthentication", providers=providers, rules=rules)


def rbac(grant: Grant | None, rules: int, in_full: bool) -> Json:
    """Our rules' modules and permissions. In full, it also demands a branch header, and one user in all the tokens.

    It cannot search the ERP token for that branch: its matchers see no object in a list, and its CEL has no loops.
    """

    def holds(token: str, claim: str, item: Json) -> Json:
        path = [{"key": token}, {"key": claim}]
        matcher = {"filter": _JWT_METADATA, "path": path, "value": {"list_match": {"one_of": item}}}
        return {"sourced_metadata": {"metadata_matcher": matcher}}

    def claim_of(token: str, claim: str) -> Json:
        expression: Json = {"ident_expr": {"name": "metadata"}}
        for field in ("filter_metadata", _JWT_METADATA, token, claim):
            expression = {"select_expr": {"operand": expression, "field": field}}
        return expression

    def of_rule(rule: Json) -> Json:
        methods = [{"header": {"name": ":method", "string_match": {"exact": it}}} for it in rule["match"]["methods"]]
        request = [{"url_path": {"path": {"prefix": rule["match"]["prefix"]}}}, {"or_rules": {"rules": methods}}]
        demands = [
            holds(
                grant.name if grant else "keycloak", "modules", {"double_match": {"exact": _MODULE_IDS[rule["module"]]}}
            ),
            *(holds("keycloak", "permissions", {"string_match": {"exact": it}}) for it in rule["permissions"]["all"]),
        ]
        condition: Json = {}
        if in_full:
            demands.append({"header": {"name": "x-branch-id", "present_match": True}})
        if in_full and grant:
            users = [claim_of("keycloak", "erp_id"), claim_of(grant.name, "sub")]
            condition = {"condition": {"call_expr": {"function": "_==_", "args": users}}}
        permissions, principals = [{"and_rules": {"rules": request}}], [{"and_ids": {"ids": demands}}]
        return {"permissions": permissions, "principals": principals, **condition}

    # It tries them in the order of their names, so the one that the requests match comes first.
    policies = {it["name"]: of_rule(it) for it in _rules(rules, [INVOICES])}
    return http_filter("rbac", "rbac.v3.RBAC", rules={"action": "ALLOW", "policies": policies})


def ext_authz(rig: Rig, grant: Grant | None) -> Json:
    """Envoy always sends the service `Authorization` too."""
    needed = [*([grant.header.lower()] if grant else []), "x-company-id", "x-branch-id"]
    return http_filter(
        "ext_authz",
        "ext_authz.v3.ExtAuthz",
        http_service={"server_uri": {"uri": url(rig.authz_port), "cluster": "authz", "timeout": "5s"}},
        allowed_headers={"patterns": [{"exact": name} for name in needed]},
    )
