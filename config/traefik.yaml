# Traefik in front of two replicas, at https://rtc.example.com/ai. Each replica is configured with:
#
#   public_url: https://rtc.example.com/ai
#   trusted_proxies: [127.0.0.1]
#   storage: redis://127.0.0.1:6379
#
# Save it as /etc/traefik/traefik.yaml, and run `traefik --configfile /etc/traefik/traefik.yaml`.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  websecure:
    address: ":443"
    # Traefik buffers no body, times out no response, passes WebSockets and replaces a client's
    # own X-Forwarded-For, all by default.

log:
  format: json
accessLog:
  format: json
  fields:
    names:
      RequestPath: drop  # It holds sealed ids, tokens and keys.
    headers:
      names:
        X-Request-Id: keep  # The proxy's log has the same value as request_id.

# Traefik takes routes only from a provider, so it reads this file again for the sections below.
providers:
  file:
    filename: /etc/traefik/traefik.yaml

tls:
  stores:
    default:
      defaultCertificate:
        certFile: /etc/ssl/certs/rtc.example.com.pem
        keyFile: /etc/ssl/private/rtc.example.com.key

http:
  routers:
    signaling-proxy:
      # PathPrefix(`/ai`) alone would also match /aim.
      rule: PathPrefix(`/ai/`) || Path(`/ai`)
      tls: {}
      middlewares: [compress, next-replica]
      service: replicas

  middlewares:
    compress:
      compress:
        # Traefik does not obey Cache-Control: no-transform, so event streams are named here.
        excludedContentTypes: [text/event-stream]
    next-replica:
      # This repeats only a request that reached no replica. Never add `status` or
      # `retryNonIdempotentMethod`: a create that is sent twice is paid twice.
      retry:
        attempts: 2

  services:
    replicas:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8081
          - url: http://127.0.0.1:8082
        # A draining replica fails this, and gets no more requests.
        healthCheck:
          path: /readyz
          interval: 1s
          timeout: 900ms
