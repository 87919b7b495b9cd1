{{/* What the Deployment's pods and the test pods share. */}}

{{- define "proxy.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- $context := deepCopy .Values.podSecurityContext }}
  {{- if and (include "proxy.booksFolder" .) $context.runAsGroup }}
  {{- /* A new volume belongs to root. */}}
  {{- $context = merge $context (dict "fsGroup" $context.runAsGroup) }}
  {{- end }}
  {{- toYaml $context | nindent 2 }}
{{- range $key := list "imagePullSecrets" "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $key }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes a list: the context, and one of the two images. */}}
{{- define "proxy.container" -}}
{{- $root := first . }}
{{- with last . -}}
{{- if .digest -}}
image: "{{ .repository }}@{{ .digest }}"
{{- else -}}
image: "{{ .repository }}:{{ .tag | default $root.Chart.AppVersion }}"
{{- end }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
securityContext:
  {{- toYaml $root.Values.securityContext | nindent 2 }}
{{- end }}

{{- define "proxy.server" -}}
name: proxy
{{ include "proxy.container" (list . .Values.image) }}
args: [serve, --config, /etc/signaling-proxy/proxy.yaml, --host, {{ quote .Values.listenAddress }}, --port, "8080"]
env:
  {{- range include "proxy.secretKeys" . | splitList " " | compact }}
  - name: {{ quote . }}
    valueFrom:
      secretKeyRef: {name: {{ include "proxy.secretName" $ | quote }}, key: {{ quote . }}}
  {{- end }}
  {{- with .Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
ports:
  - {name: http, containerPort: 8080}
  {{- with .Values.config.metrics_port }}
  - {name: metrics, containerPort: {{ . }}}
  {{- end }}
  {{- with .Values.config.admin_port }}
  - {name: admin, containerPort: {{ . }}}
  {{- end }}
startupProbe:
  httpGet: {path: /healthz, port: 8080}
  periodSeconds: 1
  failureThreshold: 60
# A configuration mistake then shows in `kubectl describe pod`.
terminationMessagePolicy: FallbackToLogsOnError
resources:
  {{- toYaml .Values.resources | nindent 2 }}
volumeMounts:
  # The whole folder: a file mounted by subPath would never be updated.
  - {name: config, mountPath: /etc/signaling-proxy, readOnly: true}
  {{- with include "proxy.booksFolder" . }}
  - {name: books, mountPath: {{ quote . }}}
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* Takes a list: the context, and the source of the volume for SQLite. */}}
{{- define "proxy.volumes" -}}
{{- $root := first . -}}
volumes:
  - name: config
    configMap: {name: {{ include "proxy.name" $root }}}
  {{- if include "proxy.booksFolder" $root }}
  - name: books
    {{- last . | toYaml | nindent 4 }}
  {{- end }}
  {{- with $root.Values.extraVolumes }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "proxy.mediaResources" -}}
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 512Mi}
{{- end }}

{{/* A sidecar, so that it starts before the proxy and stops after it. */}}
{{- define "proxy.simulator" -}}
name: simulator
restartPolicy: Always
{{ include "proxy.container" (list . .Values.mediaImage) }}
args: [simulate, decart, --port, "9000"]
# It listens on loopback, which the kubelet's own probes cannot reach.
startupProbe:
  exec:
    command: [python, -c, "import socket; socket.create_connection(('127.0.0.1', 9000))"]
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 30
{{ include "proxy.mediaResources" . }}
{{- end }}

{{- define "proxy.testMetadata" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "proxy.labels" . | nindent 2 }}
  app.kubernetes.io/component: test
annotations:
  helm.sh/hook: test
  helm.sh/hook-delete-policy: before-hook-creation
{{- end }}
