"""A made-up directory, and the claims that Keycloak would give its users. A user is a number."""

import hashlib
import time
from collections.abc import Sequence
from functools import cache
from itertools import chain, groupby

from plan import BRANCHES, MANY_BRANCHES, MOST_BRANCHES
from report import Json

IDENTITY_ISSUER = "https://auth.example.com/realms/erp"
IDENTITY_AUDIENCE = "erp-api"
MODULES = [1, 3, 5, 7]
PERMISSIONS = ["sales:read", "sales:write", "accounting:read", "inventory:read"]

_USERS_PER_TENANT = 100
# The first user of each group, by the branches that its users hold.
_FIRST_HOLDER = {BRANCHES: 0, MANY_BRANCHES: 1_000_000, 1: 1_100_000, MOST_BRANCHES: 1_200_000}
# Users from this number up are all of one tenant.
_FIRST_COLLEAGUE = 2_000_000


def people(count: int, branches: int = BRANCHES) -> range:
    first = _FIRST_HOLDER[branches]
    return range(first, first + count)


def one_in_each_tenant(count: int) -> range:
    return range(0, count * _USERS_PER_TENANT, _USERS_PER_TENANT)


def colleagues(count: int) -> range:
    return range(_FIRST_COLLEAGUE, _FIRST_COLLEAGUE + count)


def _held(user: int) -> range:
    """The numbers of the user's branches, within their tenant."""
    if _FIRST_HOLDER[1] <= user < _FIRST_COLLEAGUE:
        # A worker holds equal grants only once, so each of these users has a grant of their own.
        first = user % _USERS_PER_TENANT
        return range(first, first + (1 if user < _FIRST_HOLDER[MOST_BRANCHES] else MOST_BRANCHES))
    return range(MANY_BRANCHES if _FIRST_HOLDER[MANY_BRANCHES] <= user < _FIRST_COLLEAGUE else BRANCHES)


def _tenant(user: int) -> int:
    return min(user, _FIRST_COLLEAGUE) // _USERS_PER_TENANT


def guid(kind: str, number: int) -> str:
    digits = hashlib.blake2b(f"{kind} {number}".encode(), digest_size=16).hexdigest()
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-8{digits[17:20]}-{digits[20:]}"


@cache
def _branch_id(tenant: int, number: int) -> str:
    return guid(f"branch {number}", tenant)


def user_id(user: int) -> str:
    return guid("user", user)


def tenant_id(user: int) -> str:
    return guid("tenant", _tenant(user))


def place(user: int) -> tuple[str, str]:
    """The company and branch in which the user works."""
    tenant, held = _tenant(user), _held(user)
    return guid("company", tenant), _branch_id(tenant, held[user % len(held)])


def _email(user: int) -> str:
    return f"user{user:07}@example.com"


def user_entry(user: int) -> Json:
    """As the import and the admin API take it."""
    branches = [_branch_id(_tenant(user), it) for it in _held(user)]
    return {"id": user_id(user), "email": _email(user), "branches": branches, "roles": ["clerk"]}


def directory(*groups: Sequence[int]) -> Json:
    """Each group is from `people`, `one_in_each_tenant` or `colleagues`."""

    def tenant(users: Sequence[int]) -> Json:
        number = _tenant(users[0])
        branches = [
            {"id": _branch_id(number, it), "name": f"Site {it}", "default": it == 0}
            for it in range(_held(users[-1]).stop)
        ]
        return {
            "id": tenant_id(users[0]),
            "subdomain": f"tenant{number}",
            "licences": [{"type": "module", "payment": "completed", "resources": [{"id": str(it)} for it in MODULES]}],
            "companies": [{"id": guid("company", number), "name": "Acme Trading Company", "branches": branches}],
            "roles": [{"name": "clerk", "scope": "all", "permissions": PERMISSIONS}],
            "users": [user_entry(user) for user in users],
        }

    return {"tenants": [tenant(list(users)) for _, users in groupby(chain(*groups), _tenant)]}


def identity_claims(user: int, renewal: int = 0) -> Json:
    """A renewed token is of the same session, with a new id and a later `iat`."""
    now = int(time.time())
    return {
        "exp": now + 7200,
        "iat": now - 60 + renewal,
        "jti": guid(f"token {renewal}", user),
        "iss": IDENTITY_ISSUER,
        "aud": [IDENTITY_AUDIENCE, "account"],
        "sub": guid("subject", user),
        "typ": "Bearer",
        "azp": "erp-web",
        "sid": guid("session", user),
        "realm_access": {"roles": ["clerk", "offline_access"]},
        "scope": "openid email",
        "email": _email(user),
        "erp_id": user_id(user),
        "subdomain_id": tenant_id(user),
        "permissions": PERMISSIONS,
    }
