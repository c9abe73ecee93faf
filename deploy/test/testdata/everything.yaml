image: {repository: registry.example/aofproxy, tag: "1.0"}
imagePullSecrets: [{name: pull}]
dataSizeMiB: 1000000
backend:
  image: docker.io/valkey/valkey:8.0
  server: valkey-server
  cli: valkey-cli
  config: |
    maxmemory-policy allkeys-lru
    databases 4
  resources: {limits: {memory: 1Gi}}
proxy:
  settings: {appendfsync: no, save: "900 1", auto-aof-rewrite-min-size: 100000000, pprof: true}
persistence: {size: 1Ti, storageClass: fast, folder: restored}
service: {type: LoadBalancer, port: 7000}
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true, labels: {release: monitoring}}
dashboard: {enabled: true}
networkPolicy:
  enabled: true
  scrapers: [{namespaceSelector: {matchLabels: {name: monitoring}}}]
podDisruptionBudget: {enabled: true}
podAnnotations: {a: b}
podLabels: {team: cache}
nodeSelector: {disk: ssd}
tolerations: [{key: cache, operator: Exists}]
affinity: {nodeAffinity: {}}
priorityClassName: high
