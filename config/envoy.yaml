# Envoy in front of two replicas, at https://rtc.example.com/ai. Each replica is configured with:
#
#   public_url: https://rtc.example.com/ai
#   trusted_proxies: [127.0.0.1]
#   storage: redis://127.0.0.1:6379
#
# Run it with `envoy -c envoy.yaml`. At the levels debug and trace, Envoy logs whole requests.

static_resources:
  listeners:
    - name: https
      address:
        socket_address: {address: 0.0.0.0, port_value: 443}
      per_connection_buffer_limit_bytes: 65536
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                # HTTP/2, because a browser opens only six HTTP/1.1 connections and a stream holds one.
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: /etc/ssl/certs/rtc.example.com.pem}
                    private_key: {filename: /etc/ssl/private/rtc.example.com.key}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: signaling_proxy
                # Without this, a client's own X-Forwarded-For is passed on as if Envoy had written it.
                use_remote_address: true
                normalize_path: true
                request_headers_timeout: 10s
                # Longer than heartbeat_seconds and create_timeout_seconds.
                stream_idle_timeout: 300s
                upgrade_configs: [{upgrade_type: websocket}]

                # Paths and queries hold sealed ids, tokens and keys, so they stay out of the log.
                # Join it with the proxy's on request_id.
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
                          method: "%REQ(:METHOD)%"
                          status: "%RESPONSE_CODE%"
                          flags: "%RESPONSE_FLAGS%"
                          milliseconds: "%DURATION%"
                          replica: "%UPSTREAM_HOST%"

                route_config:
                  virtual_hosts:
                    - name: rtc
                      domains: ["*"]
                      routes:
                        - match: {path_separated_prefix: /ai}
                          route:
                            cluster: replicas
                            timeout: 0s  # The default, 15 s, would cut every stream.
                            # Never add reset or 5xx: a create that is sent twice is paid twice.
                            retry_policy:
                              retry_on: connect-failure
                              num_retries: 2
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate

                # No buffer filter: the proxy checks a caller before it reads the body, and has its
                # own cap per route.
                http_filters:
                  # It leaves the API's replies alone, as they say no-transform.
                  - name: envoy.filters.http.compressor
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.compressor.v3.Compressor
                      compressor_library:
                        name: gzip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.compression.gzip.compressor.v3.Gzip
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      suppress_envoy_headers: true

  clusters:
    - name: replicas
      connect_timeout: 2s
      per_connection_buffer_limit_bytes: 65536
      load_assignment:
        cluster_name: replicas
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8082}}}
      # A draining replica fails this, and gets no more requests.
      health_checks:
        - http_health_check: {path: /readyz}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 3s
          unhealthy_threshold: 2
          healthy_threshold: 1
      # Each stream is a request and a connection, and the defaults stop at 1,024.
      circuit_breakers:
        thresholds:
          - {max_connections: 24000, max_requests: 24000, max_pending_requests: 4000, max_retries: 1000}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 600s}  # Below keep_alive_seconds.
          explicit_http_config: {http_protocol_options: {}}

overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 24000
