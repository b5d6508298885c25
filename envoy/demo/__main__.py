"""Runs erp-authz on loopback with a sample directory: Redis, the issuer, an echo service and Envoy."""

import argparse
import sys
from pathlib import Path

# So that it runs with no PYTHONPATH, from a checkout or a release archive.
sys.path.insert(1, str(Path(__file__).resolve().parents[2] / "scripts"))

import deployment
import tour
import up
from stack import StackError


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 envoy/demo", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("tour", help="make real requests, print each with its answer, and stop")
    keep = commands.add_parser("up", help="keep running until Ctrl-C, with a page and curl lines to try")
    keep.add_argument("--port", type=int, help="Envoy's port (default: a free one)")
    keep.add_argument("--origin", action="append", default=[], help="let pages of this origin call; may be repeated")
    keep.add_argument("--directory", type=Path, help="import this in place of the sample")
    return parser.parse_args()


def main() -> None:
    options = arguments()
    print("Starting Redis, the issuer, an echo service and Envoy on loopback...", flush=True)
    try:
        if options.command == "tour":
            with deployment.running() as demo:
                tour.run(demo)
        else:
            with deployment.running(options.port, options.origin, options.directory) as demo:
                up.run(demo)
    except StackError as error:
        sys.exit(f"demo: {error}")


if __name__ == "__main__":
    main()
