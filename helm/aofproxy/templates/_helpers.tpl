{{/* Short enough for the suffixes that Kubernetes and this chart add. */}}
{{- define "aofproxy.name" -}}
{{- ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) | trunc 42 | trimSuffix "-" -}}
{{- end -}}

{{- define "aofproxy.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: server
{{- end -}}

{{- define "aofproxy.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{- define "aofproxy.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "aofproxy.labels" . | nindent 2 }}
{{- end -}}

{{- define "aofproxy.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{- define "aofproxy.secretName" -}}
{{- .Values.auth.existingSecret | default (include "aofproxy.name" .) -}}
{{- end -}}

{{- define "aofproxy.secretKey" -}}
{{- ternary .Values.auth.existingSecretKey "password" (ne .Values.auth.existingSecret "") -}}
{{- end -}}

{{/* With aofproxy.container, this meets the restricted Pod Security profile. */}}
{{- define "aofproxy.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with index $.Values $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "aofproxy.container" -}}
# A fatal error is the last line of the log.
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  runAsUser: 65532
  runAsGroup: 65532
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{/* Takes the values and given resources, or else a multiple of the data, in quarters. */}}
{{- define "aofproxy.resources" -}}
{{- if .given -}}
resources: {{ toJson .given }}
{{- else -}}
resources:
  requests:
    cpu: 100m
    memory: {{ add 64 (div (mul .values.dataSizeMiB 5) 4) }}Mi
  limits:
    memory: {{ add .spare (div (mul .values.dataSizeMiB .quarters) 4) }}Mi
{{- end -}}
{{- end -}}

{{/* The limit leaves room for two copies while a backend is adopted, and for buffers. */}}
{{- define "aofproxy.proxyResources" -}}
{{- include "aofproxy.resources" (dict "values" .Values "given" .Values.proxy.resources "quarters" 10 "spare" 512) -}}
{{- end -}}

{{- define "aofproxy.memoryLimit" -}}
- name: GOMEMLIMIT
  valueFrom:
    resourceFieldRef:
      resource: limits.memory
      divisor: "1"
{{- end -}}

{{- define "aofproxy.mounts" -}}
- {name: socket, mountPath: /run/redis}
{{ include "aofproxy.configMounts" . }}
{{- end -}}

{{- define "aofproxy.configMounts" -}}
- {name: config, mountPath: /etc/aofproxy/config, readOnly: true}
{{- if .Values.auth.enabled }}
- {name: auth, mountPath: /etc/aofproxy/auth, readOnly: true}
{{- end }}
{{- end -}}

{{- define "aofproxy.configVolumes" -}}
- name: config
  configMap:
    name: {{ include "aofproxy.name" . }}
{{- if .Values.auth.enabled }}
- name: auth
  secret:
    secretName: {{ include "aofproxy.secretName" . | quote }}
    items:
      - {key: {{ include "aofproxy.secretKey" . | quote }}, path: password}
{{- end }}
{{- end -}}

{{/* A cluster's backend forks for each sync, so its limit leaves room for copy-on-write. */}}
{{- define "aofproxy.backend" -}}
{{- $cluster := not (empty (include "aofproxy.cluster" .)) -}}
name: backend
image: {{ .Values.backend.image | quote }}
command: [sh, /etc/aofproxy/config/start-{{ ternary "node" "backend" $cluster }}.sh, {{ .Values.backend.server | quote }}]
{{- if $cluster }}
env:
  - name: POD
    valueFrom:
      fieldRef: {fieldPath: metadata.name}
  - {name: NAMESPACE, value: {{ .Release.Namespace | quote }}}
ports:
  - {name: bus, containerPort: 16379}
{{- end }}
{{ include "aofproxy.container" . }}
{{ include "aofproxy.resources" (dict "values" .Values "given" .Values.backend.resources "quarters" (ternary 8 6 $cluster) "spare" 256) }}
volumeMounts:
  {{- if $cluster }}
  - {name: volume, mountPath: /volume}
  {{- end }}
  {{- include "aofproxy.mounts" . | nindent 2 }}
{{- end -}}
