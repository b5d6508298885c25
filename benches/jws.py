"""Tokens made and read here, where a call to `erp-authz token` for each would take too long."""

import base64
import hmac
import json

from report import Json


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def claims_of(token: str) -> Json:
    claims: Json = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
    return claims


def sign_hs256(key: bytes, payload: str) -> str:
    signed = encode(b'{"alg":"HS256","typ":"JWT"}') + "." + encode(payload.encode())
    return f"{signed}.{encode(hmac.digest(key, signed.encode(), 'sha256'))}"
