{{- $native := .Values.backend.nativeSidecar }}
{{- if kindIs "string" $native }}
{{- $native = semverCompare ">=1.29.0-0" .Capabilities.KubeVersion.Version }}
{{- end }}
{{- range $set := include "aofproxy.sets" . | fromJsonArray }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $set.name }}
  {{- include "aofproxy.metadata" $ | nindent 2 }}
spec:
  replicas: {{ ternary 0 (int $set.pods) $set.stopped }}
  serviceName: {{ include "aofproxy.name" $ }}-headless
  # Otherwise a pod that never gets ready would hold up its own replacement.
  podManagementPolicy: Parallel
  {{- if $set.shard }}
  updateStrategy:
    type: {{ $.Values.cluster.updateStrategy }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "aofproxy.selector" $ | nindent 6 }}
      {{- with $set.shard }}
      aofproxy/shard: {{ quote . }}
      {{- end }}
  template:
    metadata:
      labels:
        {{- include "aofproxy.selector" $ | nindent 8 }}
        {{- with $set.shard }}
        aofproxy/shard: {{ quote . }}
        {{- end }}
        {{- with $.Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        kubectl.kubernetes.io/default-container: aofproxy
        checksum/config: {{ include (print $.Template.BasePath "/configmap.yaml") $ | sha256sum | quote }}
        {{- with $.Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- if $set.shard }}
      {{- include "aofproxy.shardPod" (dict "root" $ "shard" $set.shard) | nindent 6 }}
      {{- else }}
      {{- include "aofproxy.pod" $ | nindent 6 }}
      {{- end }}
      terminationGracePeriodSeconds: {{ int64 $.Values.terminationGracePeriodSeconds }}
      {{- if $native }}
      initContainers:
        - restartPolicy: Always
          {{- include "aofproxy.backend" $ | nindent 10 }}
      {{- end }}
      containers:
        {{- if not $native }}
        - {{- include "aofproxy.backend" $ | nindent 10 }}
        {{- end }}
        - name: aofproxy
          {{- include "aofproxy.image" $ | nindent 10 }}
          args: [serve]
          env:
            - {name: AOFPROXY_CONFIG, value: /etc/aofproxy/config/aofproxy.yaml}
            - {name: AOFPROXY_DIR, value: /volume/{{ $.Values.persistence.folder }}}
            - {name: AOFPROXY_LISTEN, value: ":6379"}
            - {name: AOFPROXY_METRICS_LISTEN, value: ":9121"}
            {{- include "aofproxy.memoryLimit" $ | nindent 12 }}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
          # /healthz answers throughout a restore, so no probe can kill one.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          {{- include "aofproxy.container" $ | nindent 10 }}
          {{- include "aofproxy.proxyResources" $ | nindent 10 }}
          volumeMounts:
            - {name: volume, mountPath: /volume}
            {{- include "aofproxy.mounts" $ | nindent 12 }}
      volumes:
        - name: socket
          emptyDir: {}
        {{- include "aofproxy.configVolumes" $ | nindent 8 }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: volume
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ $.Values.persistence.size | quote }}
{{- end }}
