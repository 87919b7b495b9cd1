# GPU sessions that clients prepay through x402. See docs/providers/mirrorstage.md.
public_url: https://rtc.example.com  # Used in status_url, websocket_url and payment requests.
secrets: ["${PROXY_SECRET}"]
# storage: redis://redis.internal:6379  # With several replicas, so that they share limits.

bounds:
  frame_bytes: 4194304  # The largest WebSocket message. One message may hold a whole MP3.

upstreams:
  gpu:
    provider: mirrorstage        # It has no api_key: each client pays from its own wallet.
    mount: /gpu
    create_timeout_seconds: 180  # If a create takes longer, the client pays but gets no session.
    # Served at /gpu/tos. The default is the provider's terms, with its name removed.
    terms: The terms of this service are at https://example.com/terms.

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]       # From `signaling-proxy keygen`.
    origins: [https://app.acme.example]  # Checked on the WebSocket too.
    limits:                              # max_session_seconds would have no effect here.
      create: 30/minute
      concurrent_sessions: 20
      per_user: {concurrent_sessions: 1}
