# docker compose -f deploy/compose/compose.yaml up --build
# Redis is then at 127.0.0.1:6380, Prometheus at :9090 and Grafana at :3000.
# Nothing has a password, so every port is bound to loopback.
name: aofproxy
services:
  backend:
    image: docker.io/library/redis:7.4
    user: "65532:65532"
    command: [redis-server, --port, "0", --unixsocket, /run/redis/redis.sock, --save, "", --appendonly, "no", --rdb-del-sync-files, "yes"]
    read_only: true
    restart: unless-stopped
    volumes:
      - socket:/run/redis
  aofproxy:
    build: ../..
    depends_on: [backend]
    environment:
      AOFPROXY_BACKEND: unix:///run/redis/redis.sock
      AOFPROXY_PROTECTED_MODE: "no"
    read_only: true
    restart: unless-stopped
    ports:
      - 127.0.0.1:6380:6380
    volumes:
      - socket:/run/redis
      - data:/data
  prometheus:
    image: docker.io/prom/prometheus:v2.53.3
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../../helm/aofproxy/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
  grafana:
    image: docker.io/grafana/grafana:11.3.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/aofproxy.yaml:ro
      - ../../helm/aofproxy/files/dashboard.json:/var/lib/grafana/dashboards/aofproxy.json:ro
volumes:
  data: {}
  socket:
    driver_opts: {type: tmpfs, device: tmpfs, o: "uid=65532,gid=65532,mode=0700"}
