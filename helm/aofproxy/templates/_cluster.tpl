{{/* Not empty in cluster mode. With --reuse-values, a release may have no "cluster" at all. */}}
{{- define "aofproxy.cluster" -}}
{{- if (.Values.cluster).enabled }}true{{ end -}}
{{- end -}}

{{/* What the schema cannot see. A tool that only renders the chart finds nothing by lookup. */}}
{{- define "aofproxy.validate" -}}
{{- $name := include "aofproxy.name" . -}}
{{- $switch := "cluster.enabled cannot be changed in a release, whose pods would start empty on other volumes: install a second release and copy the data" -}}
{{- if include "aofproxy.cluster" . -}}
  {{- if lookup "apps/v1" "StatefulSet" .Release.Namespace $name -}}
    {{- fail $switch -}}
  {{- end -}}
  {{- $shards := int .Values.cluster.shards -}}
  {{- if lt $shards 3 -}}
    {{- fail "cluster.shards must be at least 3, since a failover needs the votes of a majority of the masters" -}}
  {{- end -}}
  {{- if ne .Values.service.type "ClusterIP" -}}
    {{- fail "service.type must be ClusterIP in cluster mode, since clients are redirected to addresses inside Kubernetes" -}}
  {{- end -}}
  {{- range .Values.maintenance.shards -}}
    {{- if ge (int .) $shards -}}
      {{- fail (printf "maintenance.shards names %d, but the shards are 0 to %d" (int .) (sub $shards 1)) -}}
    {{- end -}}
  {{- end -}}
  {{- range (lookup "apps/v1" "StatefulSet" .Release.Namespace "").items -}}
    {{- $shard := trimPrefix (printf "%s-shard" $name) .metadata.name -}}
    {{- if and (ne $shard .metadata.name) (regexMatch "^[0-9]+$" $shard) (ge (atoi $shard) $shards) -}}
      {{- fail (printf "cluster.shards=%d would remove the StatefulSet %s: move its slots away and delete it first" $shards .metadata.name) -}}
    {{- end -}}
  {{- end -}}
{{- else if lookup "apps/v1" "StatefulSet" .Release.Namespace (printf "%s-shard0" $name) -}}
  {{- fail $switch -}}
{{- else if .Values.maintenance.shards -}}
  {{- fail "maintenance.shards needs cluster.enabled" -}}
{{- end -}}
{{- end -}}

{{/* The StatefulSets as JSON: the one of a single server, or one for each shard. */}}
{{- define "aofproxy.sets" -}}
{{- $name := include "aofproxy.name" . -}}
{{- $maintenance := .Values.maintenance -}}
{{- $sets := list -}}
{{- if include "aofproxy.cluster" . -}}
  {{- range $shard := until (int .Values.cluster.shards) -}}
    {{- $chosen := not $maintenance.shards -}}
    {{- range $maintenance.shards }}{{ $chosen = or $chosen (eq (int .) $shard) }}{{ end -}}
    {{- $sets = append $sets (dict "name" (printf "%s-shard%d" $name $shard) "shard" (toString $shard) "pods" (add1 $.Values.cluster.replicas) "stopped" (and $chosen (not (empty $maintenance.args)))) -}}
  {{- end -}}
{{- else -}}
  {{- $sets = list (dict "name" $name "pods" 1 "stopped" (not (empty $maintenance.args))) -}}
{{- end -}}
{{- toJson $sets -}}
{{- end -}}

{{/* aofproxy.pod for a shard: the given affinity, and its pods kept apart. Takes "root" and "shard". */}}
{{- define "aofproxy.shardPod" -}}
{{- $values := deepCopy .root.Values -}}
{{- $spread := $values.cluster.spread -}}
{{- $all := include "aofproxy.selector" .root | fromYaml -}}
{{- $term := dict "topologyKey" $spread.topologyKey "labelSelector" (dict "matchLabels" (merge (dict "aofproxy/shard" .shard) $all)) -}}
{{- $kind := ternary "requiredDuringSchedulingIgnoredDuringExecution" "preferredDuringSchedulingIgnoredDuringExecution" $spread.required -}}
{{- $affinity := $values.affinity | default dict -}}
{{- $apart := $affinity.podAntiAffinity | default dict -}}
{{- $_ := set $apart $kind (append (get $apart $kind | default list) (ternary $term (dict "weight" 100 "podAffinityTerm" $term) $spread.required)) -}}
{{- $_ = set $values "affinity" (set $affinity "podAntiAffinity" $apart) -}}
{{ include "aofproxy.pod" (dict "Values" $values) }}
# So that one failure is unlikely to take a majority of the masters.
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: {{ $spread.topologyKey | quote }}
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{ toJson $all }}
{{- end -}}

{{- define "aofproxy.formPod" -}}
metadata:
  labels:
    {{- include "aofproxy.labels" . | nindent 4 }}
    app.kubernetes.io/component: form
spec:
  restartPolicy: Never
  {{- include "aofproxy.pod" . | nindent 2 }}
  containers:
    - name: form
      image: {{ .Values.backend.image | quote }}
      command: [sh, /etc/aofproxy/config/form-cluster.sh, {{ .Values.backend.cli | quote }}]
      env:
        - {name: NAME, value: {{ include "aofproxy.name" . | quote }}}
        - {name: NAMESPACE, value: {{ .Release.Namespace | quote }}}
        - {name: SHARDS, value: "{{ int .Values.cluster.shards }}"}
        - {name: REPLICAS, value: "{{ int .Values.cluster.replicas }}"}
        - {name: PATIENCE, value: "600"}
      {{- include "aofproxy.container" . | nindent 6 }}
      resources:
        requests: {cpu: 50m, memory: 32Mi}
        limits: {memory: 256Mi}
      volumeMounts:
        {{- include "aofproxy.configMounts" . | nindent 8 }}
  volumes:
    {{- include "aofproxy.configVolumes" . | nindent 4 }}
{{- end -}}
