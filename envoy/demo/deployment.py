"""Starts the demo in a private temporary folder, with secrets that last as long as it does."""

import contextlib
import secrets
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import echo
import example
import provider
import stack
import website


@dataclass(frozen=True)
class Demo:
    supervisor: stack.Supervisor
    ports: example.Ports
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
        ports = example.Ports(
            gateway=port or stack.free_port(),
            envoy_admin=stack.free_port(),
            service=stack.free_port(),
            issuer=stack.free_port(),
            issuer_internal=stack.free_port(),
            redis=stack.start_redis(supervisor),
        )
        issuer_yaml, envoy_yaml = supervisor.folder / "issuer.yaml", supervisor.folder / "envoy.yaml"
        issuer_yaml.write_text(example.issuer_config(ports, origins), encoding="utf-8")
        envoy_yaml.write_text(example.envoy_config(ports, origins), encoding="utf-8")
        for key in (example.LOGIN_KEY, example.CONTEXT_KEY):
            supervisor.run([stack.binary("erp-authz"), "keygen", "--alg", "RS256", "--out", key])

        sample = supervisor.folder / "directory.yaml"
        if not directory:
            sample.write_text(example.directory(), encoding="utf-8")
        stack.import_directory(supervisor, issuer_yaml, directory or sample)
        accounts, password = _accounts(supervisor.folder / "directory.db"), secrets.token_hex(8)
        for account in accounts:
            whose = ["--tenant", account.tenant, "--email", account.email]
            supervisor.run([stack.binary("erp-issuer"), "set-password", "--config", issuer_yaml, *whose], password)
        if not directory:
            accounts.append(website.Account("", provider.EMAIL))

        logins = provider.Provider(env["ERP_PROVIDER_KEY"], password)
        with echo.serving(ports.service, website.files(accounts), logins):
            stack.start_issuer(supervisor, issuer_yaml, ports.issuer_internal)
            stack.start_envoy(supervisor, envoy_yaml, ports.envoy_admin)
            yield Demo(supervisor, ports, accounts, password)


def _accounts(database: Path) -> list[website.Account]:
    """Read back from the import, since the standard library reads no YAML."""
    query = """
        SELECT subdomain, email FROM authz_users u JOIN authz_tenants t ON t.id = u.tenant_id
        WHERE email <> '' AND u.active AND t.active ORDER BY u.id
    """
    with contextlib.closing(sqlite3.connect(database)) as connection:
        return [website.Account(*row) for row in connection.execute(query)]
