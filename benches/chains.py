"""The filter chains that are compared, and the targets between them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import filters
import stack
from callers import CONTEXT, ERP, PATH, PATH_WITH_IDS, Grant
from plan import BRANCHES, MANY_BRANCHES, MANY_RULES, MANY_USERS, MOST_BRANCHES, RULES, USERS, USERS_WITH_MOST, Plan
from report import Json
from rig import Rig, ensure

# More than the filter's caches hold, so that a pair of tokens is evicted before it comes round again.
_NEW_USERS = 25_000
# How much dearer than another build this one may be.
_BUILD_TARGET = 1.02


@dataclass(frozen=True)
class Chain:
    name: str
    ours: bool = False
    jwt_authn: bool = False
    rbac: Literal["full", "lean"] | None = None
    ext_authz: bool = False
    floor: bool = False
    grant: Grant | None = ERP  # None: one token, and for us the grant from the directory
    warm: bool = True
    users: int = USERS
    rules: int = RULES
    branches: int = BRANCHES  # that each user holds
    narrowed: bool = False  # to one branch, in a token as long as before
    path: str = PATH
    template: bool = False  # The rule binds the ids in the path.
    params: bool = False  # The rule checks three ids wherever they are.
    json_kb: int = 0  # of a POST, in place of a GET
    build: Path | None = None  # in place of dist/erp_authz.wasm

    def filters(self, rig: Rig) -> list[Json]:
        if self.ours:
            plain = filters.COMPANIES if self.path == PATH_WITH_IDS else filters.INVOICES
            plain = filters.PARAMS if self.params else plain
            policy = filters.policy(rig, self.grant, self.rules, [filters.TEMPLATE if self.template else plain])
            return [filters.wasm(self.name, self.build or stack.filter_wasm(), policy)]
        used = [filters.floor(rig, self.name)] if self.floor else []
        if self.jwt_authn:
            # Its cache evicts before it is quite full.
            used.append(filters.jwt_authn(rig, self.grant, 2 * self.users if self.warm else None, bool(self.rbac)))
        if self.rbac:
            used.append(filters.rbac(self.grant, self.rules, self.rbac == "full"))
        return used + ([filters.ext_authz(rig, self.grant)] if self.ext_authz else [])


@dataclass(frozen=True)
class Ratio:
    title: str
    chain: str
    base: str
    target: float | None
    share: float  # of the plan's slices: a ratio that is far from its target needs fewer


JWT, JWT_AND_RBAC, JWT_AND_AUTHZ = "jwt_authn", "jwt_authn + rbac", "jwt_authn + ext_authz"
LEAN_RBAC, FLOOR = f"{JWT_AND_RBAC} on a module and a permission alone", "the floor of a Wasm filter"

CHAINS = [
    Chain("jwt", jwt_authn=True),
    Chain("floor", floor=True),
    Chain("jwt-rbac", jwt_authn=True, rbac="full"),
    Chain("jwt-lean-rbac", jwt_authn=True, rbac="lean"),
    Chain("warm", ours=True),
    Chain("jwt-authz", jwt_authn=True, ext_authz=True),
    Chain("context-jwt", jwt_authn=True, grant=CONTEXT),
    Chain("context", ours=True, grant=CONTEXT),
    Chain("context-jwt-authz", jwt_authn=True, ext_authz=True, grant=CONTEXT),
    Chain("new", ours=True, warm=False, users=_NEW_USERS),
    Chain("new-jwt-authz", jwt_authn=True, ext_authz=True, warm=False, users=_NEW_USERS),
    Chain("plain", ours=True, path=PATH_WITH_IDS),
    Chain("template", ours=True, path=PATH_WITH_IDS, template=True),
    Chain("params", ours=True, params=True),
    Chain("unread", ours=True, json_kb=8),
    Chain("json", ours=True, json_kb=8, params=True),
    Chain("users", ours=True, users=MANY_USERS),
    Chain("rules", ours=True, rules=MANY_RULES),
    Chain("branch", ours=True, branches=MANY_BRANCHES, narrowed=True),
    Chain("branches", ours=True, branches=MANY_BRANCHES),
    Chain("one", ours=True, grant=None),
    Chain("one-jwt-rbac", jwt_authn=True, rbac="full", grant=None),
    Chain("one-branch", ours=True, grant=None, users=USERS_WITH_MOST, branches=1),
    Chain("one-branches", ours=True, grant=None, users=USERS_WITH_MOST, branches=MOST_BRANCHES),
]

RATIOS = [
    Ratio(f"Warm, ERP token, against {JWT_AND_RBAC}", "warm", "jwt-rbac", 1.0, 1),
    Ratio(f"Warm, ERP token, against {LEAN_RBAC}", "warm", "jwt-lean-rbac", 1.0, 1),
    Ratio(f"Warm, ERP token, against {FLOOR}", "warm", "floor", None, 0.5),
    Ratio(f"Warm, ERP token, against {JWT}", "warm", "jwt", 1.22, 0.5),
    Ratio(f"Warm, ERP token, against {JWT_AND_AUTHZ}", "warm", "jwt-authz", 0.7, 0.5),
    Ratio(f"Warm, context token, against {JWT}", "context", "context-jwt", 1.22, 0.5),
    Ratio(f"Warm, context token, against {JWT_AND_AUTHZ}", "context", "context-jwt-authz", 0.7, 0.5),
    Ratio("Every token new, against uncached jwt_authn + ext_authz", "new", "new-jwt-authz", 1.15, 0.2),
    Ratio("A template rule with two bound ids, against a plain rule", "template", "plain", 1.05, 1),
    Ratio("A GET with a query under `params`, against a plain rule", "params", "warm", 1.05, 1),
    Ratio("8 KB of JSON under `params`, against a plain rule", "json", "unread", None, 0.2),
    Ratio(f"{MANY_USERS:,} active users against {USERS:,}", "users", "warm", 1.15, 0.2),
    Ratio(f"{MANY_RULES:,} rules against {RULES}", "rules", "warm", 1.15, 0.2),
    Ratio(f"{MANY_BRANCHES} branches against 1, in tokens of one length", "branches", "branch", 1.15, 0.2),
]

ONE_TOKEN_RATIOS = [
    Ratio("Warm, under load, against two tokens", "one", "warm", 0.95, 1),
    Ratio(f"Warm, under load, against {JWT_AND_RBAC} with one token", "one", "one-jwt-rbac", 1.0, 1),
    Ratio(f"{MOST_BRANCHES:,} branches against 1", "one-branches", "one-branch", 1.05, 1),
]


def choose(plan: Plan) -> tuple[dict[str, Chain], list[Ratio]]:
    """The plan's ratios and their chains by name. Each of our chains gets a twin for every other build.

    The chains with one token have a part of their own, and are chosen only by name.
    """
    chains = {it.name: it for it in CHAINS if (it.name in plan.chains if plan.chains else it.grant)}
    ratios = [it for it in (*RATIOS, *ONE_TOKEN_RATIOS) if {it.chain, it.base} <= chains.keys()]
    for chain in [it for it in chains.values() if it.ours]:
        for number, build in enumerate(plan.other_builds):
            ensure(build.is_file(), f"{build} is missing")
            twin = replace(chain, name=f"{chain.name}-{number}", build=build.resolve())
            chains[twin.name] = twin
            share = 1 if chain.warm else 0.2
            title = f"{chain.name}: this build, against {build}"
            ratios.append(Ratio(title, chain.name, twin.name, _BUILD_TARGET, share))
    ensure(ratios, "no ratio has both of its chains among those chosen")
    compared = {name for it in ratios for name in (it.chain, it.base)}
    return {name: it for name, it in chains.items() if name in compared}, ratios
