"""Keeps the demo running, and says how to use it."""

import json
import shlex
import time
from pathlib import Path

import website
from deployment import Demo
from stack import HOST, StackError, binary, url

_REQUESTS = r"""
ID=$(curl -sS $GATEWAY/api/auth/login -H "X-Tenant: $TENANT" -H 'Content-Type: application/json' \
  -d "$CREDENTIALS" | field accessToken)
ERP=$(curl -sS -X POST $GATEWAY/api/erp/access-token -H "Authorization: Bearer $ID" | field erpToken)
curl -si -w '\n' $GATEWAY/api/sales -H "Authorization: Bearer $ID" -H "X-ERP-Token: $ERP"
curl -si -w '\n' $GATEWAY/api/hr -H "Authorization: Bearer $ID" -H "X-ERP-Token: $ERP"
erp-authz revoke --tenant "$TENANT"
curl -si -w '\n' $GATEWAY/api/sales -H "Authorization: Bearer $ID" -H "X-ERP-Token: $ERP"
"""

_FIELD = """field() { python3 -c 'import json, sys
answer = json.load(sys.stdin)
print(answer.get(sys.argv[1]) or sys.exit(str(answer)))' "$1"; }"""


def run(demo: Demo) -> None:
    """Returns only by a signal, or by an error when a part dies."""
    if not demo.accounts:
        raise StackError("the directory has no user with an email, so nobody could sign in")
    page = url(demo.port, "/") if website.client_is_built() else "none until `make client` has built client/dist"
    lines = [
        "",
        f"  Page      {page}",
        f"  Users     {', '.join(account.email for account in demo.accounts)}",
        f"  Password  {demo.password}",
        f"  Logs and configuration are in {demo.supervisor.folder}",
        "",
        "Or paste these into another terminal:",
        "",
        f". {shlex.quote(str(_write_env(demo)))}{_REQUESTS}",
        "Ctrl-C stops everything and deletes that folder.",
    ]
    print("\n".join(lines), flush=True)
    while True:
        for process in demo.supervisor.processes:
            process.check()
        time.sleep(0.5)


def _write_env(demo: Demo) -> Path:
    """A file to source, so that the admin secret and the tokens stay off the screen and out of shell history."""
    first = demo.accounts[0]
    values = {
        "GATEWAY": url(demo.port),
        "TENANT": first.tenant,
        "CREDENTIALS": json.dumps({"email": first.email, "password": demo.password}),
        "ERP_ISSUER_URL": demo.internal_url,
        "ERP_ADMIN_SECRET": demo.supervisor.env["ERP_ADMIN_SECRET"],
        # To stage an outage with `kill -STOP`, and end it with `kill -CONT`.
        **{f"{name.upper()}_PID": str(pid) for name, pid in demo.pids.items()},
    }
    lines = [
        *(f"export {name}={shlex.quote(value)}" for name, value in values.items()),
        f'export PATH={shlex.quote(str(binary("erp-authz").parent))}:"$PATH"',
        f'export no_proxy="{HOST},${{no_proxy:-${{NO_PROXY:-}}}}"',
        _FIELD,
    ]
    path = demo.supervisor.folder / "env"
    path.touch(mode=0o600)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
