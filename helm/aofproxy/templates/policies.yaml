{{- if .Values.networkPolicy.enabled }}
{{- $namespace := list (dict "podSelector" dict) }}
{{- $test := dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/instance" .Release.Name "app.kubernetes.io/component" "test")) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "aofproxy.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: redis}]
      from: {{ append (.Values.networkPolicy.clients | default $namespace) $test | toJson }}
    - ports: [{port: metrics}]
      from: {{ .Values.networkPolicy.scrapers | default $namespace | toJson }}
{{- end }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
spec:
  minAvailable: {{ .Values.podDisruptionBudget.minAvailable }}
  selector:
    matchLabels:
      {{- include "aofproxy.selector" . | nindent 6 }}
{{- end }}
