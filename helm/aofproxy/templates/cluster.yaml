{{- include "aofproxy.validate" . }}
{{- if include "aofproxy.cluster" . }}
{{- $name := include "aofproxy.name" . }}
{{- range $shard := until (int .Values.cluster.shards) }}
{{- range $ordinal := until (int (add1 $.Values.cluster.replicas)) }}
---
# The address that this pod's node announces. Peers must reach it before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-shard{{ $shard }}-{{ $ordinal }}
  {{- include "aofproxy.metadata" $ | nindent 2 }}
    app.kubernetes.io/component: node
spec:
  publishNotReadyAddresses: true
  selector:
    {{- include "aofproxy.selector" $ | nindent 4 }}
    statefulset.kubernetes.io/pod-name: {{ $name }}-shard{{ $shard }}-{{ $ordinal }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
    # By number: not every Kubernetes finds the named ports of a native sidecar.
    - {name: bus, port: 16379, targetPort: 16379}
{{- end }}
{{- end }}
{{- if not .Values.maintenance.args }}
{{- $template := include "aofproxy.formPod" . }}
---
# Not a hook, which under --wait would wait for pods that may be waiting for it. A Job
# cannot be changed, so the name has a hash for tools whose revision is always 1.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-form-{{ .Release.Revision }}-{{ sha256sum $template | trunc 5 }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
    app.kubernetes.io/component: form
spec:
  backoffLimit: 5
  template:
    {{- $template | nindent 4 }}
{{- end }}
{{- end }}
