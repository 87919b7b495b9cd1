# The smallest configuration. `signaling-proxy check --config FILE` validates a file.
secrets: ["${PROXY_SECRET}"]  # 32 characters or more: openssl rand -hex 32

upstreams:
  video:
    provider: decart
    api_key: ${DECART_API_KEY}

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]  # The hash that `signaling-proxy keygen` prints, not the key.
    origins: [https://app.acme.example]
