"""The service behind Envoy. It checks nothing: it gives the trusted headers that it got, a page file or the feed.

It also hosts the stand-ins for a provider and an administrator.
"""

import contextlib
import json
import threading
from collections.abc import Iterator, Mapping
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

import admin
import feed
import provider
from stack import HOST
from website import File

# The tokens arrive too, and are left out so that they reach no screen.
_TRUSTED = (
    "X-User-Id",
    "X-Tenant-Id",
    "X-User-Email",
    "X-Company-Id",
    "X-Branch-Id",
    "X-Modules",
    "X-Permissions",
    "X-Roles",
)

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128  # Envoy opens a connection for each parallel request
    files: Mapping[str, File]
    logins: provider.Provider
    administrator: admin.Admin


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def answer(self) -> None:
        body = self.read_body()
        path = self.path.partition("?")[0]
        if (self.command, path) == ("GET", feed.PATH):
            feed.serve(self)
            return
        if (self.command, path) == ("POST", provider.PATH):
            token = self.server.logins.sign_in(body)
            self.reply(200 if token else 401, File("application/json", json.dumps({"token": token}).encode()))
        elif path == admin.PATH and self.command in ("PUT", "DELETE"):
            status = self.server.administrator.license_hr(self.headers["X-Tenant-Id"], self.command == "PUT")
            self.reply(status, File("text/plain", b""))
        else:
            self.reply(200, self.server.files.get(path) or self.echo(path))

    def reply(self, status: int, file: File) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{file.content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(file.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(file.body)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = answer

    def echo(self, path: str) -> File:
        # Every copy, so that a forged one would show.
        headers = {name: ", ".join(values) for name in _TRUSTED if (values := self.headers.get_all(name))}
        text = json.dumps({"method": self.command, "path": path, "headers": headers}, indent=2)
        return File("application/json", f"{text}\n".encode())

    def read_body(self) -> bytes:
        """A chunked one is skipped."""
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        while size := int(self.rfile.readline() or b"0", 16):
            self.rfile.read(size + len("\r\n"))
        self.rfile.readline()
        return b""

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # Envoy hangs up when its caller does
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """Envoy keeps the access log."""


@contextlib.contextmanager
def serving(
    port: int, files: Mapping[str, File], logins: provider.Provider, administrator: admin.Admin
) -> Iterator[None]:
    with _Server((HOST, port), _Handler) as server:
        server.files, server.logins, server.administrator = files, logins, administrator
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
