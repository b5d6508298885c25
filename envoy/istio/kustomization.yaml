# docs/istio.md says what to change, and how to create the two Secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Also written in filter.yaml and issuer-mesh.yaml.
namespace: erp
resources:
  - issuer.yaml
  - issuer-mesh.yaml
  - wasm-plugin.yaml # or traffic-extension.yaml, never both
  - probe.yaml
  - stats-tags.yaml
