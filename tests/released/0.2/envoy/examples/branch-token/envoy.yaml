# A login ends in a token for one branch, which stands alone in Authorization.
# Run it from the top of the checkout or the release archive: see docs/examples.md.
admin:
  address: {socket_address: {address: 127.0.0.1, port_value: 9901}}

overload_manager:
  refresh_interval: 0.25s
  resource_monitors:
    - name: envoy.resource_monitors.fixed_heap
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig
        max_heap_size_bytes: 2147483648
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000
  actions:
    - name: envoy.overload_actions.shrink_heap
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.95}}]
    - name: envoy.overload_actions.stop_accepting_requests
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.98}}]

static_resources:
  listeners:
    - name: edge
      # Add TLS before you listen on anything but loopback.
      address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      per_connection_buffer_limit_bytes: 32768
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                use_remote_address: true
                normalize_path: true
                merge_slashes: true
                # An invoice number may hold %2F. The filter refuses one that would change the rule.
                path_with_escaped_slashes_action: KEEP_UNCHANGED
                max_request_headers_kb: 96 # two tokens of 32 KB, and the rest
                request_headers_timeout: 10s
                request_timeout: 300s
                stream_idle_timeout: 300s
                common_http_protocol_options: {idle_timeout: 3600s, headers_with_underscores_action: REJECT_REQUEST}
                http2_protocol_options:
                  max_concurrent_streams: 100
                  initial_stream_window_size: 65536
                  initial_connection_window_size: 1048576
                upgrade_configs: [{upgrade_type: websocket}]
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          method: "%REQ(:METHOD)%"
                          path: "%PATH(NQ:PATH)%" # a query may hold a secret
                          status: "%RESPONSE_CODE%"
                          authz: "%FILTER_STATE(wasm.erp_authz:PLAIN)%"
                route_config:
                  request_headers_to_add:
                    - header: {key: x-client-address, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  virtual_hosts:
                    - name: erp
                      domains: ["*"]
                      routes:
                        # In any case, as the rules match: else /API/... would reach the service on a lighter rule.
                        - match: {path_separated_prefix: /api/auth, case_sensitive: false}
                          route: {cluster: erp-issuer-public}
                        - match: {path_separated_prefix: /api/sales/invoices, case_sensitive: false}
                          route: {cluster: service}
                          typed_per_filter_config:
                            envoy.filters.http.buffer:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.BufferPerRoute
                              buffer: {max_request_bytes: 4194304} # room for `limits.body_size`, once filled in
                        - match: {prefix: /}
                          route: {cluster: service}
                http_filters:
                  - name: erp_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: erp_authz
                        failure_policy: FAIL_RELOAD
                        vm_config:
                          runtime: envoy.wasm.runtime.v8
                          code: {local: {filename: dist/erp_authz.wasm}}
                          environment_variables: {host_env_keys: [ERP_INTERNAL_SECRET]}
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {
                              "issuer_service": {"cluster": "erp-issuer", "secret": {"env": "ERP_INTERNAL_SECRET"}},
                              "access_log": true,
                              "tokens": {
                                "branch": {
                                  "kind": "context",
                                  "issuer": "https://erp.example.com/context",
                                  "audiences": ["erp-services"],
                                  "jwks": {"cluster": "erp-issuer-public", "uri": "http://erp-issuer/.well-known/jwks.json"},
                                  "header": "authorization",
                                  "forward": false
                                }
                              },
                              "headers": {
                                "user": "X-Account-Id",
                                "tenant": "X-Workspace-Id",
                                "member": "X-Member-Id",
                                "branch": "X-Active-Branch-Id",
                                "branches": "X-Branch-Ids",
                                "token_scope": "X-Token-Scope",
                                "request_id": "X-Request-Id",
                                "correlation_id": "X-Correlation-Id",
                                "email": null,
                                "company": null,
                                "modules": null,
                                "permissions": null
                              },
                              "require": ["branch"],
                              "streams": "until_revoked",
                              "rules": [
                                {"name": "health", "match": {"path": "/health"}, "require": []},
                                {
                                  "name": "auth",
                                  "match": {"prefix": "/api/auth"},
                                  "require": [],
                                  "forward_tokens": true,
                                  "streams": "keep"
                                },
                                {
                                  "name": "create-invoice",
                                  "match": {"prefix": "/api/sales/invoices", "methods": ["POST"]},
                                  "module": "Sales",
                                  "permissions": {"all": ["sales:write"]},
                                  "body": {"workspaceId": "tenant"}
                                },
                                {"name": "sales", "match": {"prefix": "/api/sales"}, "module": "Sales"},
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
                  # Holds the headers too until the body has passed, and then restores Content-Length.
                  # It is on only for the routes whose rules bind body fields.
                  - name: envoy.filters.http.buffer
                    disabled: true
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                      max_request_bytes: 4194304
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: service
      connect_timeout: 1s
      per_connection_buffer_limit_bytes: 32768
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}
    - name: erp-issuer-public
      connect_timeout: 1s
      per_connection_buffer_limit_bytes: 32768
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s} # the issuer hangs up after 75s
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: erp-issuer-public
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
    # The internal port. No route leads here.
    - name: erp-issuer
      connect_timeout: 1s
      # Sets aside a replica that is dead or frozen. A 503 does not count: without Redis, all of them give it.
      outlier_detection:
        split_external_local_origin_errors: true
        consecutive_local_origin_failure: 2
        enforcing_consecutive_5xx: 0
        base_ejection_time: 10s
        max_ejection_percent: 50
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s} # the issuer hangs up after 75s
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: erp-issuer
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8082}}}
