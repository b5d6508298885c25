"""What each chain costs Envoy: one process, one worker, a listener for each chain."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import median

import bootstrap
import callers
import machine
import population
import rig
import sampling
import wrk
from callers import ERP, Caller
from chains import Chain, Ratio, choose
from plan import Plan
from report import Findings, median_interval, progress, table, verdict
from sampling import Sample
from stack import free_port

Samples = dict[str, list[Sample]]


def run(plan: Plan) -> Findings:
    chains, ratios = choose(plan)
    users = {chain: chain.users if chain.warm else plan.new_pairs for chain in chains}
    with rig.started() as servers:
        people = _enrol(servers, users)
        issuer = servers.start_issuer(machine.other_cores())
        ports = {chain: free_port() for chain in chains}
        routes = [bootstrap.forward("service")]
        listeners = [bootstrap.listener(it.name, ports[it], routes, it.filters(servers)) for it in chains]
        envoy = servers.start_envoy(listeners, [issuer.internal], machine.own_core())

        players = {}
        for chain in chains:
            tape = servers.folder / f"{chain.grant.name}-{users[chain]}-{chain.branches}-{chain.narrowed}.tape"
            if not tape.exists():
                wrk.record(tape, (wrk.request("GET", callers.PATH, it.headers()) for it in people[chain]))
            players[chain] = wrk.Player(servers, chain.name, ports[chain], tape)
            sampling.check(chain, ports[chain], people[chain][0])

        samples: Samples = {chain.name: [] for chain in chains}
        for number in range(plan.rounds):
            progress(f"round {number + 1} of {plan.rounds}")
            # Back and forth, so that a drift in the machine's speed favours no chain.
            for chain in chains[::-1] if number % 2 else chains:
                samples[chain.name].append(sampling.take(envoy, chain, players[chain], plan))

    unsound = [it for it in chains if not all(sampling.is_as_named(it, sample) for sample in samples[it.name])]
    sizes = {"identity": len(people[chains[0]][0].identity.token)}
    for chain in chains:
        held = "narrowed to 1 branch" if chain.narrowed else f"{chain.branches} branches"
        sizes[f"erp, {held}" if chain.grant is ERP else chain.grant.name] = len(people[chain][0].token)
    tables = [
        _ratio_table(ratios, samples, {chain.name for chain in unsound}),
        _chain_table(chains, samples),
        table(["Token", "Bytes"], [[name, f"{size:,}"] for name, size in sizes.items()]),
    ]
    raw = {"token_bytes": sizes, "samples": {name: [asdict(it) for it in taken] for name, taken in samples.items()}}
    faults = [f"by its counters, {it.name} was not {'warm' if it.warm else 'cold'} in every round" for it in unsound]
    return Findings(tables if ratios else tables[1:], raw, faults)


def _enrol(servers: rig.Rig, users: dict[Chain, int]) -> dict[Chain, list[Caller]]:
    """Chains share their callers where they can: a second exchange would supersede the first."""
    # In rising order, so that the largest count is the one that stays.
    rising = sorted(users, key=users.__getitem__)
    groups = {it.branches: population.people(users[it], it.branches) for it in rising}
    needed = {(it.grant, it.branches): users[it] for it in rising}
    progress(f"signing in {sum(map(len, groups.values())):,} users")
    servers.import_users(*groups.values())
    identities = {branches: callers.sign_in(servers, group) for branches, group in groups.items()}
    issuer = servers.start_issuer()
    people = {
        (grant, branches): callers.exchange(issuer, identities[branches][:count], grant)
        for (grant, branches), count in needed.items()
    }
    issuer.process.stop()
    return {
        chain: [
            callers.narrow(servers, it) if chain.narrowed else it for it in people[chain.grant, chain.branches][:count]
        ]
        for chain, count in users.items()
    }


def _chain_table(chains: Sequence[Chain], samples: Samples) -> str:
    def row(chain: Chain) -> list[str]:
        taken = samples[chain.name]
        requests = sum(it.requests for it in taken)
        return [
            chain.group,
            chain.title,
            f"{median(it.cpu_us for it in taken):.1f}",
            f"{median(it.rate for it in taken):,.0f}",
            f"{median(it.p50_ms for it in taken):.1f}",
            f"{median(it.p99_ms for it in taken):.1f}",
            f"{median(it.busy for it in taken):.0%}",
            f"{sum(it.signature_checks for it in taken) / requests:.3f}",
            f"{sum(it.lookups for it in taken) / requests:.3f}",
        ]

    header = ["Case", "Chain", "CPU µs", "Requests/s", "p50 ms", "p99 ms", "Core busy", "Signatures", "Lookups"]
    return table(header, [row(chain) for chain in chains])


def _ratio_table(ratios: Sequence[Ratio], samples: Samples, unsound: set[str]) -> str:
    def row(ratio: Ratio) -> list[str]:
        above, below = ([it.cpu_us for it in samples[name]] for name in (ratio.chain, ratio.base))
        # Within a round the two ran side by side, so a drift in the machine's speed cancels.
        rounds = [it / base for it, base in zip(above, below, strict=True)]
        value, (low, high) = median(rounds), median_interval(rounds)
        target, result = "", ""
        if ratio.target:
            target, result = f"at most {ratio.target}", verdict(value <= ratio.target)
        # Caches that cannot keep a chain warm do miss its target. Any other doubt leaves no result.
        if ratio.base in unsound or (ratio.chain in unsound and result != verdict(False)):
            result = "INVALID"
        return [ratio.title, f"{value:.3f}", f"{low:.2f} to {high:.2f}", target, result]

    return table(["CPU per request", "Ratio", "95% interval", "Target", "Result"], [row(ratio) for ratio in ratios])
