# Who may reach the issuer, and how. Probes and metrics go through the sidecar's agent, and need no rule.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: erp-issuer
spec:
  selector:
    matchLabels: {app: erp-issuer}
  mtls: {mode: STRICT}
---
# For meshes that refuse by default. The next policy narrows it.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: erp-issuer
spec:
  selector:
    matchLabels: {app: erp-issuer}
  action: ALLOW
  rules:
    - to:
        - operation: {ports: ["8081", "8082"]}
---
# DENY, so that no broader ALLOW in the namespace or the mesh can open the port.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: erp-issuer-internal
spec:
  selector:
    matchLabels: {app: erp-issuer}
  action: DENY
  rules:
    # List every namespace that runs the filter.
    - from:
        - source: {notNamespaces: [erp]}
      to:
        - operation: {ports: ["8082"]}
    # Sidecars get the filter's protocol, and only the admin gets anything else.
    - from:
        - source: {notPrincipals: [cluster.local/ns/erp/sa/erp-admin]}
      to:
        - operation: {ports: ["8082"], notPaths: ["/internal/v1/*"]}
---
# For the pods that revoke tokens. They need ERP_ADMIN_SECRET too.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: erp-admin
automountServiceAccountToken: false
---
# Callouts use this cluster's settings, and so does the hop from the issuer's own sidecar to the issuer.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: erp-issuer
spec:
  host: erp-issuer.erp.svc.cluster.local
  trafficPolicy:
    tls: {mode: ISTIO_MUTUAL}
    connectionPool:
      tcp: {connectTimeout: 500ms} # leaves time for a retry within the filter's 1s
      http: {idleTimeout: 60s} # the issuer hangs up after 75s
    # Sets aside an issuer that is dead or frozen. Its own sidecar answers 503 for it, so those count too.
    outlierDetection:
      consecutiveGatewayErrors: 3
      consecutive5xxErrors: 0
      interval: 1s
      baseEjectionTime: 10s
      maxEjectionPercent: 50
