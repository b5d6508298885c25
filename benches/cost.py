"""What each chain costs Envoy, background work included."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from statistics import median

import arena
import sampling
import wrk
from callers import ERP
from chains import Chain, Ratio, choose, ratio_table
from plan import Plan
from report import Findings, progress, table
from sampling import Sample

Samples = dict[str, list[Sample]]


def run(plan: Plan) -> Findings:
    chains, ratios = choose(plan)
    with arena.started(chains, plan) as at:
        players = {}
        for chain in chains:
            tape = wrk.record(at.servers.folder / f"{chain.name}.tape", (it.request() for it in at.people[chain]))
            players[chain] = wrk.Player(at.servers, chain.name, at.ports[chain], tape)

        samples: Samples = {chain.name: [] for chain in chains}
        for number in range(plan.rounds):
            progress(f"round {number + 1} of {plan.rounds}")
            # Back and forth, so that a drift in the machine's speed favours no chain.
            for chain in chains[::-1] if number % 2 else chains:
                samples[chain.name].append(sampling.take(at.envoy, chain, players[chain], plan))

    sizes = {"identity": len(at.people[chains[0]][0].identity.token)}
    for chain in chains:
        held = "narrowed to 1 branch" if chain.narrowed else f"{chain.branches} branches"
        sizes[f"erp, {held}" if chain.grant is ERP else chain.grant.name] = len(at.people[chain][0].token)
    tables = [
        _ratio_table(chains, ratios, samples),
        _chain_table(chains, samples),
        table(["Token", "Bytes"], [[name, f"{size:,}"] for name, size in sizes.items()]),
    ]
    raw = {"token_bytes": sizes, "samples": {name: [asdict(it) for it in taken] for name, taken in samples.items()}}
    faults = [
        f"by its counters, {chain.name} was not {'warm' if chain.warm else 'cold'} in over a quarter of the rounds"
        for chain in chains
        if 4 * sum(not sampling.is_as_named(chain, it) for it in samples[chain.name]) > plan.rounds
    ]
    return Findings(tables if ratios else tables[1:], raw, faults)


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


def _ratio_table(chains: Sequence[Chain], ratios: Sequence[Ratio], samples: Samples) -> str:
    costs = {
        chain.name: [it.cpu_us if sampling.is_as_named(chain, it) else None for it in samples[chain.name]]
        for chain in chains
    }

    def rounds(ratio: Ratio) -> list[float]:
        # Within a round the two ran side by side, so a drift in the machine's speed cancels.
        pairs = zip(costs[ratio.chain], costs[ratio.base], strict=True)
        # A round that did not measure what it should counts as the worst, so it can never flatter us.
        return [it / base if it and base else math.inf for it, base in pairs]

    return ratio_table("CPU per request", {ratio: rounds(ratio) for ratio in ratios})
