# The one source of wasm-plugin.yaml, traffic-extension.yaml, base/plugin.yaml and ../gateway/extension-policy.yaml.
# After an edit, run `make rendered`, or `erp-authz render istio . >wasm-plugin.yaml` in this folder.
deploy:
  image: registry.example.com/erp-authz:0.3.0
  namespace: erp
  selector: {erp-authz: enabled}

issuer_service:
  cluster: erp-issuer
  secret: {env: ERP_INTERNAL_SECRET}
access_log: true
tokens:
  keycloak:
    kind: identity
    issuer: https://auth.example.com/realms/erp
    audiences: [erp-api]
    jwks:
      cluster: keycloak
      uri: http://keycloak.keycloak.svc.cluster.local:8080/realms/erp/protocol/openid-connect/certs
    claims: {user: erp_id, tenant: subdomain_id, roles: realm_access.roles}
  erp:
    kind: erp
    issuer: https://erp.example.com
    keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
require: [keycloak, erp]
streams: until_revoked
# /api/erp is routed to the issuer's own Service. A lighter rule for it here would open the workload.
rules:
  - {name: health, match: {path: /health}, require: []}
  - name: create-invoice
    match: {prefix: /api/sales/invoices, methods: [POST]}
    module: Sales
    permissions: {all: ["sales:write"]}
    branch: required
  - {name: sales, match: {prefix: /api/sales}, module: Sales}
  - name: accounting
    match: {prefix: /api/accounting}
    module: Accounting
    permissions: {all: ["accounting:read"]}
  - {name: hr, match: {prefix: /api/hr}, module: Hr}
  - {name: rest, match: {prefix: /api}}
