"""Whether the time to import a directory, or to change a tenant, is linear in its users."""

import time
from statistics import median

import population
import rig
import stack
from plan import Plan
from report import Figure, Findings, Json, at_most

# Indexes grow a little faster than their rows. A quadratic import would give 10.
_LINEAR = 1.5


def _timed_put(servers: rig.Rig, issuer: rig.Issuer, tenant: Json) -> float:
    address = stack.url(issuer.internal, f"/admin/v1/tenants/{tenant['id']}")
    began = time.monotonic()
    reply = stack.call("PUT", address, servers.bearer("ERP_ADMIN_SECRET"), tenant)
    rig.ensure(reply.status == 200, f"a tenant's change got {reply.status}")
    return time.monotonic() - began


def _changes(users: int) -> tuple[float, float]:
    """Seconds for a tenant of this size to add a permission to every role, and to buy a module."""
    with rig.started() as servers:
        servers.import_users(population.colleagues(users))
        issuer = servers.start_issuer()
        tenant = {**population.directory(population.colleagues(1))["tenants"][0], "users": []}
        for role in tenant["roles"]:
            role["permissions"] = [*role["permissions"], "inventory:write"]
        roles = _timed_put(servers, issuer, tenant)
        tenant["licences"][0]["resources"].append({"id": "2"})
        return roles, _timed_put(servers, issuer, tenant)


def run(plan: Plan) -> Findings:
    few, many = plan.imports
    seconds: dict[int, list[float]] = {users: [] for users in plan.imports}
    with rig.started() as servers:
        files = {users: servers.write(f"{users}.json", population.directory(range(users))) for users in plan.imports}
        # The short import is the noisier, so it runs before and after the long one.
        for number, users in enumerate([few, few, many, few]):
            config = servers.issuer_config(stack.free_port(), stack.free_port(), servers.redis, f"{number}.db")
            began = time.monotonic()
            stack.import_directory(servers.supervisor, config, files[users])
            seconds[users].append(time.monotonic() - began)

    ratio = (median(seconds[many]) / many) / (median(seconds[few]) / few)
    small, large = few // 2, many // 2
    (small_roles, _), (large_roles, purchase) = _changes(small), _changes(large)
    role_ratio = (large_roles / large) / (small_roles / small)
    figures = [
        Figure(f"{many:,} users, seconds", median(seconds[many]), 1),
        Figure(f"Time for each user, {many:,} against {few:,}", ratio, 2, at_most(_LINEAR)),
        Figure(f"A tenant of {large:,} users buys a module, seconds", purchase, 2, at_most(1)),
        Figure(f"A role change's time for each user, {large:,} against {small:,}", role_ratio, 2, at_most(_LINEAR)),
    ]
    return Findings(figures, {"seconds": seconds})
