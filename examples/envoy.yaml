# Protects a service with Keyward's forward auth. Edit the four lines marked EDIT, then run this in
# the file's folder, with a credential that has the verify scope:
#
#   KEYWARD_API_KEY=kw_... envoy --config-path envoy.yaml --disable-hot-restart

static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8080 } # EDIT: listen address
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: customers
                # Prevents spoofing: some frameworks treat X_Keyward_Group as X-Keyward-Group.
                common_http_protocol_options: { headers_with_underscores_action: DROP_HEADER }
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      request_headers_to_remove: [authorization, x-api-key]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: service, timeout: 0s } # The 15s default truncates streams.
                http_filters:
                  - name: drop-forged-headers
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove_on_match: { key_matcher: { prefix: x-keyward- } }
                  - name: keyward
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      # anthropic-version selects the error type of a 402.
                      allowed_headers:
                        patterns: [{ exact: authorization }, { exact: x-api-key }, { exact: anthropic-version }]
                      http_service:
                        server_uri: { uri: keyward, cluster: keyward, timeout: 10s }
                        # Unlike path_prefix, this keeps the client's path out of the check.
                        path_override: /v1/gateway/auth
                        authorization_request:
                          headers_to_add:
                            - { key: x-keyward-credential, value: "%ENVIRONMENT(KEYWARD_API_KEY)%" }
                            - { key: x-keyward-model, value: my-api } # EDIT: the model slug
                        authorization_response:
                          allowed_upstream_headers: { patterns: [{ prefix: x-keyward- }] }
                          allowed_client_headers_on_success: { patterns: [{ prefix: x-ratelimit- }] }
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                # Envoy drops the body of a 5xx from the check.
                local_reply_config:
                  mappers:
                    - filter:
                        and_filter:
                          filters:
                            - response_flag_filter: { flags: [UAEX] }
                            - status_code_filter: { comparison: { value: { default_value: 503 } } }
                      body_format_override:
                        json_format:
                          error: { message: API keys cannot be checked right now, type: api_error, code: null }

  clusters:
    # If Keyward is behind API Gateway, use address HOST and port 443, and add this to the cluster.
    # The Lua filter is needed because the check carries the client's Host, and no setting overrides it.
    #   transport_socket:
    #     name: tls
    #     typed_config:
    #       "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
    #       sni: HOST
    #       auto_sni_san_validation: true
    #       common_tls_context:
    #         validation_context: { trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt } }
    #   typed_extension_protocol_options:
    #     envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
    #       "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
    #       explicit_http_config: { http_protocol_options: {} }
    #       http_filters:
    #         - name: host
    #           typed_config:
    #             "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
    #             default_source_code:
    #               inline_string: function envoy_on_request(r) r:headers():replace(":authority", "HOST") end
    #         - name: codec
    #           typed_config:
    #             "@type": type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec
    - name: keyward
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: keyward
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8787 } # EDIT: Keyward's address
    - name: service
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8000 } # EDIT: your service
