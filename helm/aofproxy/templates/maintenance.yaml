{{- range $set := include "aofproxy.sets" . | fromJsonArray }}
{{- range $ordinal := until (ternary (int $set.pods) 0 $set.stopped) }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- if $set.shard }}
  name: {{ $set.name }}-{{ $ordinal }}-m{{ $.Release.Revision }}
  {{- else }}
  name: {{ $set.name }}-maintenance-{{ $.Release.Revision }}
  {{- end }}
  {{- include "aofproxy.metadata" $ | nindent 2 }}
spec:
  backoffLimit: 4
  # Status 1 is a finding, and final. Status 2 may only mean that the pod still holds the folder.
  {{- if semverCompare ">=1.26.0-0" $.Capabilities.KubeVersion.Version }}
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [1]}
  {{- end }}
  template:
    metadata:
      labels:
        {{- include "aofproxy.labels" $ | nindent 8 }}
        app.kubernetes.io/component: maintenance
    spec:
      restartPolicy: Never
      {{- include "aofproxy.pod" $ | nindent 6 }}
      containers:
        - name: aofproxy
          {{- include "aofproxy.image" $ | nindent 10 }}
          args: {{ toJson $.Values.maintenance.args }}
          env:
            - {name: AOFPROXY_DIR, value: /volume/{{ $.Values.persistence.folder }}}
            {{- range $name, $value := pick $.Values.proxy.settings "appenddirname" "appendfilename" }}
            - {name: AOFPROXY_{{ upper $name }}, value: {{ $value | quote }}}
            {{- end }}
            {{- include "aofproxy.memoryLimit" $ | nindent 12 }}
          {{- include "aofproxy.container" $ | nindent 10 }}
          {{- include "aofproxy.proxyResources" $ | nindent 10 }}
          volumeMounts:
            - {name: volume, mountPath: /volume}
      volumes:
        - name: volume
          persistentVolumeClaim:
            claimName: volume-{{ $set.name }}-{{ $ordinal }}
{{- end }}
{{- end }}
