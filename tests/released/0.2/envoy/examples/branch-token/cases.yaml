config: envoy.yaml
principals:
  manager: &manager
    tokens: [branch]
    user: a0000000-0000-4000-8000-000000000001
    tenant: 10000000-0000-4000-8000-000000000001
    permissions: ["sales:read", "sales:write", "accounting:read", "hr:read"]
    modules: [Accounting, Sales]
    branches:
      - {company: c0000000-0000-4000-8000-000000000001, branch: b0000000-0000-4000-8000-000000000001, default: true}
  clerk: {<<: *manager, permissions: ["sales:read"]}
cases:
  - name: the service gets the context and not the token
    principal: manager
    request: {path: /api/current-context}
    expect:
      status: 200
      headers: {X-Active-Branch-Id: b0000000-0000-4000-8000-000000000001, X-User-Id: null, Authorization: null}
  - name: a body cannot name another workspace
    principal: manager
    request: {path: /api/sales/invoices, body: {workspaceId: 10000000-0000-4000-8000-000000000002}}
    expect: {status: 403, code: scope_forbidden}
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
