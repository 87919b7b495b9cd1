{{- include "proxy.checks" . -}}
{{- $kept := include "proxy.keptReplicas" . -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "proxy.metadata" . | nindent 2 }}
  {{- if $kept }}
  annotations:
    signaling-proxy/keeps-replicas: "true"
  {{- end }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- else if $kept }}
  replicas: {{ $kept }}
  {{- end }}
  strategy:
    {{- if include "proxy.booksFolder" . }}
    # The file takes one process, so the old pod has to be gone first.
    type: Recreate
    {{- else }}
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
    {{- end }}
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "proxy.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "proxy.selector" . | fromYaml) (include "proxy.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        # The proxy reads these once, so a change has to roll the pods.
        checksum/config: {{ include "proxy.configAtStart" . | sha256sum | quote }}
        checksum/secrets: {{ toJson .Values.secrets | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "proxy.pod" . | nindent 6 }}
      # The last 30 s are for sockets to close, and for the other replicas to take sessions over.
      terminationGracePeriodSeconds: {{ add .Values.preStopSeconds .Values.config.shutdown_delay_seconds (include "proxy.socketSeconds" .) (include "proxy.drainSeconds" .) 30 }}
      {{- if .Values.sandbox.enabled }}
      initContainers:
        - {{ include "proxy.simulator" . | indent 10 | trim }}
      {{- end }}
      containers:
        - {{ include "proxy.server" . | indent 10 | trim }}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          # Slow to give up: a restart would not help a replica that is only busy.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            preStop:
              exec:
                command: [sleep, {{ quote .Values.preStopSeconds }}]
      {{- $claim := (.Values.persistence).existingClaim | default (include "proxy.name" .) }}
      {{- include "proxy.volumes" (list . (dict "persistentVolumeClaim" (dict "claimName" $claim))) | nindent 6 }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.spreadOver }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "proxy.selector" $ | nindent 14 }}
        {{- end }}
      {{- end }}
