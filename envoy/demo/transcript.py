"""Prints requests and their answers for a person to read, with no secret in them."""

import base64
import json
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from stack import Reply

_JWT = re.compile(r"eyJ[\w-]+\.[\w-]+\.[\w-]+")
_SECRET_FIELDS = ("password", "refreshToken")
_BOLD, _DIM, _RED, _GREEN = 1, 2, 31, 32


def jwt_part(token: str, index: int) -> dict[str, Any]:
    """The header (0) or the claims (1), unverified."""
    return dict(json.loads(base64.urlsafe_b64decode(token.split(".")[index] + "==")))


def heading(text: str) -> None:
    print("\n" + _paint(_BOLD, text))


def note(text: str) -> None:
    print(f"   {text}")


def request(method: str, path: str, headers: Mapping[str, str], body: Mapping[str, object] | None) -> None:
    note(f"> {method} {path}")
    for name, value in {**headers, **(body or {})}.items():
        note(_paint(_DIM, f">   {_field(name, value)}"))


def reply(answer: Reply) -> None:
    status = f"< {answer.status} {answer.headers.get('x-authz-refusal', '')}".rstrip()
    note(_paint(_GREEN if answer.status < 400 else _RED, status))
    if refresh := answer.headers.get("x-token-refresh-required"):
        note(f"<   X-Token-Refresh-Required: {refresh}")
    if "json" not in answer.headers.get("content-type", ""):
        if answer.body:
            note(f"<   {answer.body.decode(errors='replace')}")
    elif "detail" in (body := answer.json()):
        note(f"<   {body['detail']}")
    elif "headers" in body:
        note("<   The service received:")
        for name, value in body["headers"].items():
            note(f"<     {name}: {value}")
    else:
        if "branches" in body:
            body["branches"] = [it["branchName"] for it in body["branches"]]
        for name, value in body.items():
            note(f"<   {_field(name, value)}")


def _field(name: str, value: object) -> str:
    text = "(hidden)" if name in _SECRET_FIELDS else str(value)
    # The signature's end tells one token from another.
    return f"{name}: " + _JWT.sub(lambda it: f"({jwt_part(it[0], 0)['alg']} token ...{it[0][-6:]})", text)


def _paint(code: int, text: str) -> str:
    return f"\033[{code}m{text}\033[0m" if sys.stdout.isatty() and not os.environ.get("NO_COLOR") else text
