"""Stands in for an identity provider whose tokens name no tenant. Its one user works for both sample tenants.

A local login cannot show that, because its token is bound to the tenant that was signed in to.
"""

import base64
import hmac
import json
import time
import uuid
from dataclasses import dataclass

PATH = "/demo/provider"
EMAIL = "consultant@example.com"
USER = "a0000000-0000-4000-8000-000000000005"

# The same for the issuer and the filter.
ENTRY = {
    "kind": "identity",
    "issuer": "https://id.example.com",
    "audiences": ["erp-api"],
    "keys": [{"alg": "HS256", "secret": {"env": "ERP_PROVIDER_KEY"}}],
    "tenant_by": "directory",
}

_LIFETIME_SECONDS = 3600


@dataclass(frozen=True)
class Provider:
    key: str
    password: str

    def sign_in(self, password: bytes) -> str | None:
        """Gives an identity token, or nothing for a wrong password."""
        if not hmac.compare_digest(password, self.password.encode()):
            return None
        now = int(time.time())
        claims: dict[str, object] = {"iss": ENTRY["issuer"], "aud": ENTRY["audiences"], "sub": USER, "email": EMAIL}
        claims |= {"sid": str(uuid.uuid4()), "iat": now, "exp": now + _LIFETIME_SECONDS}
        signed = ".".join(_base64(json.dumps(it).encode()) for it in ({"alg": "HS256", "typ": "JWT"}, claims))
        return f"{signed}.{_base64(hmac.digest(self.key.encode(), signed.encode(), 'sha256'))}"


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
