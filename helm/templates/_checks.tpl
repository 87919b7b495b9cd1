{{/* Mistakes that would otherwise show only in a running cluster, or never. */}}
{{- define "proxy.checks" -}}
{{- $config := .Values.config -}}

{{- if not (and $config.upstreams (or $config.tenants $config.admin_keys)) -}}
{{- fail "Set config.upstreams and config.tenants, or config.admin_keys to add tenants by API. values-production.yaml is an example, and values-sandbox.yaml needs no provider account." -}}
{{- end -}}

{{- if and .Values.existingSecret .Values.secrets -}}
{{- fail "Set either secrets or existingSecret, not both." -}}
{{- end -}}
{{- if not .Values.existingSecret -}}
{{- $keys := include "proxy.secretKeys" . | splitList " " | compact -}}
{{- if .Values.probe.enabled -}}
{{- $keys = append $keys .Values.probe.secretKey -}}
{{- end -}}
{{- range $keys -}}
{{- if not (get $.Values.secrets .) -}}
{{- fail (printf "Set secrets.%s, or name a Secret that has the key %s in existingSecret." . .) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- $private := dict -}}
{{- range $index, $secret := $config.secrets -}}
{{- $_ := set $private (printf "secrets[%d]" $index) $secret -}}
{{- end -}}
{{- range $name, $upstream := $config.upstreams -}}
{{- $_ := set $private (printf "upstreams.%s.api_key" $name) $upstream.api_key -}}
{{- end -}}
{{- range $name, $tenant := $config.tenants -}}
{{- $_ := set $private (printf "tenants.%s.jwt.secret" $name) ($tenant.jwt).secret -}}
{{- end -}}
{{- range $index, $webhook := $config.webhooks -}}
{{- $_ := set $private (printf "webhooks[%d].secret" $index) $webhook.secret -}}
{{- range $header, $value := $webhook.headers -}}
{{- $_ := set $private (printf "webhooks[%d].headers.%s" $index $header) $value -}}
{{- end -}}
{{- end -}}
{{- if contains "@" (toString $config.storage) -}}
{{- $_ := set $private "storage" $config.storage -}}
{{- end -}}
{{- range $key, $value := $private -}}
{{- if and $value (not (contains "${" (toString $value))) -}}
{{- fail (printf "config.%s would put a secret into a ConfigMap. Write ${NAME} there, and give NAME in secrets or existingSecret." $key) -}}
{{- end -}}
{{- end -}}

{{- $replicas := ternary .Values.autoscaling.maxReplicas .Values.replicaCount .Values.autoscaling.enabled | int -}}
{{- if and .Values.sandbox.enabled (gt $replicas 1) -}}
{{- fail "The sandbox takes one replica: each simulator knows only its own sessions." -}}
{{- end -}}
{{- with include "proxy.booksFolder" . -}}
{{- if or (not (regexMatch "^(?i:sqlite):////[^/$][^$]*/[^/$]+$" $config.storage)) (regexMatch "^/(app|etc)(/|$)" .) -}}
{{- fail "config.storage needs a folder of its own for the volume, as in sqlite:////data/books.db." -}}
{{- end -}}
{{- if gt $replicas 1 -}}
{{- fail (printf "SQLite takes one replica, and not %d. Set config.storage to a Redis URL." $replicas) -}}
{{- end -}}
{{- end -}}
{{- if and (gt $replicas 1) (include "proxy.countsInMemory" .) (not .Values.allowPerReplicaLimits) -}}
{{- fail (printf "With in-memory limits, %d replicas allow %d times every rate and session cap. Set config.storage to a Redis URL, or accept that with allowPerReplicaLimits." $replicas $replicas) -}}
{{- end -}}
{{- if and .Values.autoscaling.enabled (gt (int .Values.autoscaling.minReplicas) $replicas) -}}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." -}}
{{- end -}}

{{- if .Values.sandbox.enabled -}}
{{- range $name, $upstream := $config.upstreams -}}
{{- if ne (toString $upstream.base_url) "http://127.0.0.1:9000" -}}
{{- fail (printf "The sandbox's keys are public, so config.upstreams.%s.base_url must be the simulator, http://127.0.0.1:9000." $name) -}}
{{- end -}}
{{- end -}}
{{- if and .Values.probe.enabled $config.public_url -}}
{{- fail "The sandbox's probe stays inside its pod, and cannot follow config.public_url. Unset that or probe.enabled." -}}
{{- end -}}
{{- end -}}

{{- if and (or .Values.ingress.enabled .Values.httpRoute.enabled) (not (regexMatch "^https?://[^$]+$" (toString $config.public_url))) -}}
{{- fail "ingress and httpRoute take their host and path from config.public_url. Set it to a plain URL." -}}
{{- end -}}
{{- if and .Values.httpRoute.enabled (not .Values.httpRoute.parentRefs) -}}
{{- fail "Name your Gateway in httpRoute.parentRefs." -}}
{{- end -}}
{{- if and .Values.networkPolicy.enabled (not .Values.networkPolicy.from) -}}
{{- fail "Name your gateway in networkPolicy.from, or nothing can call the proxy." -}}
{{- end -}}
{{- if and $config.admin_port (not $config.admin_keys) -}}
{{- fail "config.admin_port needs config.admin_keys. `signaling-proxy keygen` makes a key." -}}
{{- end -}}
{{- if and $config.admin_port (eq (int $config.admin_port) (int $config.metrics_port)) -}}
{{- fail "config.admin_port is the same as config.metrics_port." -}}
{{- end -}}
{{- if and .Values.networkPolicy.adminFrom (not $config.admin_port) -}}
{{- fail "networkPolicy.adminFrom needs config.admin_port." -}}
{{- end -}}
{{- if and .Values.serviceMonitor.enabled (not $config.metrics_port) -}}
{{- fail "serviceMonitor needs config.metrics_port." -}}
{{- end -}}
{{- if and .Values.serviceMonitor.enabled .Values.networkPolicy.enabled (not .Values.networkPolicy.metricsFrom) -}}
{{- fail "Name your Prometheus in networkPolicy.metricsFrom, or it cannot scrape the proxy." -}}
{{- end -}}
{{- if and .Values.prometheusRule.enabled (not .Values.serviceMonitor.enabled) -}}
{{- fail "prometheusRule needs serviceMonitor.enabled: its alerts select that job." -}}
{{- end -}}
{{- end }}

{{- define "proxy.countsInMemory" -}}
{{- if eq (.Values.config.storage | default "memory://") "memory://" }}true{{ end -}}
{{- end }}
