# What every bootstrap has, as Envoy's guide for edge proxies advises.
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
# The default refuses the expression of a long path with parameters.
layered_runtime:
  layers: [{name: static, static_layer: {re2.max_program_size.error_level: 10000}}]
---
"@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
stat_prefix: edge
use_remote_address: true
normalize_path: true
merge_slashes: true
# An invoice number may hold %2F. The filter refuses one that would change the rule.
path_with_escaped_slashes_action: KEEP_UNCHANGED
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
          details: "%RESPONSE_CODE_DETAILS%"
          authz: "%FILTER_STATE(wasm.erp_authz:PLAIN)%"
