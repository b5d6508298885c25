"""Runs `erp-authz up` on the demo's files, in a private temporary folder, with secrets that last as long as it does."""

import contextlib
import json
import secrets
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import admin
import echo
import example
import provider
import stack
import website


@dataclass(frozen=True)
class Demo:
    supervisor: stack.Supervisor
    port: int
    internal_url: str
    pids: dict[str, int]
    accounts: list[website.Account]
    password: str  # of every account


@contextlib.contextmanager
def running(port: int | None = None, origins: Sequence[str] = (), directory: Path | None = None) -> Iterator[Demo]:
    names = ("ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_SIGNING_KEY", "ERP_PROVIDER_KEY")
    env = {name: secrets.token_hex(32) for name in names}
    with (
        tempfile.TemporaryDirectory(prefix="erp-authz-demo-") as folder,
        stack.Supervisor(Path(folder), env) as supervisor,
    ):
        tool, service = stack.binary("erp-authz"), stack.free_port()
        files = {
            "filter.yaml": example.filter_config(supervisor, service, origins),
            "issuer.yaml": example.issuer_config(origins),
        }
        for name, text in files.items():
            (supervisor.folder / name).write_text(text, encoding="utf-8")
        for key in (example.LOGIN_KEY, example.CONTEXT_KEY):
            supervisor.run([tool, "keygen", "--alg", "RS256", "--out", key])
        people = supervisor.folder / "directory.yaml"
        if not directory:
            people.write_text(example.directory(), encoding="utf-8")
        elif directory.is_file():
            shutil.copyfile(directory, people)
        else:
            raise stack.StackError(f"{directory} is no file")

        gateway = port or stack.free_port()
        options = ["--port", str(gateway), "--envoy", str(stack.envoy_binary()), "--wasm", str(stack.filter_wasm())]
        up = supervisor.start("up", [tool, "up", "--json", ".", *options])
        ready = stack.wait_until(lambda: _ready(up.log), "`erp-authz up` to be ready", up, timeout=180)

        running_in = Path(ready["folder"])
        accounts, password = _accounts(running_in / "directory.db"), secrets.token_hex(8)
        for account in accounts:
            whose = ["--config", str(running_in / "issuer.yaml"), "--tenant", account.tenant, "--email", account.email]
            supervisor.run([stack.binary("erp-issuer"), "set-password", *whose], password)
        if not directory:
            accounts.append(website.Account("", provider.EMAIL))

        logins = provider.Provider(env["ERP_PROVIDER_KEY"], password)
        administrator = admin.Admin(ready["internal_url"], env["ERP_ADMIN_SECRET"])
        with echo.serving(service, website.files(accounts), logins, administrator):
            yield Demo(supervisor, gateway, ready["internal_url"], ready["pids"], accounts, password)


def _ready(log: Path) -> dict[str, Any] | None:
    whole_lines = log.read_text(encoding="utf-8").split("\n")[:-1]
    return next((json.loads(it) for it in whole_lines if '"event":"ready"' in it), None)


def _accounts(database: Path) -> list[website.Account]:
    """Read back from the import, since the standard library reads no YAML."""
    query = """
        SELECT subdomain, email FROM authz_users u JOIN authz_tenants t ON t.id = u.tenant_id
        WHERE email <> '' AND u.active AND t.active ORDER BY u.id
    """
    with contextlib.closing(sqlite3.connect(database)) as connection:
        return [website.Account(*row) for row in connection.execute(query)]
