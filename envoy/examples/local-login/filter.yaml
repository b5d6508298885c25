# The issuer signs users in, so no identity provider is needed. An API key can stand in for a login.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  login:
    kind: identity
    query: access_token
    issuer: "https://erp.example.com/login"
    audiences: [erp-api]
    keys: [{alg: HS256, secret: {env: ERP_MASTER_KEY}}]
  api-key: {kind: identity, issuer: "https://erp.example.com/login/api-keys", audiences: [erp-api], remote: true}
  erp:
    kind: erp
    query: erp_token
    issuer: "https://erp.example.com"
    keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
require: [[login, api-key], erp]
streams: until_revoked
rules:
  - {name: health, match: {path: /health}, require: []}
  - {name: auth, match: {prefix: /api/auth}, require: [], streams: keep}
  - {name: exchange, match: {prefix: /api/erp}, require: [[login, api-key]], streams: keep}
  - {name: tenants, match: {path: /auth/tenants}, require: [[login, api-key]], streams: keep}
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
  - name: approve-payment
    match: {path: /api/accounting/payments/approve, methods: [POST]}
    module: Accounting
    permissions: {all: ["accounting:write"]}
    step_up: {acr: [mfa], amr: [otp], max_age: 5m} # a one-time code, in the last five minutes
  - {name: sales, match: {prefix: /api/sales}, module: Sales}
  - {name: accounting, match: {prefix: /api/accounting}, module: Accounting, permissions: {all: ["accounting:read"]}}
  - {name: hr, match: {prefix: /api/hr}, module: Hr}
  - {name: rest, match: {prefix: /api}}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive
  directory: ../directory.yaml
