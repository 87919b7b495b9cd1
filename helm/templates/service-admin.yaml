{{- with .Values.config.admin_port }}
# A Service of its own, so that no LoadBalancer, Ingress or HTTPRoute publishes it.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "proxy.name" $ }}-admin
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "proxy.labels" $ | nindent 4 }}
spec:
  type: ClusterIP
  selector:
    {{- include "proxy.selector" $ | nindent 4 }}
  ports:
    - {name: admin, port: {{ . }}, targetPort: admin}
{{- end }}
