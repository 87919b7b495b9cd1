{{- /* `helm upgrade --reuse-values` from an older chart brings no `persistence`. */}}
{{- $persistence := .Values.persistence | default dict }}
{{- if and (include "proxy.booksFolder" .) (not $persistence.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "proxy.metadata" . | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep  # It holds usage that may not have been billed yet.
spec:
  accessModes: [ReadWriteOnce]
  {{- with $persistence.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ $persistence.size | default "2Gi" | quote }}}
{{- end }}
