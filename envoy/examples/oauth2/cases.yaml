# These start where the oauth2 filter has turned the cookie into a token.
config: filter.yaml
principals:
  manager: &manager
    tokens: [provider]
    user: a0000000-0000-4000-8000-000000000001
    tenant: 10000000-0000-4000-8000-000000000001
    permissions: ["sales:read", "sales:write"]
    modules: [Accounting, Sales]
    branches:
      - {company: c0000000-0000-4000-8000-000000000001, branch: b0000000-0000-4000-8000-000000000001, default: true}
  clerk: {<<: *manager, permissions: ["sales:read"]}
cases:
  - name: the address chooses the branch
    principal: manager
    request: {method: POST, path: /branches/b0000000-0000-4000-8000-000000000001/invoices}
    expect: {status: 200, headers: {X-Branch-Id: b0000000-0000-4000-8000-000000000001}}
  - name: another branch is refused
    principal: manager
    request: {method: POST, path: /branches/b0000000-0000-4000-8000-000000000004/invoices}
    expect: {status: 403, code: branch_forbidden}
  - name: a clerk cannot write an invoice
    principal: clerk
    request: {method: POST, path: /branches/b0000000-0000-4000-8000-000000000001/invoices}
    expect: {status: 403, code: permission_forbidden}
  - name: the home page needs a token
    request: {path: /}
    expect: {status: 401, rule: home, code: identity_missing}
  - name: the provider's logout needs none
    request: {method: POST, path: /api/erp/backchannel-logout}
    expect: {status: 200, rule: backchannel-logout}
