{{- $cluster := include "aofproxy.cluster" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "aofproxy.name" . }}
  {{- include "aofproxy.metadata" . | nindent 2 }}
data:
  {{- range $file := ternary (list "start-backend.sh") (list "start-node.sh" "form-cluster.sh" "form-cluster.awk") (empty $cluster) }}
  {{ $file }}: |
    {{- $.Files.Get (print "files/" $file) | nindent 4 }}
  {{- end }}
  redis.conf: |
    {{- if $cluster }}
    # A replica's proxy catches up from the backlog at a promotion. It counts as used memory.
    repl-backlog-size 16mb
    maxmemory {{ add 16 .Values.dataSizeMiB }}mb
    # A replica stays in the shard whose pods it is kept apart from.
    cluster-allow-replica-migration no
    {{- else }}
    maxmemory {{ int64 .Values.dataSizeMiB }}mb
    {{- end }}
    maxclients 11000
    {{- .Values.backend.config | nindent 4 }}
    # The socket is the only way in, so no write can bypass the log.
    port 0
    unixsocket /run/redis/redis.sock
    unixsocketperm 600
    save ""
    appendonly no
    rdb-del-sync-files yes
    {{- if $cluster }}
    dir /volume/_node
    repl-diskless-sync yes
    repl-diskless-sync-delay 0
    cluster-enabled yes
    cluster-config-file nodes.conf
    # Only the bus is direct. Clients, replicas and MIGRATE are sent to the proxy.
    cluster-port 16379
    cluster-announce-bus-port 16379
    cluster-announce-port 6379
    replica-announce-port 6379
    {{- else }}
    dir /
    {{- end }}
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
