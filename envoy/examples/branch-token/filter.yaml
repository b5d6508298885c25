# A login ends in a token for one branch, which stands alone in Authorization.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  branch:
    kind: context
    issuer: "https://erp.example.com/context"
    audiences: [erp-services]
    jwks: {cluster: erp-issuer-public, uri: "http://erp-issuer/.well-known/jwks.json"}
    header: authorization
    forward: false
headers:
  user: X-Account-Id
  tenant: X-Workspace-Id
  member: X-Member-Id
  branch: X-Active-Branch-Id
  branches: X-Branch-Ids
  token_scope: X-Token-Scope
  request_id: X-Request-Id
  correlation_id: X-Correlation-Id
  email: null
  company: null
  modules: null
  permissions: null
require: [branch]
streams: until_revoked
rules:
  - {name: health, match: {path: /health}, require: []}
  - {name: auth, match: {prefix: /api/auth}, require: [], forward_tokens: true, streams: keep}
  - name: create-invoice
    match: {prefix: /api/sales/invoices, methods: [POST]}
    module: Sales
    permissions: {all: ["sales:write"]}
    body: {workspaceId: tenant}
  - {name: sales, match: {prefix: /api/sales}, module: Sales}
  - {name: accounting, match: {prefix: /api/accounting}, module: Accounting, permissions: {all: ["accounting:read"]}}
  - {name: hr, match: {prefix: /api/hr}, module: Hr}
  - {name: rest, match: {prefix: /api}}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive
  directory: ../directory.yaml
