{{/* Cut to leave room for suffixes within the 63 characters of a DNS label. */}}
{{- define "proxy.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 55 | trimAll "-" -}}
{{- end }}

{{- define "proxy.release" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Test pods are another component, so that the Service sends them nothing. */}}
{{- define "proxy.selector" -}}
{{ include "proxy.release" . }}
app.kubernetes.io/component: proxy
{{- end }}

{{- define "proxy.labels" -}}
{{ include "proxy.release" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "proxy.metadata" -}}
name: {{ include "proxy.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "proxy.labels" . | nindent 2 }}
{{- end }}

{{- define "proxy.secretName" -}}
{{ .Values.existingSecret | default (include "proxy.name" .) }}
{{- end }}

{{- define "proxy.serviceUrl" -}}
http://{{ include "proxy.name" . }}:{{ .Values.service.port }}
{{- end }}

{{- define "proxy.publicHost" -}}
{{ regexReplaceAll ":[0-9]+$" (urlParse .Values.config.public_url).host "" | lower }}
{{- end }}

{{- define "proxy.publicPath" -}}
{{ (urlParse .Values.config.public_url).path | trimSuffix "/" | default "/" }}
{{- end }}

{{/* A create that is cut short may leave a paid session that nobody holds. */}}
{{- define "proxy.drainSeconds" -}}
{{- $longest := 0 -}}
{{- range .Values.config.upstreams -}}
{{- $default := ternary 180 30 (eq .provider "mirrorstage") -}}
{{- $longest = max $longest (.create_timeout_seconds | default $default | ceil) -}}
{{- end -}}
{{- .Values.config.shutdown_grace_seconds | default (min 3600 (add $longest 5)) | int -}}
{{- end }}

{{- define "proxy.config" -}}
{{- $drain := dict "shutdown_grace_seconds" (include "proxy.drainSeconds" . | int) -}}
{{- merge $drain .Values.config | toYaml -}}
{{- end }}

{{/* The keys that the proxy reads only when it starts. It reloads the others. */}}
{{- define "proxy.configAtStart" -}}
{{- pick .Values.config "admin_port" "metrics_port" "storage" "storage_failure" "storage_prefix" "storage_timeout_seconds" "usage_retention_days" "keep_alive_seconds" "bounds" | toJson -}}
{{- end }}

{{/* Empty unless the storage is SQLite. */}}
{{- define "proxy.booksFolder" -}}
{{- $storage := toString .Values.config.storage -}}
{{- if hasPrefix "sqlite:" (lower $storage) }}{{ substr 10 -1 $storage | dir }}{{ end -}}
{{- end }}

{{/* The ${NAME}s in the configuration that extraEnv does not set, with spaces between. */}}
{{- define "proxy.secretKeys" -}}
{{- $names := list -}}
{{- range regexFindAll "\\$+\\{[A-Za-z_][A-Za-z0-9_]*\\}" (toJson .Values.config) -1 -}}
{{- if not (hasPrefix "$$" .) -}}
{{- $names = append $names (trimAll "${}" .) -}}
{{- end -}}
{{- end -}}
{{- range .Values.extraEnv -}}
{{- $names = without $names .name -}}
{{- end -}}
{{- $names | uniq | sortAlpha | join " " -}}
{{- end }}
