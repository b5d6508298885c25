"""Stands in for an administrator, so that the page can show a change and never holds the admin secret."""

from dataclasses import dataclass
from urllib.parse import quote

from stack import call

PATH = "/api/one-token/hr-licence"

_HR = "2"


@dataclass(frozen=True)
class Admin:
    internal_url: str
    secret: str

    def license_hr(self, tenant_id: str, licensed: bool) -> int:
        """Gives or withdraws the tenant's Hr module, and returns the admin API's status."""
        address = f"{self.internal_url}/admin/v1/tenants/{quote(tenant_id, safe='')}"
        headers = {"Authorization": f"Bearer {self.secret}"}
        found = call("GET", address, headers)
        if found.status != 200:
            return found.status
        tenant = found.json()
        for licence in tenant["licences"]:
            licence["resources"] = [it for it in licence["resources"] if it["id"] != _HR]
        tenant["licences"] = [it for it in tenant["licences"] if it["resources"]]
        if licensed:
            tenant["licences"].append({"type": "module", "payment": "completed", "resources": [{"id": _HR}]})
        return call("PUT", address, {**headers, "If-Match": found.headers["etag"]}, tenant).status
