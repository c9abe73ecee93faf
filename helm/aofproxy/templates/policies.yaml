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
    {{- if include "aofproxy.cluster" . }}
    {{- $servers := include "aofproxy.selector" . | fromYaml }}
    # Replication, MIGRATE, and the bus, which has no password.
    - ports: [{port: redis}, {port: 16379}]
      from: [{podSelector: {matchLabels: {{ toJson $servers }}}}]
    - ports: [{port: redis}]
      from: [{podSelector: {matchLabels: {{ merge (dict "app.kubernetes.io/component" "form") $servers | toJson }}}}]
    {{- end }}
{{- end }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
spec:
  {{- if include "aofproxy.cluster" . }}
  # One budget for all shards, since a failover needs a majority of the masters.
  maxUnavailable: {{ int .Values.podDisruptionBudget.maxUnavailable }}
  {{- else }}
  minAvailable: {{ .Values.podDisruptionBudget.minAvailable }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "aofproxy.selector" . | nindent 6 }}
{{- end }}
