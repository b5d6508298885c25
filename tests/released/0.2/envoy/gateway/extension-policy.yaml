# The filter in Envoy Gateway, on the HTTPRoute `erp`. See docs/istio.md for what is unverified.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: erp-authz
  namespace: erp
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: erp}
  wasm:
    - name: erp_authz
      code:
        type: Image
        image: {url: "registry.example.com/erp-authz:0.2.0"}
      failOpen: false
      env:
        hostKeys: [ERP_INTERNAL_SECRET, ERP_SIGNING_KEY]
      config:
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
---
# Name this in the Gateway's spec.infrastructure.parametersRef.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: erp-authz
  namespace: erp
spec:
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          # The Secret belongs where the proxies run: envoy-gateway-system, by default.
          env:
            - name: ERP_INTERNAL_SECRET
              valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_INTERNAL_SECRET}}
            - name: ERP_SIGNING_KEY
              valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_SIGNING_KEY}}
  # Envoy Gateway makes a cluster for each route rule, and no route may lead to the internal port.
  bootstrap:
    type: Merge
    value: |
      static_resources:
        clusters:
          - name: erp-issuer
            type: STRICT_DNS
            connect_timeout: 0.5s
            typed_extension_protocol_options:
              envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
                "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
                common_http_protocol_options: {idle_timeout: 60s} # the issuer hangs up after 75s
                explicit_http_config: {http_protocol_options: {}}
            load_assignment:
              cluster_name: erp-issuer
              endpoints:
                - lb_endpoints:
                    - endpoint:
                        address:
                          socket_address: {address: erp-issuer.erp.svc.cluster.local, port_value: 8082}
          - name: keycloak
            type: STRICT_DNS
            connect_timeout: 1s
            load_assignment:
              cluster_name: keycloak
              endpoints:
                - lb_endpoints:
                    - endpoint:
                        address:
                          socket_address: {address: keycloak.keycloak.svc.cluster.local, port_value: 8080}
---
# With no mesh, this shields the internal port. Add your Prometheus, and whatever revokes tokens.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: erp-issuer
  namespace: erp
spec:
  podSelector:
    matchLabels: {app: erp-issuer}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8081}]
    - ports: [{port: 8082}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
