# Each tenant's logins are signed with its own key, which only the issuer holds.
issuer_service: {cluster: erp-issuer, secret: {env: ERP_INTERNAL_SECRET}}
access_log: true
tokens:
  login:
    kind: identity
    issuer: "https://erp.example.com/login"
    audiences: [erp-api]
    remote: true
    claims: {tenant: tenant_guid}
headers: {access_scope: X-Access-Scope, entity_id: X-Entity-Id, entity_type: X-Entity-Type}
implied_permissions: {full.manage: ["*"]}
require: [login]
streams: until_revoked
rules:
  - {name: health, match: {path: /health}, require: []}
  - {name: register, match: {path: /api/v1/auth/register}, require: [], tenant: required, rate_limit: account-write}
  - {name: confirm, match: {path: /api/v1/auth/confirm}, require: [], tenant: required, rate_limit: account-write}
  - name: reset-password
    match: {path: /api/v1/auth/reset-password}
    require: []
    tenant: required
    rate_limit: account-write
  - {name: auth, match: {prefix: /api/v1/auth}, require: [], streams: keep}
  - {name: generate-token, match: {path: /api/data/generatetoken}, rate_limit: generate-token}
  - name: write-order
    match: {prefix: /api/v1/orders, methods: [POST, PUT, PATCH]}
    permissions: {all: ["sales:read", "sales:write"]}
    body: {agentId: entity_id, workspaceId: tenant}
  - name: orders
    match: {prefix: /api/v1/orders, methods: [GET]}
    permissions: {any: ["sales:read", "accounting:read"]}

deploy:
  service: http://127.0.0.1:8080
  wasm: dist/erp_authz.wasm # from the top of the checkout or the release archive
  directory: ../directory.yaml
  service_paths: [/api/v1/auth/register, /api/v1/auth/confirm, /api/v1/auth/reset-password]
  http_filters:
    # 500 requests a minute for each address, counted in this proxy with no callout.
    - name: envoy.filters.http.local_ratelimit
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
        stat_prefix: per_address
        filter_enabled: {default_value: {numerator: 100}}
        filter_enforced: {default_value: {numerator: 100}}
        rate_limits: [{actions: [{remote_address: {}}]}]
        descriptors:
          - entries: [{key: remote_address}]
            token_bucket: {max_tokens: 500, tokens_per_fill: 500, fill_interval: 60s}
        max_dynamic_descriptors: 100000
        # For a request that has no IP address.
        token_bucket: {max_tokens: 500, tokens_per_fill: 500, fill_interval: 60s}
        always_consume_default_token_bucket: false
  connection_manager:
    local_reply_config:
      mappers:
        # Gives Envoy's own 429 the shape of our refusals.
        - filter:
            extension_filter:
              name: envoy.access_loggers.extension_filters.cel
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                expression: response.code_details == 'local_rate_limited'
          headers_to_add:
            - header: {key: retry-after, value: "1"}
            - header: {key: x-authz-refusal, value: rate_limited}
            - header: {key: cache-control, value: no-store}
          body_format_override:
            content_type: application/problem+json
            json_format: {status: "%RESPONSE_CODE%", title: Too many requests, detail: This address is over its rate limit., code: rate_limited}
