{{- if .Values.probe.enabled }}
{{- $upstream := dict }}
{{- range .Values.config.upstreams }}
{{- if and (not $upstream) (eq .provider "decart") }}{{ $upstream = . }}{{ end }}
{{- end }}
{{- if not $upstream }}
{{- fail "The probe speaks the Decart dialect, and no upstream does. Unset probe.enabled." }}
{{- end }}
{{- $base := .Values.config.public_url | default (include "proxy.serviceUrl" .) }}
{{- if .Values.sandbox.enabled }}{{ $base = "http://127.0.0.1:8080" }}{{ end }}
{{- $url := .Values.probe.url | default (print (trimSuffix "/" $base) ($upstream.mount | default "")) }}
{{- $model := .Values.probe.model | default ($upstream.models | default dict | keys | sortAlpha | first) }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "proxy.name" . }}-probe
  {{- include "proxy.testMetadata" . | nindent 2 }}
    kubectl.kubernetes.io/default-container: probe
spec:
  {{- include "proxy.pod" . | nindent 2 }}
  restartPolicy: Never
  {{- if .Values.sandbox.enabled }}
  # A simulator's video stays on loopback, so this pod brings its own, and a proxy with the
  # release's image, configuration and secrets.
  initContainers:
    - {{ include "proxy.simulator" . | indent 6 | trim }}
    - {{ include "proxy.server" . | indent 6 | trim }}
      restartPolicy: Always
  {{- include "proxy.volumes" (list . (dict "emptyDir" dict)) | nindent 2 }}
  {{- end }}
  containers:
    - name: probe
      {{- include "proxy.container" (list . .Values.mediaImage) | nindent 6 }}
      args: [probe, {{ quote $url }}, --timeout, "60"{{ with $model }}, --model, {{ quote . }}{{ end }}]
      env:
        - name: SIGNALING_PROXY_API_KEY
          valueFrom:
            secretKeyRef:
              name: {{ include "proxy.secretName" . | quote }}
              key: {{ quote .Values.probe.secretKey }}
      {{- include "proxy.mediaResources" . | nindent 6 }}
{{- end }}
