"""Measures the filter and the issuer against their targets. docs/performance.md has the method."""

import argparse
import json
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median

sys.path.append(str(Path(__file__).resolve().parent.parent / "scripts"))

import capacity
import chart
import cost
import importing
import machine
import memory
import revocation
import size
import slices
import stack
from chains import CHAINS
from plan import FULL, QUICK, Plan
from report import Findings, Json, progress, table

SECTIONS: dict[str, Callable[[Plan], Findings]] = {
    "cost": cost.run,
    "slices": slices.run,
    "revocation": revocation.run,
    "memory": memory.run,
    "issuer": capacity.run,
    "import": importing.run,
    "size": size.run,
}


def parse_arguments() -> tuple[Plan, list[str]]:
    parser = argparse.ArgumentParser(prog="python3 benches", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="short runs, for rough figures")
    add("--only", action="append", choices=SECTIONS, help="run this section; repeatable")
    add("--chain", action="append", choices=[it.name for it in CHAINS], help="measure this chain's cost; repeatable")
    add("--wasm", action="append", type=Path, metavar="FILE", help="compare another build's cost; repeatable")
    add("--rounds", type=int, metavar="N", help=f"rounds of the cost section (default: {FULL.rounds})")
    given = parser.parse_args()

    plan = replace(
        QUICK if given.quick else FULL, chains=tuple(given.chain or ()), other_builds=tuple(given.wasm or ())
    )
    if given.rounds is not None:
        if given.rounds < 1:
            parser.error("--rounds is at least 1")
        # With more rounds the pairs come round again, so there must be more than the caches hold.
        plan = replace(plan, rounds=given.rounds, new_pairs=FULL.new_pairs)
    return plan, given.only or (["cost", "slices"] if given.chain or given.wasm else list(SECTIONS))


def describe_setup() -> dict[str, str]:
    def version(program: str | Path) -> str:
        printed = subprocess.run([program, "--version"], capture_output=True, encoding="utf-8").stdout
        found = re.search(r"\d+\.\d+\.\d+", printed)
        return found[0] if found else "unknown"

    programs: dict[str, str | Path] = {"Envoy": stack.envoy_binary(), "Redis": "redis-server", "wrk": "wrk"}
    return {
        "Machine": machine.describe(),
        "Software": ", ".join(f"{name} {version(program)}" for name, program in programs.items()),
    }


def main() -> int:
    plan, sections = parse_arguments()
    machine.prepare()
    setup = describe_setup()
    print(table(["Setup", ""], list(setup.items())), end="\n\n", flush=True)

    saved = stack.ROOT / "dist" / time.strftime("bench-%Y%m%d-%H%M%S.json")
    saved.parent.mkdir(exist_ok=True)
    results: Json = {"setup": setup, "plan": asdict(plan)}
    faults = []
    for name in sections:
        progress(name)
        began = time.monotonic()
        findings = SECTIONS[name](plan)
        print(*findings.tables, sep="\n\n", end="\n\n", flush=True)
        faults += findings.faults
        results[name] = {**findings.raw, "faults": findings.faults, "took_seconds": time.monotonic() - began}
        saved.write_text(json.dumps(results, indent=1, default=str) + "\n")
    progress(f"raw results are in {saved}")

    if plan == FULL and sections == list(SECTIONS):
        medians = {name: median(it["cpu_us"] for it in taken) for name, taken in results["cost"]["samples"].items()}
        (stack.ROOT / "docs/performance.svg").write_text(chart.draw(medians), encoding="utf-8")
    for fault in faults:
        progress(f"INVALID: {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (stack.StackError, OSError) as error:
        sys.exit(f"bench: {error}")
