{{- if and .Values.auth.enabled (not .Values.auth.existingSecret) }}
{{- $existing := lookup "v1" "Secret" .Release.Namespace (include "aofproxy.name" .) | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
type: Opaque
data:
  password: {{ dig "data" "password" (randAlphaNum 32 | b64enc) $existing | quote }}
{{- end }}
