# Each alert has an entry in docs/runbook.md.
groups:
  - name: aofproxy
    rules:
      - alert: AofproxyDown
        expr: up == 0 and on (job, instance) max_over_time(aofproxy_build_info[1h])
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "aofproxy {{ $labels.instance }} does not answer scrapes"
          runbook: docs/runbook.md#aofproxydown
      # A pod that is made anew has another address, and may never answer under it.
      - alert: AofproxyGone
        expr: max by (namespace, job) (max_over_time(aofproxy_build_info[1d])) unless on (namespace, job) up == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "no aofproxy of {{ $labels.job }} answers scrapes"
          runbook: docs/runbook.md#aofproxygone
      - alert: AofproxyBackendDown
        expr: aofproxy_backend_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "aofproxy {{ $labels.instance }} has no backend"
          runbook: docs/runbook.md#aofproxybackenddown
      # A replica that waits for its sync is left to AofproxyLogStale.
      - alert: AofproxyLoadingStalled
        expr: aofproxy_ready == 0 and aofproxy_backend_up == 1 and changes(aofproxy_loading_progress_ratio[5m]) == 0 unless aofproxy_log_stale == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "aofproxy {{ $labels.instance }} is loading and makes no progress"
          runbook: docs/runbook.md#aofproxyloadingstalled
      - alert: AofproxyWritesRefused
        expr: aofproxy_log_failing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "aofproxy {{ $labels.instance }} cannot write its log, and refuses writes"
          runbook: docs/runbook.md#aofproxywritesrefused
      - alert: AofproxyUnsyncedWrites
        expr: aofproxy_log_unsynced_seconds > 10 and on (job, instance) aofproxy_fsync_policy{policy!="no"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} has writes that have waited over 10 s for the disk"
          runbook: docs/runbook.md#aofproxyunsyncedwrites
      - alert: AofproxyDiskFilling
        expr: aofproxy_disk_free_bytes < aofproxy_log_size_bytes or aofproxy_disk_free_bytes < 0.1 * aofproxy_disk_size_bytes
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} may lack the room for its next rewrite"
          runbook: docs/runbook.md#aofproxydiskfilling
      - alert: AofproxyRewriteFailing
        expr: aofproxy_rewrite_failing == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} cannot rewrite its log"
          runbook: docs/runbook.md#aofproxyrewritefailing
      - alert: AofproxySnapshotFailing
        expr: aofproxy_snapshot_failing == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} cannot save a snapshot"
          runbook: docs/runbook.md#aofproxysnapshotfailing
      - alert: AofproxyWritesBypassed
        expr: sum without (kind) (increase(aofproxy_audit_findings_total[15m])) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} found writes that went past it"
          runbook: docs/runbook.md#aofproxywritesbypassed
      - alert: AofproxyFrequentDoubt
        expr: sum without (cause) (rate(aofproxy_doubts_total[5m])) > 100
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} pauses writes to read back over 100 keys a second"
          runbook: docs/runbook.md#aofproxyfrequentdoubt
      - alert: AofproxyLogStale
        expr: aofproxy_log_stale == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "the log of aofproxy {{ $labels.instance }} does not hold its replica's data"
          runbook: docs/runbook.md#aofproxylogstale
      # Keys are set aside at a start, often before the first scrape, where increase() sees nothing.
      - alert: AofproxyKeysSetAside
        expr: aofproxy_set_aside_keys_total > 0 and (increase(aofproxy_set_aside_keys_total[1h]) > 0 or time() - process_start_time_seconds < 3600)
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "aofproxy {{ $labels.instance }} set aside keys of slots that its node has lost"
          runbook: docs/runbook.md#aofproxykeyssetaside
