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

{{/*
How long a stopping pod waits for its SDK sessions, which cannot move to another pod. It exits when
the last one ends. On SQLite the new pod starts only after that, so waiting would be an outage.
*/}}
{{- define "proxy.socketSeconds" -}}
{{- $default := ternary 3600 0 (empty (include "proxy.booksFolder" .)) -}}
{{- dig "shutdown_socket_seconds" $default .Values.config | int -}}
{{- end }}

{{- define "proxy.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- $_ := set $config "shutdown_grace_seconds" (include "proxy.drainSeconds" . | int) -}}
{{- $_ := set $config "shutdown_socket_seconds" (include "proxy.socketSeconds" . | int) -}}
{{- toYaml $config -}}
{{- end }}

{{/*
With autoscaling, the number of pods to put in the Deployment, or nothing.

Kubernetes resets `replicas` to 1 when it is removed from a manifest. So a Deployment that had a
fixed count keeps the field, with the number that is running. Under server-side apply the field can
go once the autoscaler has written it, as Helm no longer owns it.
*/}}
{{- define "proxy.keptReplicas" -}}
{{- $name := include "proxy.name" . -}}
{{- with and .Values.autoscaling.enabled (lookup "apps/v1" "Deployment" .Release.Namespace $name) -}}
{{- $autoscaler := lookup "autoscaling/v2" "HorizontalPodAutoscaler" $.Release.Namespace $name -}}
{{- $inManifest := or (not $autoscaler) (dig "annotations" "signaling-proxy/keeps-replicas" "" .metadata) -}}
{{- $applied := false -}}
{{- $scaled := false -}}
{{- range .metadata.managedFields -}}
{{- $applied = or $applied (and (hasPrefix "helm" .manager) (eq .operation "Apply")) -}}
{{- $scaled = or $scaled (eq (toString .subresource) "scale") -}}
{{- end -}}
{{- if and $inManifest (not (and $applied $scaled)) }}{{ .spec.replicas }}{{ end -}}
{{- end -}}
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
