internal_secret: {env: ERP_INTERNAL_SECRET}
admin_secret: {env: ERP_ADMIN_SECRET}
tokens:
  provider:
    kind: identity
    issuer: https://auth.example.com
    audiences: [erp-api]
    keys: [{alg: HS256, secret: {env: ERP_MASTER_KEY}}]
    claims: {user: erp_id, tenant: subdomain_id}
erp_token:
  issuer: https://erp.example.com
  keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
context_token:
  issuer: https://erp.example.com/context
  audience: erp-services
  keys: [{alg: RS256, private_key: {env: ERP_CONTEXT_KEY}}]
login: {issuer: "https://erp.example.com/login", audience: erp-api, per_tenant_keys: true, api_keys: true, select_branch: true}
backchannel_logout: {audiences: [erp-web]}
rate_limits:
  login: {limit: 100, window: 15m}
  policies: {once: {limit: 1, window: 1h, per: user}}
directory:
  encryption_keys: [{value: a sample encryption key that protects nothing}]
