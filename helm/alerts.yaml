# Prometheus rules, explained in docs/operations.md. Outside Kubernetes, load this file as it is
# and name the scrape job signaling-proxy. The chart puts in its own job.
# An alert is critical only if nothing that a caller sends can raise it.
groups:
  - name: signaling-proxy
    rules:
      - alert: SignalingProxyDown
        expr: absent(up{job="signaling-proxy"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica answers Prometheus.

      - alert: SignalingProxyAccountRefused
        expr: >-
          sum by (namespace, job, upstream, kind) (increase(signaling_proxy_upstream_faults_total{job="signaling-proxy", kind=~"key_refused|account_empty"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The provider behind {{ $labels.upstream }} refuses our account: {{ $labels.kind }}."

      # A warning, because another account is taking the sessions.
      - alert: SignalingProxyAccountSkipped
        expr: >-
          (sum by (namespace, job, upstream) (increase(signaling_proxy_fallbacks_total{job="signaling-proxy", cause=~"skipped|key_refused|account_empty|no_connection"}[10m])) > 0)
          and (max by (namespace, job, upstream) (signaling_proxy_upstream_state{job="signaling-proxy", state=~"key_refused|account_empty|failing"}) == 1)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The account of {{ $labels.upstream }} is failing, and creates are passing over it."

      - alert: SignalingProxyUpstreamUnreachable
        expr: >-
          sum by (namespace, job, upstream) (rate(signaling_proxy_upstream_faults_total{job="signaling-proxy", kind="unreachable"}[5m]))
          / sum by (namespace, job, upstream) (rate(signaling_proxy_upstream_seconds_count{job="signaling-proxy"}[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls to {{ $labels.upstream }} get no connection."

      # A warning, because a caller's bad input can make a provider fail, hang or hang up.
      - alert: SignalingProxyUpstreamFailing
        expr: >-
          sum by (namespace, job, upstream) (rate(signaling_proxy_upstream_faults_total{job="signaling-proxy", kind!="unreachable"}[5m]))
          / sum by (namespace, job, upstream) (rate(signaling_proxy_upstream_seconds_count{job="signaling-proxy"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls to {{ $labels.upstream }} fail."

      - alert: SignalingProxySessionOrphaned
        expr: >-
          sum by (namespace, job, upstream) (increase(signaling_proxy_sessions_orphaned_total{job="signaling-proxy"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A session on {{ $labels.upstream }} may be billed although nobody holds it."

      # A replica that dies leaves a few estimates, which need no action.
      - alert: SignalingProxySessionsEstimated
        expr: >-
          (sum by (namespace, job, upstream) (increase(signaling_proxy_sessions_estimated_total{job="signaling-proxy"}[1h])) > 3)
          / sum by (namespace, job, upstream) (increase(signaling_proxy_sessions_ended_total{job="signaling-proxy"}[1h])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of sessions on {{ $labels.upstream }} closed with an estimate."

      # Replicas share the outbox, and each reports the whole of it.
      - alert: SignalingProxyWebhooksLate
        expr: max by (namespace, job, receiver) (signaling_proxy_webhook_outbox_oldest_seconds{job="signaling-proxy"}) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A webhook for {{ $labels.receiver }} has waited {{ $value | humanizeDuration }}."

      - alert: SignalingProxyOutboxFilling
        expr: max by (namespace, job, receiver) (signaling_proxy_webhook_outbox_messages{job="signaling-proxy"}) > 50000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The outbox for {{ $labels.receiver }} is over half full. When it is full, the oldest are dropped."

      - alert: SignalingProxyWebhooksDropped
        expr: max by (namespace, job, receiver) (increase(signaling_proxy_webhooks_dropped_total{job="signaling-proxy"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Webhooks for {{ $labels.receiver }} were given up on. Send that period's events again."

      # It waits, because a replica that a rollout is about to replace may lack a new variable.
      - alert: SignalingProxyReloadFailed
        expr: signaling_proxy_config_reload_ok{job="signaling-proxy"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new configuration, and would not start with it."

      - alert: SignalingProxyRedisDown
        expr: max by (namespace, job) (signaling_proxy_storage_degraded{job="signaling-proxy"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A replica cannot reach Redis, so limits are not shared.

      - alert: SignalingProxyStorageLostData
        expr: sum by (namespace, job) (increase(signaling_proxy_storage_losses_total{job="signaling-proxy"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Redis has lost data, so usage may read too low and spent budgets may admit sessions.

      - alert: SignalingProxyFailingRequests
        expr: >-
          sum by (namespace, job, cause) (increase(signaling_proxy_refusals_total{job="signaling-proxy", cause=~"internal_error|overloaded|jwks_unavailable"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The proxy fails requests itself: {{ $labels.cause }}."

      - alert: SignalingProxyStreamsNearBound
        expr: >-
          signaling_proxy_open_streams{job="signaling-proxy"}
          / signaling_proxy_stream_capacity{job="signaling-proxy"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of the streams that it can."

      - alert: SignalingProxySlow
        expr: >-
          histogram_quantile(0.99, sum by (namespace, job, le) (rate(signaling_proxy_own_seconds_bucket{job="signaling-proxy"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The proxy adds {{ $value | humanizeDuration }} to one request in a hundred."
