# Each rule's name becomes Envoy's route name, which the plugin's `match.routes` reads.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: erp
spec:
  parentRefs: [{name: erp}]
  hostnames: [erp.example.com]
  rules:
    # The issuer's public port. Never route to 8082.
    - name: backchannel-logout
      matches: [{path: {type: Exact, value: /api/erp/backchannel-logout}}]
      backendRefs: [{name: erp-issuer, port: 8081}]
    - name: exchange
      matches: [{path: {type: PathPrefix, value: /api/erp}}, {path: {type: Exact, value: /auth/tenants}}]
      backendRefs: [{name: erp-issuer, port: 8081}]
    - name: sales
      matches: [{path: {type: PathPrefix, value: /api/sales}}]
      backendRefs: [{name: sales, port: 8080}]
    - name: payroll
      matches: [{path: {type: PathPrefix, value: /api/payroll}}]
      backendRefs: [{name: payroll, port: 8080}]
    - name: catalog
      matches: [{path: {type: PathPrefix, value: /api/catalog}}]
      backendRefs: [{name: catalog, port: 8080}]
---
# Another team's host, which has a route named `catalog` too.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
spec:
  parentRefs: [{name: erp}]
  hostnames: [shop.example.com]
  rules:
    - name: catalog
      matches: [{path: {type: PathPrefix, value: /api/catalog}}]
      backendRefs: [{name: shop, port: 8080}]
