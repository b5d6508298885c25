"""The demo page's files, by the path that serves each."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from stack import ROOT

PAGE = Path(__file__).parent / "page"
CLIENT = ROOT / "client/dist"

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Account(NamedTuple):
    tenant: str  # empty for the provider's user
    email: str


class File(NamedTuple):
    content_type: str
    body: bytes


def client_is_built() -> bool:
    return (CLIENT / "index.js").is_file()


def files(accounts: Sequence[Account]) -> dict[str, File]:
    """Read once, so that no request's path ever reaches the file system."""
    found = {
        prefix + path.name: File(_TYPES[path.suffix], path.read_bytes())
        for prefix, folder in (("/demo/", PAGE), ("/demo/client/", CLIENT))
        for path in folder.glob("*")
        if path.suffix in _TYPES
    }
    found["/"] = found.pop("/demo/index.html")
    found["/demo/accounts.json"] = File("application/json", json.dumps([it._asdict() for it in accounts]).encode())
    return found
