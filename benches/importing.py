"""Whether the time to import a directory is linear in its users."""

import time
from statistics import median

import population
import rig
import stack
from plan import Plan
from report import Findings, table, verdict

_REPEATS = 3
# Indexes grow a little faster than their rows. A quadratic import would give 10.
_LINEAR = 1.5


def run(plan: Plan) -> Findings:
    seconds: dict[int, list[float]] = {users: [] for users in plan.imports}
    with rig.started() as servers:
        files = {users: servers.write(f"{users}.json", population.directory(range(users))) for users in plan.imports}
        for repeat in range(_REPEATS):
            for users, file in files.items():
                config = servers.issuer_config(stack.free_port(), stack.free_port(), f"{users}-{repeat}.db")
                began = time.monotonic()
                stack.import_directory(servers.supervisor, config, file)
                seconds[users].append(time.monotonic() - began)

    few, many = plan.imports
    ratio = (median(seconds[many]) / many) / (median(seconds[few]) / few)
    rows = [[f"{users:,} users", f"{median(taken):.2f} s", "", ""] for users, taken in seconds.items()]
    target = [f"linear: at most {_LINEAR}", verdict(ratio <= _LINEAR)]
    rows.append([f"Time for each user, {many:,} against {few:,}", f"{ratio:.2f}", *target])
    return Findings([table(["Directory import", "Figure", "Target", "Result"], rows)], {"seconds": seconds})
