apiVersion: v1
kind: Service
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "aofproxy.selector" . | nindent 4 }}
  ports:
    - {name: redis, port: {{ .Values.service.port }}, targetPort: redis}
---
# It lists a pod that is not ready too, so that a restore can be watched.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "aofproxy.name" . }}-headless
  {{- include "aofproxy.metadata" . | nindent 2 }}
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "aofproxy.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 9121, targetPort: metrics}
