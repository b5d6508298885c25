# For the other manifests: erp-authz test --config FILE envoy/istio/cases.yaml
config: wasm-plugin.yaml
principals:
  manager: &manager
    tokens: [keycloak, erp]
    user: a0000000-0000-4000-8000-000000000001
    tenant: 10000000-0000-4000-8000-000000000001
    permissions: ["sales:read", "sales:write", "accounting:read", "hr:read"]
    modules: [Accounting, Sales]
    branches:
      - {company: c0000000-0000-4000-8000-000000000001, branch: b0000000-0000-4000-8000-000000000001, default: true}
  clerk: {<<: *manager, permissions: ["sales:read"]}
  signed-in: {<<: *manager, tokens: [keycloak]}
cases:
  - name: a company alone means its default branch
    principal: manager
    request: {method: POST, path: /api/sales/invoices, headers: {X-Company-Id: c0000000-0000-4000-8000-000000000001}}
    expect: {status: 200, rule: create-invoice, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
  - name: an invoice needs a branch
    principal: manager
    request: {method: POST, path: /api/sales/invoices}
    expect: {status: 403, code: branch_required}
  - name: the identity token alone opens nothing
    principal: signed-in
    request: {path: /api/sales}
    expect: {status: 401, code: token_missing}
  - name: a superseded token passes with a hint
    principal: manager
    state: superseded
    request: {path: /api/sales}
    expect: {status: 200, refresh: true}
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
  - name: the exchange path is no way into the workload
    principal: signed-in
    request: {method: POST, path: /api/erp/access-token}
    expect: {status: 401, rule: rest, code: token_missing}
  - name: nor is the logout path
    request: {method: POST, path: /api/erp/backchannel-logout}
    expect: {status: 401, rule: rest, code: identity_missing}
  - name: accounting needs its permission
    principal: clerk
    request: {path: /api/accounting/ledger}
    expect: {status: 403, rule: accounting, code: permission_forbidden}
  - name: a path with no rule is refused
    principal: manager
    request: {path: /metrics}
    expect: {status: 403, code: no_rule}
