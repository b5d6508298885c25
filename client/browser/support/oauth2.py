"""Runs the oauth2 example and a real provider on free ports, until its input ends."""

import json
import secrets
import sys
import tempfile
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[3] / "scripts"))

import stack
from examples import EXAMPLES, moved

EXAMPLE = EXAMPLES / "oauth2"
ACME = "10000000-0000-4000-8000-000000000001"
SECRETS = ("ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_CLIENT_SECRET", "ERP_COOKIE_KEY", "API_SECRET", "WEB_SECRET")


def start_provider(supervisor: stack.Supervisor, port: int, gateway: int, pages: str) -> None:
    supervisor.env |= {"TENANT": ACME, "PAGES_ORIGIN": pages}
    supervisor.run([stack.binary("erp-authz"), "keygen", "--alg", "RS256", "--out", "provider.pem"])
    server, logout = stack.ROOT / "tests/oidc-provider/server.js", stack.url(gateway, "/api/erp/backchannel-logout")
    process = supervisor.start("provider", ["node", server, str(port), logout, "provider.pem"])
    stack.wait_until(lambda: stack.call("GET", stack.url(port, "/jwks")).status == 200, "the provider", process)


def start_service(supervisor: stack.Supervisor, port: int, issuer: int) -> None:
    options = ["--port", str(port), "--issuer", f"{stack.HOST}:{issuer}"]
    process = supervisor.start("service", [sys.executable, EXAMPLE / "service.py", *options])
    stack.wait_until(lambda: stack.call("OPTIONS", stack.url(port, "/")), "the service", process)


def main() -> None:
    env = {name: secrets.token_hex(32) for name in SECRETS}
    with tempfile.TemporaryDirectory() as folder, stack.Supervisor(Path(folder), env) as supervisor:
        ports = {shipped: stack.free_port() for shipped in (10000, 9901, 8080, 8081, 8082, 8180)}
        ports[6379] = stack.start_redis(supervisor)
        # To a browser, this is another site than the provider's 127.0.0.1.
        pages = f"http://localhost:{ports[10000]}"
        issuer, envoy = supervisor.folder / "issuer.yaml", supervisor.folder / "envoy.yaml"
        bootstrap = supervisor.run([stack.binary("erp-authz"), "render", "envoy", EXAMPLE])
        issuer.write_text(moved((EXAMPLE / "issuer.yaml").read_text(encoding="utf-8"), ports), encoding="utf-8")
        envoy.write_text(moved(bootstrap, ports), encoding="utf-8")
        # The example names its secrets' files from the top of the checkout.
        (supervisor.folder / "envoy").symlink_to(stack.ROOT / "envoy")

        start_provider(supervisor, ports[8180], ports[10000], pages)
        start_service(supervisor, ports[8080], ports[8081])
        stack.import_directory(supervisor, issuer, EXAMPLES / "directory.yaml")
        stack.start_issuer(supervisor, issuer, ports[8082])
        stack.start_envoy(supervisor, envoy, ports[9901], node="edge")

        print(json.dumps({"pages": pages, "internal": stack.url(ports[8082]), "env": env}), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
