"""The filter chains that are compared, and the targets between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import filters
import stack
from callers import CONTEXT, ERP, Grant
from plan import BRANCHES, MANY_BRANCHES, MANY_RULES, MANY_USERS, RULES, USERS, Plan
from report import Json, median_interval, table, verdict
from rig import Rig, ensure


@dataclass(frozen=True)
class Chain:
    name: str
    group: str
    title: str
    ours: bool = False
    jwt_authn: bool = False
    ext_authz: bool = False
    grant: Grant = ERP
    warm: bool = True
    users: int = USERS  # while warm
    rules: int = RULES
    branches: int = BRANCHES  # that each user holds
    narrowed: bool = False  # to one branch, in a token as long as before
    build: Path | None = None  # in place of dist/erp_authz.wasm

    def filters(self, rig: Rig) -> list[Json]:
        if self.ours:
            policy = filters.policy(rig, self.grant, self.rules)
            return [filters.wasm(self.name, self.build or stack.filter_wasm(), policy)]
        # Its cache evicts before it is quite full.
        jwt = [filters.jwt_authn(rig, self.grant, 2 * self.users if self.warm else None)] if self.jwt_authn else []
        return jwt + ([filters.ext_authz(rig, self.grant)] if self.ext_authz else [])


@dataclass(frozen=True)
class Ratio:
    title: str
    chain: str
    base: str
    target: float | None


_ERP, _CONTEXT, _NEW = "Warm, ERP token", "Warm, context token", "Every token new"
_LONG = "Warm, long ERP token"
_JWT, _BOTH = "cached jwt_authn", "cached jwt_authn + ext_authz"

CHAINS = [
    Chain("none", "Baseline", "no filter"),
    Chain("jwt", _ERP, _JWT, jwt_authn=True),
    Chain("warm", _ERP, "erp-authz", ours=True),
    Chain("jwt-authz", _ERP, _BOTH, jwt_authn=True, ext_authz=True),
    Chain("rules", _ERP, f"erp-authz, {MANY_RULES:,} rules", ours=True, rules=MANY_RULES),
    Chain("users", _ERP, f"erp-authz, {MANY_USERS:,} users", ours=True, users=MANY_USERS),
    Chain("branch", _LONG, "erp-authz, 1 branch", ours=True, branches=MANY_BRANCHES, narrowed=True),
    Chain("branches", _LONG, f"erp-authz, {MANY_BRANCHES} branches", ours=True, branches=MANY_BRANCHES),
    Chain("context-jwt", _CONTEXT, _JWT, jwt_authn=True, grant=CONTEXT),
    Chain("context", _CONTEXT, "erp-authz", ours=True, grant=CONTEXT),
    Chain("context-jwt-authz", _CONTEXT, _BOTH, jwt_authn=True, ext_authz=True, grant=CONTEXT),
    Chain("new", _NEW, "erp-authz", ours=True, warm=False),
    Chain("new-jwt-authz", _NEW, "uncached jwt_authn + ext_authz", jwt_authn=True, ext_authz=True, warm=False),
]

RATIOS = [
    Ratio(f"{_ERP}, against {_JWT}", "warm", "jwt", 1.2),
    Ratio(f"{_ERP}, against {_BOTH}", "warm", "jwt-authz", 0.7),
    Ratio(f"{_CONTEXT}, against {_JWT}", "context", "context-jwt", 1.2),
    Ratio(f"{_CONTEXT}, against {_BOTH}", "context", "context-jwt-authz", 0.7),
    Ratio(f"{_NEW}, against uncached jwt_authn + ext_authz", "new", "new-jwt-authz", 1.15),
    Ratio(f"{MANY_USERS:,} active users against {USERS:,}", "users", "warm", 1.15),
    Ratio(f"{MANY_RULES:,} rules against {RULES}", "rules", "warm", 1.15),
    Ratio(f"{MANY_BRANCHES} branches against 1, in tokens of one length", "branches", "branch", 1.15),
]


def choose(plan: Plan) -> tuple[list[Chain], list[Ratio]]:
    """The plan's chains, each of ours followed by its twin for every other build."""
    chains, ratios = [], list(RATIOS)
    for chain in CHAINS:
        if plan.chains and chain.name not in plan.chains:
            continue
        chains.append(chain)
        for number, build in enumerate(plan.other_builds if chain.ours else ()):
            ensure(build.is_file(), f"{build} is missing")
            twin = replace(
                chain, name=f"{chain.name}-{number}", title=f"{chain.title} ({build})", build=build.resolve()
            )
            chains.append(twin)
            ratios.append(Ratio(f"{chain.group}: {twin.title}, against this build", twin.name, chain.name, None))
    names = {chain.name for chain in chains}
    return chains, [ratio for ratio in ratios if {ratio.chain, ratio.base} <= names]


def ratio_table(heading: str, measured: Mapping[Ratio, Sequence[float]]) -> str:
    def row(ratio: Ratio, values: Sequence[float]) -> list[str]:
        value, (low, high) = median(values), median_interval(values)
        judged = [f"at most {ratio.target}", verdict(value <= ratio.target)] if ratio.target else ["", ""]
        return [ratio.title, f"{value:.3f}", f"{low:.3f} to {high:.3f}", *judged]

    return table([heading, "Ratio", "95% interval", "Target", "Result"], [row(*it) for it in measured.items()])
