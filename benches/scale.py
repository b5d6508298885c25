"""What 1,000,000 users in a mesh cost Redis and the issuers. docs/performance.md has the method."""

import re
import time
from dataclasses import asdict

import callers
import machine
import records
import rig
from callers import ERP
from mesh import LOOKUPS_PER_EXCHANGE, LOOKUPS_PER_USER, STATUS, Mesh
from plan import SCALE_USERS, Plan
from report import MB, Figure, Findings, progress, under
from rig import Issuer, Redis, Rig, ensure
from stack import call, url

_ISSUERS = 4
# Enough that few exchange twice in a run, which would lengthen their records.
_EXCHANGING_USERS = 5_000
_TARGET_CORES = 0.5


def run(plan: Plan) -> Findings:
    users, exchanging = SCALE_USERS // plan.shrink, range(_EXCHANGING_USERS // plan.shrink)
    with rig.started() as servers:
        servers.import_users(exchanging)
        identities = callers.sign_in(servers, exchanging)
        # Nothing is pinned, so that the load can use every core.
        redis = servers.start_redis(())
        progress(f"loading {users:,} users' records")
        records.load(servers, redis, users)
        issuers = [servers.start_issuer(redis=redis) for _ in range(_ISSUERS)]
        records.check_format(servers, redis, callers.exchange(issuers[0], identities[:1], ERP)[0])
        _check_stranger(servers, issuers[0], users)

        mesh, processes = Mesh(servers, issuers, users, identities), [redis.process, *(it.process for it in issuers)]
        with mesh.polling():
            mesh.run(max(1, plan.scale_seconds // 6))
            records.cli(servers, redis, "CONFIG", "RESETSTAT")
            began, before = time.monotonic(), [machine.cpu_seconds(it) for it in processes]
            counts = mesh.run(plan.scale_seconds)
            redis_cpu, *issuer_cpu = (machine.cpu_seconds(it) - was for it, was in zip(processes, before, strict=True))
            seconds = time.monotonic() - began
        scripts, used = _info(servers, redis, "cmdstat_evalsha:calls="), _info(servers, redis, "used_memory:")
        resident = machine.resident_bytes(redis.process)

    due = counts.lookups / LOOKUPS_PER_EXCHANGE
    ensure(abs(counts.exchanges - due) <= _ISSUERS, f"there were {counts.exchanges} exchanges, and not {due:.0f}")
    # The time in which that many users would make these lookups and exchanges.
    real_seconds = counts.lookups / (SCALE_USERS * LOOKUPS_PER_USER)
    scaled = f"for {SCALE_USERS:,} users in a mesh, cores, scaled from the run"
    figures = [
        Figure(f"Redis {scaled}", redis_cpu / real_seconds, 3, under(_TARGET_CORES)),
        Figure(f"Issuers {scaled}", sum(issuer_cpu) / real_seconds, 2),
        Figure("Lookups a second", counts.lookups / seconds, 0),
        Figure("Exchanges a second", counts.exchanges / seconds, 0),
        Figure("Polls a second", counts.polls / seconds, 0),
        Figure("Share of those users' load that the run reached, %", 100 * real_seconds / seconds, 0),
        Figure("Redis during the run, cores", redis_cpu / seconds, 3),
        Figure("The four issuers during the run, cores", sum(issuer_cpu) / seconds, 3),
        Figure("Lookups for each script that Redis ran, of any kind", counts.lookups / scripts, 1),
        Figure("Redis's `used_memory`, MB", used / MB, 0),
        Figure("Redis's RSS, MB", resident / MB, 0),
    ]
    cpu = {"redis": redis_cpu, "issuers": issuer_cpu}
    return Findings(figures, {**asdict(counts), "users": users, "seconds": seconds, "cpu_seconds": cpu})


def _check_stranger(servers: Rig, issuer: Issuer, user: int) -> None:
    """The control: it is the loaded records that make the others' tokens current."""
    body = {"queries": [records.query(*records.digits(user))]}
    answer = call("POST", url(issuer.internal, STATUS), servers.bearer("ERP_INTERNAL_SECRET"), body).json()
    ensure(answer["answers"][0]["grant"] == "revoked", f"a user who has no record was answered with {answer}")


def _info(servers: Rig, redis: Redis, label: str) -> int:
    (number,) = re.findall(rf"^{label}(\d+)", records.cli(servers, redis, "INFO", "all"), re.MULTILINE)
    return int(number)
