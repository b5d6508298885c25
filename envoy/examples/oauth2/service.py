"""A server-rendered page with no script. It checks nothing: Envoy has done that."""

import argparse
import contextlib
import json
from collections import Counter
from html import escape
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import quote

# In another site's frame, a user could be tricked into a click that counts as this page's own.
POLICY = "default-src 'none'; frame-ancestors 'none'"

PAGE = """<!doctype html>
<html lang="en">
<title>Invoices</title>
<h1>Invoices</h1>
<p>You are {user}. <a href="/oauth2/sign-out">Sign out</a></p>
<table>{rows}</table>
"""
ROW = """
<tr>
  <th><bdi>{name}</bdi></th>
  <td>{count}</td>
  <td><form method="post" action="/branches/{branch}/invoices"><button>Create an invoice</button></form></td>
</tr>
"""


class Server(ThreadingHTTPServer):
    issuer: str
    invoices: Counter[tuple[str, str]]  # by tenant and branch


class Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        menu = self.menu()
        if menu is None:
            self.send_error(503, "The issuer gave no menu")
            return
        rows = "".join(self.row(branch) for branch in menu["branches"])
        page = PAGE.format(user=escape(self.headers["X-User-Id"]), rows=rows)
        self.reply(200, {"Content-Type": "text/html; charset=utf-8"}, page.encode())

    def do_POST(self) -> None:
        self.server.invoices[self.headers["X-Tenant-Id"], self.headers["X-Branch-Id"]] += 1
        self.reply(303, {"Location": "/"})

    def menu(self) -> Any:
        """The trusted headers have ids. The issuer has the branches' names, for the token that Envoy passed on."""
        with contextlib.closing(HTTPConnection(self.server.issuer, timeout=10)) as issuer:
            issuer.request("GET", "/auth/grants", headers={"Authorization": self.headers["Authorization"]})
            response = issuer.getresponse()
            return json.load(response) if response.status == 200 else None

    def row(self, branch: dict[str, str]) -> str:
        count = self.server.invoices[self.headers["X-Tenant-Id"], branch["branchId"]]
        return ROW.format(name=escape(branch["branchName"]), count=count, branch=quote(branch["branchId"], safe=""))

    def reply(self, status: int, headers: dict[str, str], body: bytes = b"") -> None:
        self.send_response(status)
        always = {"Content-Length": str(len(body)), "Cache-Control": "no-store", "Content-Security-Policy": POLICY}
        for name, value in (always | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    parser.add_argument("--issuer", default="127.0.0.1:8081", help="the issuer's public host and port")
    options = parser.parse_args()
    with Server(("127.0.0.1", options.port), Handler) as server:
        server.issuer, server.invoices = options.issuer, Counter()
        server.serve_forever()


if __name__ == "__main__":
    main()
