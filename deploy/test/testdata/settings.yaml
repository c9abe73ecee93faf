# Values that YAML and Helm would turn into a boolean and a float.
proxy:
  settings: {appendfsync: no, auto-aof-rewrite-min-size: 100000000, save: "900 1"}
backend:
  nativeSidecar: false
  config: maxmemory-policy allkeys-lru
