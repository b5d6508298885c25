# Written by `erp-authz render`. Edit filter.yaml, and render it again.
# Envoy needs these variables: ERP_INTERNAL_SECRET, ERP_SIGNING_KEY.
# The listener has no TLS: add it before you listen on anything but loopback.
admin: {address: {socket_address: {address: "127.0.0.1", port_value: 9901}}}
layered_runtime: {layers: [{name: static, static_layer: {re2.max_program_size.error_level: 10000}}]}
overload_manager:
  actions:
    - name: envoy.overload_actions.shrink_heap
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.95}}]
    - name: envoy.overload_actions.stop_accepting_requests
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.98}}]
  refresh_interval: "0.25s"
  resource_monitors:
    - name: envoy.resource_monitors.fixed_heap
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig
        max_heap_size_bytes: 2147483648
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000
static_resources:
  listeners:
    - name: edge
      address: {socket_address: {address: "127.0.0.1", port_value: 10000}}
      per_connection_buffer_limit_bytes: 32768
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          path: "%PATH(NQ:PATH)%"
                          authz: "%FILTER_STATE(wasm.erp_authz:PLAIN)%"
                          details: "%RESPONSE_CODE_DETAILS%"
                          method: "%REQ(:METHOD)%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          status: "%RESPONSE_CODE%"
                          time: "%START_TIME%"
                common_http_protocol_options: {headers_with_underscores_action: REJECT_REQUEST, idle_timeout: 3600s}
                http2_protocol_options:
                  initial_connection_window_size: 1048576
                  initial_stream_window_size: 65536
                  max_concurrent_streams: 100
                max_request_headers_kb: 96
                merge_slashes: true
                normalize_path: true
                path_with_escaped_slashes_action: KEEP_UNCHANGED
                request_headers_timeout: 10s
                request_timeout: 300s
                stat_prefix: edge
                stream_idle_timeout: 300s
                upgrade_configs: [{upgrade_type: websocket}]
                use_remote_address: true
                route_config:
                  name: erp
                  request_headers_to_add:
                    - append_action: OVERWRITE_IF_EXISTS_OR_ADD
                      header: {key: x-client-address, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                  virtual_hosts:
                    - name: erp
                      domains: ["*"]
                      routes:
                        - match: {path_separated_prefix: /api/erp, case_sensitive: false}
                          route: {cluster: erp-issuer-public}
                        - match: {path_separated_prefix: /auth/tenants, case_sensitive: false}
                          route: {cluster: erp-issuer-public}
                        - match:
                            safe_regex: {regex: "(?i)/api/feed/?"}
                            headers: [{name: ":method", string_match: {safe_regex: {regex: GET|HEAD}}}]
                          route: {cluster: service, timeout: 0s}
                        - {match: {prefix: /}, route: {cluster: service}}
                http_filters:
                  - name: erp_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: erp_authz
                        failure_policy: FAIL_RELOAD
                        vm_config:
                          code: {local: {filename: dist/erp_authz.wasm}}
                          environment_variables: {host_env_keys: [ERP_INTERNAL_SECRET, ERP_SIGNING_KEY]}
                          runtime: envoy.wasm.runtime.v8
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {
                              "issuer_service": {"cluster": "erp-issuer", "secret": {"env": "ERP_INTERNAL_SECRET"}},
                              "tokens": {
                                "erp": {
                                  "kind": "erp",
                                  "issuer": "https://erp.example.com",
                                  "keys": [{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}],
                                  "query": "erp_token"
                                },
                                "keycloak": {
                                  "kind": "identity",
                                  "issuer": "http://127.0.0.1:8180/realms/erp",
                                  "audiences": ["erp-api"],
                                  "claims": {
                                    "roles": "realm_access.roles",
                                    "tenant": "subdomain_id",
                                    "user": "erp_id"
                                  },
                                  "jwks": {
                                    "cluster": "keycloak",
                                    "uri": "http://127.0.0.1:8180/realms/erp/protocol/openid-connect/certs"
                                  },
                                  "query": "access_token"
                                }
                              },
                              "require": ["keycloak", "erp"],
                              "access_log": true,
                              "streams": "until_revoked",
                              "rules": [
                                {"name": "health", "match": {"path": "/health"}, "require": []},
                                {
                                  "name": "backchannel-logout",
                                  "match": {"path": "/api/erp/backchannel-logout"},
                                  "require": [],
                                  "streams": "keep"
                                },
                                {
                                  "name": "exchange",
                                  "match": {"prefix": "/api/erp"},
                                  "require": ["keycloak"],
                                  "streams": "keep"
                                },
                                {
                                  "name": "tenants",
                                  "match": {"path": "/auth/tenants"},
                                  "require": ["keycloak"],
                                  "streams": "keep"
                                },
                                {
                                  "name": "create-invoice",
                                  "match": {"prefix": "/api/sales/invoices", "methods": ["POST"]},
                                  "branch": "required",
                                  "module": "Sales",
                                  "permissions": {"all": ["sales:write"]}
                                },
                                {
                                  "name": "feed",
                                  "match": {"path": "/api/feed", "methods": ["GET"]},
                                  "module": "Sales",
                                  "query_params": {"branchId": "branch", "companyId": "company"},
                                  "tokens_from": ["header", "query"]
                                },
                                {"name": "sales", "match": {"prefix": "/api/sales"}, "module": "Sales"},
                                {
                                  "name": "ledger",
                                  "match": {"prefix": "/api/companies/{companyId}/branches/{branchId}/ledger"},
                                  "module": "Accounting",
                                  "path_params": {"branchId": "branch", "companyId": "company"},
                                  "permissions": {"all": ["accounting:read"]}
                                },
                                {
                                  "name": "reports",
                                  "match": {"prefix": "/api/reports"},
                                  "query_params": {"branchId": "branch", "companyId": "company", "userId": "user"}
                                },
                                {
                                  "name": "accounting",
                                  "match": {"prefix": "/api/accounting"},
                                  "module": "Accounting",
                                  "permissions": {"all": ["accounting:read"]}
                                },
                                {"name": "hr", "match": {"prefix": "/api/hr"}, "module": "Hr"},
                                {"name": "rest", "match": {"prefix": "/api"}}
                              ]
                            }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: erp-issuer
      connect_timeout: 1s
      outlier_detection:
        base_ejection_time: 10s
        consecutive_local_origin_failure: 2
        enforcing_consecutive_5xx: 0
        max_ejection_percent: 50
        split_external_local_origin_errors: true
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: erp-issuer
        endpoints:
          - {lb_endpoints: [{endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8082}}}}]}
    - name: erp-issuer-public
      connect_timeout: 1s
      outlier_detection:
        base_ejection_time: 10s
        consecutive_local_origin_failure: 2
        enforcing_consecutive_5xx: 0
        max_ejection_percent: 50
        split_external_local_origin_errors: true
      per_connection_buffer_limit_bytes: 32768
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: erp-issuer-public
        endpoints:
          - {lb_endpoints: [{endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8081}}}}]}
    - name: keycloak
      connect_timeout: 1s
      outlier_detection:
        base_ejection_time: 10s
        consecutive_local_origin_failure: 2
        enforcing_consecutive_5xx: 0
        max_ejection_percent: 50
        split_external_local_origin_errors: true
      load_assignment:
        cluster_name: keycloak
        endpoints:
          - {lb_endpoints: [{endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8180}}}}]}
    - name: service
      connect_timeout: 1s
      per_connection_buffer_limit_bytes: 32768
      load_assignment:
        cluster_name: service
        endpoints:
          - {lb_endpoints: [{endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8080}}}}]}
