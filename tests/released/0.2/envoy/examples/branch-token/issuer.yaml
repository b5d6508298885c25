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
  keys: [{alg: HS256, secret: {env: ERP_MASTER_KEY}}]
  select_branch: true
context_token:
  issuer: https://erp.example.com/context
  audience: erp-services
  keys: [{alg: RS256, private_key: {env: ERP_CONTEXT_KEY}}]
