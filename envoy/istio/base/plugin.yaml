# Written by `erp-authz render`. Edit filter.yaml, and render it again.
# Envoy needs these variables: ERP_INTERNAL_SECRET, ERP_SIGNING_KEY.
# It checks what enters a sidecar. Route the issuer's paths to the issuer's own Service.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata: {name: erp-authz, namespace: erp}
spec:
  selector: {matchLabels: {erp-authz: base}}
  match: [{mode: SERVER}]
  phase: AUTHN
  failStrategy: FAIL_RELOAD
  url: "oci://registry.example.com/erp-authz:0.3.0"
  vmConfig: {env: [{name: ERP_INTERNAL_SECRET, valueFrom: HOST}, {name: ERP_SIGNING_KEY, valueFrom: HOST}]}
  pluginConfig:
    issuer_service: {cluster: outbound|8082||erp-issuer.erp.svc.cluster.local, secret: {env: ERP_INTERNAL_SECRET}}
    tokens:
      erp: {kind: erp, issuer: "https://erp.example.com", keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]}
      keycloak:
        kind: identity
        issuer: "https://auth.example.com/realms/erp"
        audiences: [erp-api]
        claims: {roles: realm_access.roles, tenant: subdomain_id, user: erp_id}
        jwks:
          cluster: outbound|8080||keycloak.keycloak.svc.cluster.local
          uri: "http://keycloak.keycloak.svc.cluster.local:8080/realms/erp/protocol/openid-connect/certs"
    require: [keycloak, erp]
    access_log: true
    streams: until_revoked
