# Live feeds: consumers on one shared key, and an operator on its own. See docs/providers/luxxon.md.
public_url: https://rtc.example.com
secrets: ["${PROXY_SECRET}"]

upstreams:
  feeds:
    provider: luxxon
    mount: /feeds                     # The SDK's baseUrl is https://rtc.example.com/feeds.
    base_url: https://api.luxxon.dev/api/v1   # The default. It includes /api/v1.
    api_key: ${LUXXON_API_KEY}
    allowed_hosts: ["*.cloudflarestream.com"] # The default. Narrow it to your customer host.
    ice_hosts:                        # Your own STUN server, in place of the one in Link.
      stun.cloudflare.com: stun.example.com

  crew:
    provider: luxxon
    mount: /crew
    api_key: ${LUXXON_OPERATOR_API_KEY}
    dedicated: true                   # One tenant only. Opens list and the operator's routes.
    workspace_id: 00000000-0000-4000-8000-000000000000  # The key's own. It tells earning from spending.

tenants:
  acme:
    # `signaling-proxy keygen` prints a key and its hash. Replace both hashes.
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000001"]
    origins: [https://app.acme.example]   # Pages that play a whepUrl need to be listed too.
    upstreams: [feeds]                # Beside a dedicated upstream, every tenant needs a list.
    limits:
      create: 10/minute
      control: 1200/minute            # The SDK polls each session once a second.
      concurrent_sessions: 5
      max_session_seconds: 600        # Clamps maxDurationSeconds.
  field-team:
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000002"]
    upstreams: [crew]
