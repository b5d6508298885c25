# A Keycloak token says who the caller is, and an ERP token what they may do.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  keycloak:
    kind: identity
    query: access_token
    issuer: "http://127.0.0.1:8180/realms/erp"
    audiences: [erp-api]
    jwks: {cluster: keycloak, uri: "http://127.0.0.1:8180/realms/erp/protocol/openid-connect/certs"}
    claims: {user: erp_id, tenant: subdomain_id, roles: realm_access.roles}
  erp:
    kind: erp
    query: erp_token
    issuer: "https://erp.example.com"
    keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
require: [keycloak, erp]
streams: until_revoked
rules:
  - {name: health, match: {path: /health}, require: []}
  - {name: backchannel-logout, match: {path: /api/erp/backchannel-logout}, require: [], streams: keep}
  - {name: exchange, match: {prefix: /api/erp}, require: [keycloak], streams: keep}
  - {name: tenants, match: {path: /auth/tenants}, require: [keycloak], streams: keep}
  - name: create-invoice
    match: {prefix: /api/sales/invoices, methods: [POST]}
    module: Sales
    permissions: {all: ["sales:write"]}
    branch: required
  - name: feed
    match: {path: /api/feed, methods: [GET]}
    module: Sales
    tokens_from: [header, query]
    query_params: {companyId: company, branchId: branch}
  - {name: sales, match: {prefix: /api/sales}, module: Sales}
  - name: ledger
    match: {prefix: "/api/companies/{companyId}/branches/{branchId}/ledger"}
    module: Accounting
    permissions: {all: ["accounting:read"]}
    path_params: {companyId: company, branchId: branch}
  - {name: reports, match: {prefix: /api/reports}, query_params: {companyId: company, branchId: branch, userId: user}}
  - {name: accounting, match: {prefix: /api/accounting}, module: Accounting, permissions: {all: ["accounting:read"]}}
  - {name: hr, match: {prefix: /api/hr}, module: Hr}
  - {name: rest, match: {prefix: /api}}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive
  directory: ../directory.yaml
