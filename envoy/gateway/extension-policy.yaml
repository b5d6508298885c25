# Written by `erp-authz render`. Edit filter.yaml, and render it again.
# Name the EnvoyProxy in the Gateway's spec.infrastructure.parametersRef, and put the Secret erp-authz
# where the proxies run. Give the issuer's paths an HTTPRoute of their own. To the
# NetworkPolicy, add your Prometheus and whatever revokes tokens.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: erp-authz, namespace: erp}
spec:
  targetRefs: [{name: erp, kind: HTTPRoute, group: gateway.networking.k8s.io}]
  wasm:
    - name: erp_authz
      code: {image: {url: "registry.example.com/erp-authz:0.3.0"}, type: Image}
      env: {hostKeys: [ERP_INTERNAL_SECRET, ERP_SIGNING_KEY]}
      failOpen: false
      config:
        issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
        tokens:
          erp: {kind: erp, issuer: "https://erp.example.com", keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]}
          keycloak:
            kind: identity
            issuer: "https://auth.example.com/realms/erp"
            audiences: [erp-api]
            claims: {roles: realm_access.roles, tenant: subdomain_id, user: erp_id}
            jwks:
              cluster: keycloak
              uri: "http://keycloak.keycloak.svc.cluster.local:8080/realms/erp/protocol/openid-connect/certs"
        require: [keycloak, erp]
        access_log: true
        streams: until_revoked
        rules:
          - {name: health, match: {path: /health}, require: []}
          - name: create-invoice
            match: {prefix: /api/sales/invoices, methods: [POST]}
            branch: required
            module: Sales
            permissions: {all: ["sales:write"]}
          - {name: sales, match: {prefix: /api/sales}, module: Sales}
          - name: accounting
            match: {prefix: /api/accounting}
            module: Accounting
            permissions: {all: ["accounting:read"]}
          - {name: hr, match: {prefix: /api/hr}, module: Hr}
          - {name: rest, match: {prefix: /api}}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: {name: erp-authz, namespace: erp}
spec:
  bootstrap:
    type: Merge
    value: |
      static_resources:
        clusters:
          - name: erp-issuer
            connect_timeout: 1s
            dns_lookup_family: V4_PREFERRED
            outlier_detection:
              base_ejection_time: 10s
              consecutive_local_origin_failure: 2
              enforcing_consecutive_5xx: 0
              max_ejection_percent: 50
              split_external_local_origin_errors: true
            type: STRICT_DNS
            typed_extension_protocol_options:
              envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
                "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
                common_http_protocol_options: {idle_timeout: 60s}
                explicit_http_config: {http_protocol_options: {}}
            load_assignment:
              cluster_name: erp-issuer
              endpoints:
                - lb_endpoints:
                    - endpoint: {address: {socket_address: {address: erp-issuer.erp.svc.cluster.local, port_value: 8082}}}
          - name: keycloak
            connect_timeout: 1s
            dns_lookup_family: V4_PREFERRED
            outlier_detection:
              base_ejection_time: 10s
              consecutive_local_origin_failure: 2
              enforcing_consecutive_5xx: 0
              max_ejection_percent: 50
              split_external_local_origin_errors: true
            type: STRICT_DNS
            load_assignment:
              cluster_name: keycloak
              endpoints:
                - lb_endpoints:
                    - endpoint:
                        address: {socket_address: {address: keycloak.keycloak.svc.cluster.local, port_value: 8080}}
  provider:
    kubernetes:
      envoyDeployment:
        container:
          env:
            - {name: ERP_INTERNAL_SECRET, valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_INTERNAL_SECRET}}}
            - {name: ERP_SIGNING_KEY, valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_SIGNING_KEY}}}
    type: Kubernetes
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: erp-issuer, namespace: erp}
spec:
  ingress:
    - {ports: [{port: 8081}]}
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}}}]
      ports: [{port: 8082}]
  podSelector: {matchLabels: {app: erp-issuer}}
  policyTypes: [Ingress]
