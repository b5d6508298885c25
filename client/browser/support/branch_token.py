"""Runs the branch-token example on free ports, before the service on the port given, until its input ends."""

import json
import secrets
import sys
import tempfile
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[3] / "scripts"))

import stack
from examples import EXAMPLES, moved

# The tests sign in more often than the default allows.
LIMITS = "rate_limits: {login: {limit: 60, window: 1m}, login_address: {limit: 60, window: 1m}}\n"


def main(service: int) -> None:
    env = {name: secrets.token_hex(32) for name in ("ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_MASTER_KEY")}
    with tempfile.TemporaryDirectory() as folder, stack.Supervisor(Path(folder), env) as supervisor:
        supervisor.env["ERP_CONTEXT_KEY"] = supervisor.run([stack.binary("erp-authz"), "keygen", "--alg", "RS256"])
        ports = {shipped: stack.free_port() for shipped in (10000, 9901, 8081, 8082)}
        ports |= {8080: service, 6379: stack.start_redis(supervisor)}
        issuer, envoy = supervisor.folder / "issuer.yaml", supervisor.folder / "envoy.yaml"
        example = EXAMPLES / "branch-token"
        bootstrap = supervisor.run([stack.binary("erp-authz"), "render", "envoy", example])
        issuer.write_text(moved((example / "issuer.yaml").read_text(encoding="utf-8"), ports) + LIMITS, "utf-8")
        envoy.write_text(moved(bootstrap, ports), encoding="utf-8")

        stack.import_directory(supervisor, issuer, EXAMPLES / "directory.yaml")
        password = secrets.token_hex(8)
        for name in ("manager", "clerk"):
            whose = ["--tenant", "acme", "--email", f"{name}@example.com"]
            supervisor.run([stack.binary("erp-issuer"), "set-password", "--config", issuer, *whose], password)
        stack.start_issuer(supervisor, issuer, ports[8082])
        stack.start_envoy(supervisor, envoy, ports[9901])

        facts = {"gateway": stack.url(ports[10000]), "internal": stack.url(ports[8082]), "password": password}
        where = {"folder": folder, "issuer": str(stack.binary("erp-issuer")), "env": supervisor.env}
        print(json.dumps(facts | where), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main(int(sys.argv[1]))
