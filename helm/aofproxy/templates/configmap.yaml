apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
data:
  start-backend.sh: |
    {{- .Files.Get "files/start-backend.sh" | nindent 4 }}
  redis.conf: |
    maxmemory {{ int64 .Values.dataSizeMiB }}mb
    maxclients 11000
    {{- .Values.backend.config | nindent 4 }}
    # The socket is the only way in, so no write can bypass the log.
    port 0
    unixsocket /run/redis/redis.sock
    unixsocketperm 600
    save ""
    appendonly no
    rdb-del-sync-files yes
    dir /
  aofproxy.yaml: |
    {{- $fixed := dict "backend" "unix:///run/redis/redis.sock" }}
    {{- if .Values.auth.enabled }}
    {{- $_ := set $fixed "backend-password-file" "/etc/aofproxy/auth/password" }}
    {{- else if not (hasKey .Values.proxy.settings "protected-mode") }}
    {{- $_ := set $fixed "protected-mode" "no" }}
    {{- end }}
    {{- range $name, $value := mergeOverwrite (deepCopy .Values.proxy.settings) $fixed }}
    {{- /* YAML takes a bare "no" for false, and Helm an integer for a float. */}}
    {{ $name }}: {{ if kindIs "bool" $value }}{{ ternary "yes" "no" $value }}{{ else if kindIs "float64" $value }}{{ int64 $value }}{{ else }}{{ toJson $value }}{{ end }}
    {{- end }}
