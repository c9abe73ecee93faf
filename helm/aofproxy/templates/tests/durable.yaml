apiVersion: v1
kind: Pod
metadata:
  name: {{ include "aofproxy.name" . }}-test
  {{- include "aofproxy.metadata" . | nindent 2 }}
    app.kubernetes.io/component: test
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  {{- include "aofproxy.pod" . | nindent 2 }}
  containers:
    - name: test
      image: {{ .Values.backend.image | quote }}
      command:
        - sh
        - -ec
        - |
          {{- if .Values.auth.enabled }}
          REDISCLI_AUTH=$(printf %s "$REDISCLI_AUTH" | tr -d '\r')
          {{- end }}
          cli() { {{ .Values.backend.cli }} -h "$HOST" -p "$PORT" "$@"; }
          {{- if include "aofproxy.cluster" . }}
          cli CLUSTER INFO | grep cluster_state:ok
          # Each connection to the Service may reach another node, so go to the key's master.
          slot=$(cli CLUSTER KEYSLOT aofproxy-helm-test)
          HOST=$(cli CLUSTER NODES | awk -v slot="$slot" '{
            for (i = 9; i <= NF; i++) {
              n = split($i, ends, "-")
              if ($i !~ /^\[/ && ends[1] + 0 <= slot + 0 && slot + 0 <= ends[n] + 0) { sub(/:[0-9]+@.*/, "", $2); print $2 }
            }
          }')
          PORT=6379
          {{- end }}
          size() { cli INFO persistence | tr -d '\r' | sed -n 's/^aof_current_size://p'; }
          before=$(size)
          test "$(cli SET aofproxy-helm-test "$before" EX 60)" = OK
          test "$(size)" != "$before"
          test "$(cli DEL aofproxy-helm-test)" = 1
          echo "A write was logged."
      env:
        - {name: HOST, value: {{ include "aofproxy.name" . }}}
        - {name: PORT, value: {{ .Values.service.port | quote }}}
        {{- if .Values.auth.enabled }}
        - name: REDISCLI_AUTH
          valueFrom:
            secretKeyRef:
              name: {{ include "aofproxy.secretName" . | quote }}
              key: {{ include "aofproxy.secretKey" . | quote }}
        {{- end }}
      {{- include "aofproxy.container" . | nindent 6 }}
      resources:
        requests: {cpu: 10m, memory: 16Mi}
        limits: {memory: 64Mi}
