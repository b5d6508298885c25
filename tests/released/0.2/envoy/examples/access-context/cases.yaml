config: envoy.yaml
principals:
  manager: &manager
    tokens: [keycloak, context]
    user: a0000000-0000-4000-8000-000000000001
    tenant: 10000000-0000-4000-8000-000000000001
    permissions: ["sales:read", "sales:write", "accounting:read", "hr:read"]
    modules: [Accounting, Sales]
    branches:
      - {company: c0000000-0000-4000-8000-000000000001, branch: b0000000-0000-4000-8000-000000000001, default: true}
  clerk: {<<: *manager, permissions: ["sales:read"]}
cases:
  - name: permissions are cut down to licensed modules
    principal: manager
    request: {method: POST, path: /api/sales/invoices}
    expect:
      status: 200
      headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001, X-Permissions: "accounting:read,sales:read,sales:write"}
  - name: an unlicensed module is refused
    principal: manager
    request: {path: /api/hr/employees}
    expect: {status: 403, code: module_forbidden}
  - name: a clerk cannot write an invoice
    principal: clerk
    request: {method: POST, path: /api/sales/invoices, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
    expect: {status: 403, code: permission_forbidden}
  - name: another branch is refused
    principal: manager
    request: {path: /api/sales, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000004}}
    expect: {status: 403, code: branch_forbidden}
  - name: a revoked token is refused
    principal: manager
    state: revoked
    request: {path: /api/sales}
    expect: {status: 401, code: token_revoked, refresh: true}
  - name: an outage is no reason to sign out
    principal: manager
    state: unavailable
    request: {path: /api/sales}
    expect: {status: 503, code: unavailable}
  - name: a public route drops a forged user
    request: {path: /health, headers: {X-User-Id: admin}}
    expect: {status: 200, headers: {X-User-Id: null}}
