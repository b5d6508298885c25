listen: 127.0.0.1:8081
internal_listen: 127.0.0.1:8082
internal_secret: {env: ERP_INTERNAL_SECRET}
admin_secret: {env: ERP_ADMIN_SECRET}
redis: {url: "redis://127.0.0.1:6379"}
directory: {url: "sqlite://directory.db"}
client_address_header: x-client-address
tokens:
  provider:
    kind: identity
    issuer: http://127.0.0.1:8180 # its keys are found by discovery
    audiences: ["https://api.example.com"]
    claims: {tenant: tenant}
backchannel_logout: {audiences: [erp-pages]}
