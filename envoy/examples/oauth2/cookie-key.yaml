# The key that signs and encrypts the cookies. Envoy reads it from the variable.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: cookie-key
    generic_secret: {secret: {environment_variable: ERP_COOKIE_KEY}}
