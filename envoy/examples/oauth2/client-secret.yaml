# The secret of the provider's client erp-pages. Envoy reads it from the variable.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: client-secret
    generic_secret: {secret: {environment_variable: ERP_CLIENT_SECRET}}
