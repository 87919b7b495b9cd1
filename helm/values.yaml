# Start from values-production.yaml, or try values-sandbox.yaml. See docs/kubernetes.md.

# Build both from the Dockerfile, and push them to your registry.
image:
  repository: signaling-proxy
  tag: ""  # Default: the chart's appVersion.
  digest: ""  # If set, the tag is ignored.
  pullPolicy: IfNotPresent
mediaImage:  # Built with --target media. Only the probe and the simulator use it.
  repository: signaling-proxy-media
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The proxy's configuration file (docs/configuration.md). It needs upstreams, and tenants or admin_keys.
# It goes into a ConfigMap, so write each secret as ${NAME}. Running pods reload it.
config:
  secrets: ["${PROXY_SECRET}"]
  storage: memory://  # Or sqlite:////data/books.db for one replica, or a Redis URL.
  metrics_port: 9090
  shutdown_delay_seconds: 5
  # shutdown_socket_seconds defaults to 3600, so that SDK sessions finish in a rollout. On SQLite, 0.
  # shutdown_grace_seconds defaults to the longest create_timeout_seconds, plus 5.
  # admin_port, with admin_keys, gets a Service of its own, and is never published.

# The volume for a sqlite: storage. It is mounted at the file's folder, and uninstall keeps it.
persistence:
  size: 2Gi
  storageClassName: ""  # Default: the cluster's.
  existingClaim: ""

# Each ${NAME} in config reads the key NAME of one Secret. The chart makes that Secret from
# `secrets`, or uses the one named in `existingSecret`.
secrets: {}
existingSecret: ""

replicaCount: 1
# Without Redis each replica counts alone, so N replicas allow N times every limit.
allowPerReplicaLimits: false
# How long your gateway needs to notice that a pod is stopping.
preStopSeconds: 5
listenAddress: 0.0.0.0  # "::" in an IPv6 or dual-stack cluster.

# A replica is one process and uses one core at most. A CPU limit would only add latency.
# The requests fit 5,000 live sessions, and the limit fits the default bounds (docs/performance.md).
resources:
  requests: {cpu: 500m, memory: 512Mi}
  limits: {memory: 1536Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

fullnameOverride: ""
serviceAccountName: ""
priorityClassName: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# Pods are spread over these topology keys where possible.
spreadOver: [topology.kubernetes.io/zone, kubernetes.io/hostname]
extraEnv: []  # Such as OTEL_EXPORTER_OTLP_ENDPOINT, which turns traces on.
extraVolumes: []
extraVolumeMounts: []

service:
  type: ClusterIP
  port: 80
  annotations: {}

# ingress and httpRoute take their host and path from config.public_url.
ingress:
  enabled: false
  className: ""
  tlsSecretName: ""
  annotations:  # For ingress-nginx. Other controllers ignore them and need their own.
    nginx.ingress.kubernetes.io/proxy-body-size: 16m
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
    nginx.ingress.kubernetes.io/proxy-read-timeout: "300"
    nginx.ingress.kubernetes.io/enable-access-log: "false"  # URLs hold tokens.
httpRoute:
  enabled: false
  parentRefs: []
  annotations: {}

# Scales on CPU, and needs Redis.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70  # A percentage of resources.requests.cpu.

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

networkPolicy:
  enabled: false
  from: []  # Peers that may call the proxy: your gateway.
  metricsFrom: []  # Peers that may read its metrics.
  adminFrom: []  # Peers that may call config.admin_port. `kubectl port-forward` needs none.
  egress: []  # If set, the proxy reaches only these and DNS.

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# Runs the Decart simulator beside the proxy, at http://127.0.0.1:9000. Kubernetes 1.29 or newer.
sandbox:
  enabled: false

# A `helm test` that runs a session with real video. A real provider bills it.
probe:
  enabled: false
  url: ""  # Default: config.public_url or the Service, plus the first Decart upstream's mount.
  model: ""  # Default: that upstream's first public model name.
  secretKey: PROBE_API_KEY  # The Secret's key that holds a tenant key.
