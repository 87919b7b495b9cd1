# Avatar sessions for two tenants on one Protoface key. See docs/providers/protoface.md.
public_url: https://rtc.example.com
secrets: ["${PROXY_SECRET}"]
# storage: redis://redis.internal:6379  # With several replicas, so that they share limits.

upstreams:
  avatars:
    provider: protoface
    mount: /avatars                 # The SDK's base_url is https://rtc.example.com/avatars.
    api_key: ${PROTOFACE_API_KEY}
    worker_identity: studio-avatar  # The avatar's name in the room, unless the client gives one.
    limits:                         # For all tenants together. Set these to your plan's limits.
      create: 10/minute
      concurrent_sessions: 10

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]  # From `signaling-proxy keygen`.
    origins: [https://app.acme.example]
    avatars: [av_stock_001]         # Without a list, a tenant sees every avatar of the account.
    limits:
      create: 6/minute
      concurrent_sessions: 6
      max_session_seconds: 600      # The upper limit for max_duration_seconds.
      per_user: {concurrent_sessions: 1}
  globex:
    api_keys: ["${GLOBEX_KEY_HASH}"]
    avatars: [av_demo, av_stock_001]
    limits:
      create: 4/minute
      concurrent_sessions: 4
