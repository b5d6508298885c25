listen: 127.0.0.1:8081
internal_listen: 127.0.0.1:8082
internal_secret: {env: ERP_INTERNAL_SECRET}
admin_secret: {env: ERP_ADMIN_SECRET}
redis: {url: "redis://127.0.0.1:6379"}
directory: {url: "sqlite://directory.db"}
client_address_header: x-client-address
tokens:
  keycloak:
    kind: identity
    issuer: http://127.0.0.1:8180/realms/erp # its keys are found by discovery
    audiences: [erp-api]
    claims: {user: erp_id, tenant: subdomain_id}
backchannel_logout: {audiences: [erp-web]}
erp_token:
  issuer: https://erp.example.com
  expiry: 60m
  keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
