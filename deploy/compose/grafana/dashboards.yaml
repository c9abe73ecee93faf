apiVersion: 1
providers:
  - name: aofproxy
    options:
      path: /var/lib/grafana/dashboards
