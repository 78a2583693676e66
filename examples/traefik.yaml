# Protects a service with Keyward's forward auth. Edit the four lines marked EDIT, then run this in
# the file's folder, with a credential that has the verify scope:
#
#   KEYWARD_API_KEY=kw_... traefik --configFile traefik.yaml

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  customers:
    address: 127.0.0.1:8080 # EDIT: listen address
    http:
      # Prevents spoofing: some frameworks treat X_Keyward_Group as X-Keyward-Group.
      aliasHeadersStrategy: delete

# This file is also the dynamic configuration. For an existing Traefik, put `http` in its own file.
providers:
  file:
    filename: traefik.yaml
    watch: false

http:
  routers:
    service:
      rule: PathPrefix(`/`)
      middlewares: [keyward-settings, keyward-check, keyward-hide-key]
      service: service

  middlewares:
    keyward-settings:
      headers:
        customRequestHeaders:
          X-Keyward-Credential: '{{ env "KEYWARD_API_KEY" }}'
          X-Keyward-Model: my-api # EDIT: the model slug

    # Traefik returns an empty 500 if Keyward is unreachable, and cannot forward x-ratelimit-*.
    keyward-check:
      forwardAuth:
        # If Keyward is behind API Gateway, use https://HOST/v1/gateway/auth. Traefik takes the Host
        # header and SNI from it, and verifies the certificate.
        address: http://127.0.0.1:8787/v1/gateway/auth # EDIT: Keyward's address
        # Anthropic-Version selects the error type of a 402.
        authRequestHeaders:
          [Authorization, X-Api-Key, Anthropic-Version, X-Keyward-Credential, X-Keyward-Model]
        # Removes all matching request headers, including the two set above, then adds Keyward's.
        authResponseHeadersRegex: ^X-Keyward-
        trustForwardHeader: false
        maxResponseBodySize: 65536

    keyward-hide-key:
      headers:
        customRequestHeaders:
          Authorization: ""
          X-Api-Key: ""

  services:
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8000 # EDIT: your service
