# Live feeds. Consumers share one Luxxon key, and a feed's operator has its own key.
# See docs/providers/luxxon.md.
public_url: https://rtc.example.com
secrets: ["${PROXY_SECRET}"]

upstreams:
  feeds:
    provider: luxxon
    mount: /feeds                     # The SDK's baseUrl is https://rtc.example.com/feeds.
    base_url: https://api.luxxon.dev/api/v1   # The default. It includes /api/v1.
    api_key: ${LUXXON_API_KEY}
    allowed_hosts: ["*.cloudflarestream.com"] # The default. Narrow it to your customer host.
    ice_hosts:                        # Replaces the STUN server in Link headers with your own.
      stun.cloudflare.com: stun.example.com

  crew:
    provider: luxxon
    mount: /crew
    api_key: ${LUXXON_OPERATOR_API_KEY}
    dedicated: true                   # For one tenant, who may also list sessions and operate feeds.
    # The key's workspace. Feeds that it only operates are not recorded as usage.
    workspace_id: 00000000-0000-4000-8000-000000000000

tenants:
  acme:
    # `signaling-proxy keygen` prints a key and its hash. Replace both hashes.
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000001"]
    origins: [https://app.acme.example]   # Pages that play a whepUrl need to be listed too.
    upstreams: [feeds]                # If any upstream is dedicated, every tenant needs this list.
    limits:
      create: 10/minute
      control: 1200/minute            # The SDK polls each session once a second.
      concurrent_sessions: 5
      max_session_seconds: 600        # The upper limit for maxDurationSeconds.
  field-team:
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000002"]
    upstreams: [crew]
