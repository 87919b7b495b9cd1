# The proxy on one server, behind Caddy. See docs/one-server.md.
public_url: https://rtc.example.com
secrets: ["${PROXY_SECRET}"]
storage: ${STORAGE_URL}  # A SQLite file. The Compose file and the systemd unit each set this.
trusted_proxies: [127.0.0.1, 172.30.0.0/24]  # Caddy, under systemd and under Compose.
shutdown_delay_seconds: 0  # No other replica could take the traffic.

upstreams:
  video:
    provider: decart
    api_key: ${DECART_API_KEY}
    models: {studio: lucy-2.5}

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]
    origins: [https://app.acme.example]
    limits:
      concurrent_sessions: 20
      max_session_seconds: 600
