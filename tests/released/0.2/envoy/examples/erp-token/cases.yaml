config: envoy.yaml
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
  - name: the ledger's path chooses the branch
    principal: manager
    request:
      path: /api/companies/c0000000-0000-4000-8000-000000000001/branches/b0000000-0000-4000-8000-000000000001/ledger
    expect: {status: 200, rule: ledger, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
  - name: a permitted branch in a header does not open another's ledger
    principal: manager
    request:
      path: /api/companies/c0000000-0000-4000-8000-000000000003/branches/b0000000-0000-4000-8000-000000000004/ledger
      headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}
    expect: {status: 403, code: branch_forbidden}
  - name: a branch under another company is refused
    principal: manager
    request:
      path: /api/companies/c0000000-0000-4000-8000-000000000003/branches/b0000000-0000-4000-8000-000000000001/ledger
    expect: {status: 403, code: branch_forbidden}
  - name: a clerk cannot read the ledger
    principal: clerk
    request:
      path: /api/companies/c0000000-0000-4000-8000-000000000001/branches/b0000000-0000-4000-8000-000000000001/ledger
    expect: {status: 403, code: permission_forbidden}
  - name: a report's query chooses the branch
    principal: manager
    request: {path: "/api/reports/daily?branchId=b0000000-0000-4000-8000-000000000001"}
    expect: {status: 200, rule: reports, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
  - name: a report may name no branch
    principal: manager
    request: {path: /api/reports/daily}
    expect: {status: 200, rule: reports}
  - name: another branch's report is refused, however the parameter is spelled
    principal: manager
    request: {path: "/api/reports/daily?BRANCHID=b0000000-0000-4000-8000-000000000004"}
    expect: {status: 403, code: branch_forbidden}
  - name: another user's report is refused
    principal: manager
    request: {path: "/api/reports/daily?userId=a0000000-0000-4000-8000-000000000002"}
    expect: {status: 403, code: scope_forbidden}
  - name: the feed's query chooses the branch
    principal: manager
    request:
      path: /api/feed?companyId=c0000000-0000-4000-8000-000000000001&branchId=b0000000-0000-4000-8000-000000000001
    expect: {status: 200, rule: feed, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
  - name: another branch's feed is refused
    principal: manager
    request: {path: "/api/feed?branchId=b0000000-0000-4000-8000-000000000004"}
    expect: {status: 403, code: branch_forbidden}
  - name: the feed reads a token in the query
    request: {path: "/api/feed?access_token=forged"}
    expect: {status: 401, code: identity_invalid}
  - name: no other rule reads a token in the query
    request: {path: "/api/sales?access_token=forged"}
    expect: {status: 401, code: identity_missing}
  - name: a token in both a header and the query is refused
    principal: manager
    request: {path: "/api/feed?erp_token=another"}
    expect: {status: 400, code: bad_request}
