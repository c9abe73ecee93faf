# Adds aofproxy to a StatefulSet whose container "redis" listens on 6379 and has the volume "data":
#
#   kubectl patch statefulset NAME --patch-file sidecar-patch.yaml
#
# Change the image, the Secret and the volume to yours. docs/kubernetes.md has the steps around it,
# which leave the server with save "", appendonly no and rdb-del-sync-files yes.
spec:
  template:
    spec:
      containers:
        - name: aofproxy
          image: aofproxy:0.1.0
          args: [serve]
          env:
            - {name: AOFPROXY_BACKEND, value: "127.0.0.1:6379"}
            - {name: AOFPROXY_DIR, value: /volume/aofproxy}
            # 9121 is also the port of redis_exporter, which the pod may have.
            - {name: AOFPROXY_METRICS_LISTEN, value: ":9122"}
            - name: AOFPROXY_BACKEND_PASSWORD
              valueFrom:
                secretKeyRef: {name: redis, key: password}
            - name: GOMEMLIMIT
              valueFrom:
                resourceFieldRef: {resource: limits.memory}
          ports:
            - {name: aofproxy, containerPort: 6380}
            - {name: aof-metrics, containerPort: 9122}
          livenessProbe:
            httpGet: {path: /healthz, port: aof-metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: aof-metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 384Mi}
            limits: {memory: 1152Mi}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: data, mountPath: /volume}
