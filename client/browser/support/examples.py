"""What the runners of the shipped examples share."""

import json
import re

import stack

EXAMPLES = stack.ROOT / "envoy/examples"


def moved(text: str, ports: dict[int, int]) -> str:
    """An example's file with other ports, and with the filter's full path."""
    text = re.sub(r"(port_value: |127\.0\.0\.1:)(\d+)", lambda it: f"{it[1]}{ports[int(it[2])]}", text)
    return text.replace("dist/erp_authz.wasm", json.dumps(str(stack.filter_wasm())))
