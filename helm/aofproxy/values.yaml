# No image is published: build the Dockerfile, push it, and name it here.
image:
  repository: aofproxy
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The most data to hold, in MiB. It becomes the backend's maxmemory, and sizes the
# memory of both containers, since the proxy keeps a copy of the data. In a
# cluster it is the size of one shard.
dataSizeMiB: 256

# A Redis Cluster in place of one server. It cannot be turned on or off in a release.
cluster:
  enabled: false
  # At least 3. A shard that is added later joins without slots.
  shards: 3
  # For each shard, besides its master.
  replicas: 1
  # Keeps the pods of a shard apart. If that is required, a pod with no place stays pending.
  spread:
    topologyKey: kubernetes.io/hostname
    required: false
  # RollingUpdate restarts one pod of every shard at a time. With OnDelete you choose the order.
  updateStrategy: RollingUpdate

backend:
  # For Valkey: docker.io/valkey/valkey:8.0, with valkey-server and valkey-cli.
  # The image needs sh and sha256sum, and for a cluster awk, getent, sed, grep and coreutils.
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
  # In a cluster allow six, for the file that a replica receives in a sync.
  # Size and class are fixed at install.
  size: 8Gi
  storageClass: ""
  # The data folder on the volume. Change it to serve a folder that "aofproxy restore" made.
  folder: data

# With arguments, the pod is stopped and a Job runs aofproxy with them on its volume:
#   --set 'maintenance.args={check,--fix,/volume/data}'
maintenance:
  args: []
  # In a cluster: the shards to stop, such as [0, 2], or all if empty. Each of their volumes gets a Job.
  shards: []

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
  # In a cluster, in place of minAvailable. It counts the pods of all shards.
  maxUnavailable: 1

# Raise it if save rules call for a last snapshot of much data.
terminationGracePeriodSeconds: 30
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
