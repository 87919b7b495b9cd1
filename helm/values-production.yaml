# A production example. Replace the registry, the hosts, the networks and the tenant.
image:
  repository: registry.example.com/signaling-proxy
mediaImage:
  repository: registry.example.com/signaling-proxy-media

# It holds PROXY_SECRET, DECART_API_KEY, REDIS_URL and ACME_KEY_HASH.
existingSecret: signaling-proxy-keys

config:
  public_url: https://rtc.example.com/ai
  storage: ${REDIS_URL}
  trusted_proxies: [10.0.0.0/8]  # The gateway's pods.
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
        per_user: {create: 5/minute, concurrent_sessions: 2}

autoscaling:
  enabled: true
  minReplicas: 3
podDisruptionBudget:
  enabled: true

httpRoute:
  enabled: true
  parentRefs:
    - {name: public, namespace: gateway}

networkPolicy:
  enabled: true
  from:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: gateway}}
  metricsFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
  egress:
    - ports: [{port: 443}]  # The provider, tenants' JWKS and webhook receivers.
    - ports: [{port: 6379}]
      to:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: redis}}

serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
