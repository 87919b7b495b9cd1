# An annotated Decart deployment. docs/configuration.md lists every key. Outside `secrets`,
# `upstreams` and `tenants`, each value is the default. Lines that are commented out are examples.
#
# ${NAME} reads the environment, and ${file:PATH} reads a file. Unknown keys are errors.
version: 1

# The first secret encrypts new ids and tokens, and any can decrypt them. Use 32 characters or more.
secrets: ["${PROXY_SECRET}"]
# public_url: https://rtc.example.com/ai  # The URL that clients see. Default: the request's.
trusted_proxies: []  # Gateways whose X-Forwarded-* headers are believed, such as 10.0.0.0/8.

storage: memory://  # One replica: sqlite:///books.db. Several: redis://redis:6379/0
storage_failure: local  # If the store is down, each replica counts alone. `refuse` answers 503.
storage_timeout_seconds: 0.2
storage_prefix: signaling-proxy  # Keeps deployments that share a Redis apart.
usage_retention_days: 400
failed_auth: 300/minute  # Per client address. Valid callers are never counted or refused.

heartbeat_seconds: 15  # Keep it below the gateway's idle timeout.
keep_alive_seconds: 650  # Keep it above the gateway's idle timeout for connections.
shutdown_delay_seconds: 1  # How long it keeps listening after SIGTERM, while /readyz fails.
# shutdown_grace_seconds: 35  # For calls in flight. Default: create_timeout_seconds + 5.
shutdown_socket_seconds: 0  # How long a stopping replica waits for SDK sessions to end.
# metrics_port: 9090
# admin_port: 8081  # The operator's API and the console. Keep it off the internet.
admin_keys: []  # Hashes from `signaling-proxy keygen`.

webhooks: []
# - {url: "https://billing.example/hooks", secret: "${WEBHOOK_SECRET}", events: [session.ended]}
# - {url: "https://meter.example/in", secret: "${WEBHOOK_SECRET}", headers: {authorization: "Bearer ${METER_TOKEN}"}}

log:
  level: info  # Usage records are written at every level.
  prompts: false
  images: false  # `true` logs each image's size and SHA-256, but not its content.

# For calls to providers, JWKS URLs and webhook receivers. An upstream's own `egress` replaces it.
egress:
  # ca_file: /etc/ssl/private-ca.pem  # Trusted in place of the public authorities.
  # proxy: http://egress.internal:3128

# These limits protect one process from running out of memory or connections.
bounds:
  streams: 20000  # The proxy lowers this to fit the open-file limit.
  requests: 2000
  buffered_bytes: 268435456  # All request bodies in memory.
  event_bytes: 65536
  frame_bytes: 4194304  # One WebSocket message.
  body_seconds: 60  # How long a client may take to send a body.
  stall_seconds: 10  # How long a client may take to send headers, or stop reading a reply.
  stream_idle_seconds: 300  # If the provider is silent for this long, the client must reconnect.

upstreams:
  video:
    provider: decart
    mount: /
    base_url: https://api.decart.ai
    api_key: ${DECART_API_KEY}
    models:  # Maps your public names to the provider's. Any other name is refused.
      studio: lucy-2.5
      restyle: lucy-restyle-2
    pricing:  # Credits a second. Default: 1, and twice that for `fast`.
      models: {studio: 3}
      default: 1
      tiers: {fast: 2}
      # round_up_seconds: 60
    ice_hosts:  # Maps the provider's STUN and TURN hosts to your own CNAMEs.
      turn.provider.example: turn.example.com
    timeout_seconds: 10
    create_timeout_seconds: 30  # This also applies to uploads.
    follow: true  # The proxy reads a session's events itself while no client does.
    http2: true  # Use HTTP/2 if the provider offers it. `false` forces HTTP/1.1.
    lease_seconds: 3600  # How long a silent session with no time limit counts as live.
    fallbacks: []  # Other Decart upstreams to try when this account cannot take a session.
    limits:  # For all tenants together. Set these to your plan's limits. Default: none.
      create: 300/minute
      control: 30000/minute
      concurrent_sessions: 100

tenants:
  acme:
    api_keys: ["${ACME_KEY_HASH}"]  # From `signaling-proxy keygen`. List two while rotating.
    jwt:  # Optional. Exactly one of jwks_url, public_key and secret.
      issuer: https://id.acme.example/
      audience: [web, ios]  # One value or a list.
      audience_claim: aud  # Cognito's access tokens have client_id instead.
      jwks_url: https://id.acme.example/jwks.json
    origins: [https://app.acme.example, "https://*.preview.acme.example", capacitor://localhost]
    upstreams: [video]  # Default: all.
    models: [studio]  # Default: all.
    tiers: []  # [fast] allows the SDKs' speed=fast, at twice the price.
    disabled: false  # `true` refuses its callers and ends its sessions.
    limits:
      budget: {seconds: 360000, per: month}  # Or per day, in UTC.
      prepaid: false  # `true`: its sessions spend credit that you top up.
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
