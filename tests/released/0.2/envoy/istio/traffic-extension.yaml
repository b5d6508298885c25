# wasm-plugin.yaml as a TrafficExtension, for Istio 1.30 and later. Apply one of the two.
apiVersion: extensions.istio.io/v1alpha1
kind: TrafficExtension
metadata:
  name: erp-authz
spec:
  selector:
    matchLabels: {erp-authz: enabled}
  match:
    - mode: SERVER # else outgoing calls are checked too; on a gateway it would match nothing
  # Before RequestAuthentication and ALLOW or DENY policies. A CUSTOM policy runs earlier, and sees forged headers.
  phase: AUTHN
  wasm:
    url: oci://registry.example.com/erp-authz:0.2.0
    failStrategy: FAIL_RELOAD # a crash refuses requests until a new VM is up
    vmConfig:
      # From the sidecar's environment: see workload-patch.yaml.
      env:
        - {name: ERP_INTERNAL_SECRET, valueFrom: HOST}
        - {name: ERP_SIGNING_KEY, valueFrom: HOST}
    pluginConfig:
      issuer_service:
        cluster: outbound|8082||erp-issuer.erp.svc.cluster.local
        secret: {env: ERP_INTERNAL_SECRET}
      access_log: true
      tokens:
        keycloak:
          kind: identity
          issuer: https://auth.example.com/realms/erp
          audiences: [erp-api]
          jwks:
            cluster: outbound|8080||keycloak.keycloak.svc.cluster.local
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
