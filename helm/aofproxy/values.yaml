# No image is published: build the Dockerfile, push it, and name it here.
image:
  repository: aofproxy
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The most data to hold, in MiB. It becomes the backend's maxmemory, and sizes the
# memory of both containers, since the proxy keeps a copy of the data.
dataSizeMiB: 256

backend:
  # For Valkey: docker.io/valkey/valkey:8.0, with valkey-server and valkey-cli.
  # The image needs sh and sha256sum.
  image: docker.io/library/redis:7.4
  server: redis-server
  cli: redis-cli
  # Further lines of redis.conf, such as "maxmemory-policy allkeys-lru".
  config: ""
  # Replaces what dataSizeMiB gives.
  resources: {}
  # Run it as a native sidecar, which starts first and stops last. "auto" does so
  # from Kubernetes 1.29 on.
  nativeSidecar: auto

proxy:
  # Any of aofproxy's settings, except its addresses, folder and login.
  settings:
    appendfsync: everysec
  # Replaces what dataSizeMiB gives.
  resources: {}

auth:
  enabled: true
  # Without an existing Secret, one with a random password is made, and kept across upgrades.
  existingSecret: ""
  existingSecretKey: password

persistence:
  # Allow about five times the data: a log before its rewrite, the new base, and one generation of history.
  # Size and class are fixed at install.
  size: 8Gi
  storageClass: ""
  # The data folder on the volume. Change it to serve a folder that "aofproxy restore" made.
  folder: data

# With arguments, the pod is stopped and a Job runs aofproxy with them on its volume:
#   --set 'maintenance.args={check,--fix,/volume/data}'
maintenance:
  args: []

service:
  type: ClusterIP
  port: 6379

serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}

# The rules cover every aofproxy that Prometheus scrapes, so enable them in one release.
prometheusRule:
  enabled: false
  labels: {}

dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # NetworkPolicyPeers. An empty list allows the pods of this namespace.
  clients: []
  scrapers: []

# With one pod, minAvailable 1 makes a node's drain wait for a human.
podDisruptionBudget:
  enabled: false
  minAvailable: 1

# Raise it if save rules call for a last snapshot of much data.
terminationGracePeriodSeconds: 30
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
