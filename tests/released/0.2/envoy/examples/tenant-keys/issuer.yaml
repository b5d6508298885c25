listen: 127.0.0.1:8081
internal_listen: 127.0.0.1:8082
internal_secret: {env: ERP_INTERNAL_SECRET}
admin_secret: {env: ERP_ADMIN_SECRET}
redis: {url: "redis://127.0.0.1:6379"}
directory: {url: "sqlite://directory.db"}
client_address_header: x-client-address
login:
  issuer: https://erp.example.com/login
  audience: erp-api
  per_tenant_keys: true
  path: /api/v1/auth
rate_limits:
  login: {limit: 5, window: 15m}
  policies:
    account-write: {limit: 10, window: 15m}
    generate-token: {limit: 5, window: 1m}
