# A Decart deployment in full; docs/configuration.md has every key. A line that is commented out is
# an example. Any other line outside `secrets`, `upstreams` and `tenants` shows the default.
#
# ${NAME} reads the environment, and ${file:PATH} a mounted secret. Unknown keys are errors.
version: 1

# The first seals and all unseal. 32 characters or more each.
secrets: ["${PROXY_SECRET}"]
# public_url: https://rtc.example.com/ai  # Otherwise the request's own origin.
trusted_proxies: []  # Gateways whose forwarded headers count, such as 10.0.0.0/8.

storage: memory://  # One replica: sqlite:///books.db. Several: redis://redis:6379/0
storage_failure: local  # While Redis is down: `local` limits per process, or `refuse` with 503.
storage_timeout_seconds: 0.2
storage_prefix: signaling-proxy  # Keeps deployments that share a Redis apart.
usage_retention_days: 400
failed_auth: 300/minute  # Per client address. Valid callers are never counted or refused.

heartbeat_seconds: 15  # Keep it below the gateway's idle timeout.
keep_alive_seconds: 650  # Keep it above the gateway's, which is 600 at most on common clouds.
shutdown_delay_seconds: 1  # After SIGTERM: not ready, but still listening.
# shutdown_grace_seconds: 35  # Then, for calls in flight. Default: the longest create, plus 5.
shutdown_socket_seconds: 0  # How long a stopping replica lets the SDKs' sessions go on.
# metrics_port: 9090
# admin_port: 8081  # The operator's API and the console. Keep it off the internet.
admin_keys: []  # Hashes from `signaling-proxy keygen`.

webhooks: []
# - {url: "https://billing.example/hooks", secret: "${WEBHOOK_SECRET}", events: [session.ended]}
# - {url: "https://meter.example/in", secret: "${WEBHOOK_SECRET}", headers: {authorization: "Bearer ${METER_TOKEN}"}}

log:
  level: info  # Usage records are written at every level.
  prompts: false
  images: false  # Their size and SHA-256, never their content.

# For calls to providers and JWKS URLs. An upstream's own `egress` replaces it.
egress:
  # ca_file: /etc/ssl/private-ca.pem  # Trusted in place of the public authorities.
  # proxy: http://egress.internal:3128

# What one process holds at most.
bounds:
  streams: 20000  # Lowered to fit the open-file limit.
  requests: 2000
  buffered_bytes: 268435456  # Request bodies.
  event_bytes: 65536
  frame_bytes: 4194304  # One WebSocket message.
  body_seconds: 60  # To send a request's body.
  stall_seconds: 10  # To send its headers, or to take more of a reply.
  stream_idle_seconds: 300  # Of silence from the provider, before the client is told to reconnect.

upstreams:
  video:
    provider: decart
    mount: /
    base_url: https://api.decart.ai
    api_key: ${DECART_API_KEY}
    models:  # Public name to the provider's. Any other name is refused.
      studio: lucy-2.5
      restyle: lucy-restyle-2
    pricing:  # Credits a second. Default: 1, and twice that for `fast`.
      models: {studio: 3}
      default: 1
      tiers: {fast: 2}
      # round_up_seconds: 60
    ice_hosts:  # The provider's STUN and TURN names, to CNAMEs of your own.
      turn.provider.example: turn.example.com
    timeout_seconds: 10
    create_timeout_seconds: 30  # Uploads get this too.
    follow: true  # The proxy reads a session's events itself while no client does.
    http2: true  # Where the provider offers it. `false` forces HTTP/1.1.
    lease_seconds: 3600  # How long a slot lasts if the provider states no expiry.
    fallbacks: []  # Other Decart upstreams, whose account takes a create when this one cannot.
    limits:  # The provider's own limits, which all tenants share. Off unless set.
      create: 300/minute
      control: 30000/minute
      concurrent_sessions: 100

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]  # From `signaling-proxy keygen`. List two while rotating.
    jwt:  # Optional. Exactly one of jwks_url, public_key and secret.
      issuer: https://id.acme.example/
      audience: [web, ios]  # One, or a list.
      audience_claim: aud  # Cognito's access tokens have client_id instead.
      jwks_url: https://id.acme.example/jwks.json
    origins: [https://app.acme.example, "https://*.preview.acme.example", capacitor://localhost]
    upstreams: [video]  # Default: all.
    models: [studio]  # Default: all.
    tiers: []  # [fast] allows the SDKs' speed=fast, at twice the price.
    disabled: false  # `true` refuses its callers and ends its sessions.
    limits:
      budget: {seconds: 360000, per: month}  # Or per day, in UTC.
      prepaid: false  # `true`: its sessions draw on credit that you grant it.
      create: 30/minute  # Default: 600/minute.
      control: 1200/minute  # Default: 60000/minute.
      concurrent_sessions: 20
      max_session_seconds: 600
      end_after_disconnect_seconds: 30  # Ends the session of a tab that has crashed.
      per_user:
        budget: {seconds: 600, per: day}
        prepaid: false  # `true`: the tenant grants credit to each user.
        create: 5/minute
        control: 300/minute
        concurrent_sessions: 2
