# Envoy's oauth2 filter signs the browser in, and turns its cookie into the one token that this filter needs.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  provider:
    kind: identity
    issuer: "http://127.0.0.1:8180"
    audiences: ["https://api.example.com"]
    jwks: {cluster: provider, uri: "http://127.0.0.1:8180/jwks"}
    claims: {tenant: tenant}
require: [provider]
grants: directory
streams: until_revoked
rules:
  - name: backchannel-logout
    match: {path: /api/erp/backchannel-logout}
    require: []
    grants: token
    streams: keep
  - {name: home, match: {path: /, methods: [GET]}}
  # A form can set no header, so the branch is in the address.
  - name: create-invoice
    match: {path: "/branches/{branchId}/invoices", methods: [POST]}
    module: Sales
    permissions: {all: ["sales:write"]}
    path_params: {branchId: branch}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive, as are the two secrets' files
  directory: ../directory.yaml

  http_filters:
    # A browser adds its cookies to a form that another site sends, and erp_authz sees only the token made from them.
    - name: same_origin_writes
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
        rules:
          action: ALLOW
          policies:
            reads:
              principals: [{any: true}]
              permissions: [{header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD}}}}]
            own-pages:
              principals: [{header: {name: sec-fetch-site, string_match: {exact: same-origin}}}]
              permissions: [{any: true}]
            backchannel-logout:
              principals: [{any: true}]
              permissions: [{url_path: {path: {exact: /api/erp/backchannel-logout}}}]

    - name: envoy.filters.http.oauth2
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.oauth2.v3.OAuth2
        config:
          authorization_endpoint: http://127.0.0.1:8180/auth
          token_endpoint: {cluster: provider, uri: "http://127.0.0.1:8180/token", timeout: 5s}
          # Without it, the provider would sign the same session straight back in.
          end_session_endpoint: http://127.0.0.1:8180/session/end
          auth_scopes: [openid]
          resources: ["https://api.example.com/jwt"]
          credentials:
            client_id: erp-pages
            token_secret:
              name: client-secret
              sds_config: {path_config_source: {path: envoy/examples/oauth2/client-secret.yaml}}
            hmac_secret:
              name: cookie-key
              sds_config: {path_config_source: {path: envoy/examples/oauth2/cookie-key.yaml}}
          redirect_uri: "%REQ(x-forwarded-proto)%://%REQ(:authority)%/oauth2/callback"
          redirect_path_matcher: {path: {exact: /oauth2/callback}}
          signout_path: {path: {exact: /oauth2/sign-out}}
          pass_through_matcher: [{name: ":path", string_match: {exact: /api/erp/backchannel-logout}}]
          forward_bearer_token: true
          # With a refresh token among them, copied cookies would outlive a revocation.
          use_refresh_token: false
          # A browser would hold back STRICT cookies on its way back from the provider.
          cookie_configs:
            bearer_token_cookie_config: {same_site: LAX}
            id_token_cookie_config: {same_site: LAX}
            oauth_hmac_cookie_config: {same_site: LAX}
            oauth_expires_cookie_config: {same_site: LAX}
            oauth_nonce_cookie_config: {same_site: LAX}
            code_verifier_cookie_config: {same_site: LAX}

  connection_manager:
    # A WebSocket starts as a GET, so `same_origin_writes` would let another origin open one.
    upgrade_configs: []
    # The oauth2 filter keeps sending a token that is refused. These pages give the user a way out.
    local_reply_config:
      mappers:
        # Only `identity_revoked` has 498. A 401 can be a fault in the settings, which no new sign-in would mend.
        - filter: {status_code_filter: {comparison: {op: EQ, value: {default_value: 498, runtime_key: pages.revoked}}}}
          status_code: 401
          body_format_override:
            content_type: text/html; charset=utf-8
            text_format_source:
              inline_string: >-
                <!doctype html><html lang="en"><title>Signed out</title>
                <h1>Your sign-in has ended</h1><a href="/oauth2/sign-out">Sign in again</a>
        - filter: {status_code_filter: {comparison: {op: EQ, value: {default_value: 403, runtime_key: pages.refused}}}}
          body_format_override:
            content_type: text/html; charset=utf-8
            text_format_source:
              inline_string: >-
                <!doctype html><html lang="en"><title>Refused</title>
                <h1>That is not allowed</h1><a href="/">Home</a> <a href="/oauth2/sign-out">Sign out</a>
