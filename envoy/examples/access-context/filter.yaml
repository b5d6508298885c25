# A Keycloak token says who the caller is, and a context token what they may do in one branch.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  keycloak:
    kind: identity
    issuer: "http://127.0.0.1:8180/realms/erp"
    audiences: [erp-api]
    jwks: {cluster: keycloak, uri: "http://127.0.0.1:8180/realms/erp/protocol/openid-connect/certs"}
    claims: {user: erp_id, tenant: subdomain_id, roles: realm_access.roles}
  context:
    kind: context
    issuer: "https://erp.example.com/context"
    audiences: [erp-services]
    jwks: {cluster: erp-issuer-public, uri: "http://erp-issuer/.well-known/jwks.json"}
require: [keycloak, context]
streams: until_revoked
rules:
  - {name: health, match: {path: /health}, require: []}
  - {name: jwks, match: {path: /.well-known/jwks.json}, require: [], streams: keep}
  - {name: backchannel-logout, match: {path: /api/erp/backchannel-logout}, require: [], streams: keep}
  - {name: revoke, match: {prefix: /api/erp}, require: [keycloak], streams: keep}
  - {name: context, match: {prefix: /auth/context}, require: [keycloak], streams: keep}
  - {name: tenants, match: {path: /auth/tenants}, require: [keycloak], streams: keep}
  - name: create-invoice
    match: {prefix: /api/sales/invoices, methods: [POST]}
    module: Sales
    permissions: {all: ["sales:write"]}
    branch: required
  - {name: sales, match: {prefix: /api/sales}, module: Sales}
  - {name: accounting, match: {prefix: /api/accounting}, module: Accounting, permissions: {all: ["accounting:read"]}}
  - {name: hr, match: {prefix: /api/hr}, module: Hr}
  - {name: rest, match: {prefix: /api}}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive
  directory: ../directory.yaml
