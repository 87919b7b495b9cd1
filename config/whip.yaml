# Publishing and playback on WHIP and WHEP servers. See docs/providers/whip.md.
public_url: https://rtc.example.com
secrets: ["${PROXY_SECRET}"]

upstreams:
  # A server that takes any stream name, as MediaMTX does.
  live:
    provider: whip
    mount: /live                            # OBS publishes to https://rtc.example.com/live/NAME/whip.
    base_url: https://media.internal:8889
    api_key: ${WHIP_API_KEY}                # Sent as a Bearer token. Leave it out if none is needed.
    publish_path: /{tenant}/{stream}/whip   # These two are the defaults.
    play_path: /{tenant}/{stream}/whep
    # Hosts that redirects and Location may point to. The proxy sends them the key.
    allowed_hosts: ["*.media.internal:8889"]
    ice_hosts:                              # Your own names for the STUN and TURN hosts.
      turn.vendor.example: turn.example.com
    trickle: true                           # Use false if the server has no PATCH or GET, like SRS.
    lease_seconds: 14400                    # How long a session counts as live if the server cannot be asked.

  # A server that gives each stream a secret URL, as Cloudflare Stream and LiveKit do.
  events:
    provider: whip
    mount: /events
    base_url: https://customer-code.cloudflarestream.com
    fixed_streams:
      acme:                                 # The tenant, then its name for the stream.
        stage:
          publish_url: https://customer-code.cloudflarestream.com/${STAGE_SECRET}/webRTC/publish
          play_url: https://customer-code.cloudflarestream.com/${STAGE_INPUT_ID}/webRTC/play

tenants:
  acme:
    # `signaling-proxy keygen` prints a key and its hash. Replace both hashes.
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000001"]
    origins: [https://app.acme.example]
    streams:                                # Nothing is granted by default.
      publish: [stage, cam-*]
      play: ["*"]
    limits:
      create: 300/minute                    # Counts both publishers and viewers.
  globex:
    api_keys: ["sha256:0000000000000000000000000000000000000000000000000000000000000002"]
    upstreams: [live]
    streams:
      publish: [lobby]                      # Each tenant has its own stream names.
      play: [lobby]
