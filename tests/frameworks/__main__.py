"""Checks that no framework behind the filter binds an id or a method that the filter did not check."""

import argparse
import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import deployment
from spellings import MINE, THEIRS, Speller, ordinary, swept
from stack import StackError
from wire import Request

HANDLED = 204
# Of the generated requests, the share in which each service must bind one of the caller's ids.
LEAST_BOUND = 0.04


@dataclass(frozen=True)
class Report:
    method: str
    ids: list[tuple[str, object]]
    read_object: bool


def values(bound: object) -> Iterator[object]:
    """The items of a list, which PHP and multer may give as an object with numbered or empty keys. Null is no value."""
    if isinstance(bound, dict) and bound and all(it.isdigit() or not it for it in bound):
        bound = list(bound.values())
    if isinstance(bound, list):
        for item in bound:
            yield from values(item)
    elif bound is not None:
        yield bound


def reports(log: str) -> Iterator[tuple[int, Report]]:
    for line in log.split("\n")[:-1]:
        if line.startswith('{"case"') and (said := json.loads(line)).get("case"):
            ids = [(name, it) for name, bound in said["ids"] for it in values(bound)]
            yield int(said["case"]), Report(said["method"], ids, said["json"])


def fault(request: Request, status: int, report: Report) -> str | None:
    """A service may also act on the start of a request that the filter then cuts off, so those count too."""
    if report.method == "DELETE":
        return "took the method for DELETE"
    for name, value in report.ids:
        if value != MINE[name] and (status == HANDLED or value == THEIRS[name]):
            return f"bound {name} to {value!r}"
    if request.target.startswith("/filled") and report.read_object and "userId" not in dict(report.ids):
        return "found no userId filled in"
    return None


def check(running: deployment.Deployment, service: str, generated: list[Request]) -> list[str]:
    """Returns the failures, shortest request first."""
    usual = dict(enumerate(ordinary(), len(generated)))
    requests = [*generated, *(request for request, _ in usual.values())]
    headers = {**running.tokens, "X-Service": service}
    statuses = [it.send(running.port, {**headers, "X-Case": str(case)}) for case, it in enumerate(requests)]
    process = running.services[service]
    process.check()
    seen = dict(reports(process.log.read_text(encoding="utf-8", errors="replace")))

    failures = []
    for case, (request, status) in enumerate(zip(requests, statuses, strict=True)):
        report = seen.get(case)
        problem = fault(request, status, report) if report else "reported nothing" if status == HANDLED else None
        if case in usual and not (status == HANDLED and report and usual[case][1] in dict(report.ids)):
            problem = "did not bind the id of an ordinary request"
        if problem:
            failures.append(f"{service} {problem} (case {case}, status {status}):\n  {str(request)[:8000]}")
    bound = sum(1 for case, it in seen.items() if case not in usual and statuses[case] == HANDLED and it.ids)
    if bound < LEAST_BOUND * len(generated):
        failures.append(f"{service} bound an id in only {bound} generated requests")
    print(f"{service}: handled {statuses.count(HANDLED)} of {len(requests)}, bound {bound}, {len(failures)} failures")
    return sorted(failures, key=len)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", default="1")
    parser.add_argument("--cases", type=int, default=6000, help="how many random requests to generate")
    parser.add_argument("--show", type=int, default=10, help="how many failures to print for each service")
    options = parser.parse_args()
    generated = [*swept(), *(Speller(f"{options.seed}/{case}").request() for case in range(options.cases))]
    with ThreadPoolExecutor(5) as pool, deployment.running() as running:
        results = list(pool.map(lambda service: check(running, service, generated), running.services))
    for failures in results:
        for failure in failures[: options.show]:
            print(failure)
    return int(any(results))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except StackError as error:
        sys.exit(f"error: {error}")
