# promtool test rules deploy/alerts_test.yaml
# In each case the instance "bad" fires the alert, and "good" does not.
rule_files:
  - ../helm/aofproxy/files/alerts.yaml
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="aofproxy",instance="bad"}', values: '0x30'}
      - {series: 'up{job="aofproxy",instance="good"}', values: '1x30'}
      - {series: 'aofproxy_build_info{job="aofproxy",instance="bad"}', values: '1 _x29'}
      - {series: 'aofproxy_build_info{job="aofproxy",instance="good"}', values: '1x30'}
    alert_rule_test:
      - alertname: AofproxyDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: critical}
            exp_annotations:
              summary: aofproxy bad does not answer scrapes
              runbook: docs/runbook.md#aofproxydown
  # Here the jobs differ: "bad" never answers at its new address, "gone" has no target left, and "good" has moved.
  - interval: 1m
    input_series:
      - {series: 'aofproxy_build_info{job="bad",instance="old"}', values: '1 stale'}
      - {series: 'aofproxy_build_info{job="gone",instance="old"}', values: '1 stale'}
      - {series: 'aofproxy_build_info{job="good",instance="old"}', values: '1 stale'}
      - {series: 'up{job="bad",instance="new"}', values: '_ 0x150'}
      - {series: 'up{job="good",instance="new"}', values: '_ 1x150'}
    alert_rule_test:
      - alertname: AofproxyGone
        eval_time: 2h
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: no aofproxy of bad answers scrapes
              runbook: docs/runbook.md#aofproxygone
          - exp_labels: {job: gone, severity: critical}
            exp_annotations:
              summary: no aofproxy of gone answers scrapes
              runbook: docs/runbook.md#aofproxygone
  - interval: 1m
    input_series:
      - {series: 'aofproxy_backend_up{job="aofproxy",instance="bad"}', values: '0x30'}
      - {series: 'aofproxy_backend_up{job="aofproxy",instance="good"}', values: '1x30'}
    alert_rule_test:
      - alertname: AofproxyBackendDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: critical}
            exp_annotations:
              summary: aofproxy bad has no backend
              runbook: docs/runbook.md#aofproxybackenddown
  - interval: 1m
    input_series:
      - {series: 'aofproxy_ready{job="aofproxy",instance="bad"}', values: '0x30'}
      - {series: 'aofproxy_ready{job="aofproxy",instance="good"}', values: '0x30'}
      - {series: 'aofproxy_backend_up{job="aofproxy",instance="bad"}', values: '1x30'}
      - {series: 'aofproxy_backend_up{job="aofproxy",instance="good"}', values: '1x30'}
      - {series: 'aofproxy_loading_progress_ratio{job="aofproxy",instance="bad"}', values: '0.5x30'}
      - {series: 'aofproxy_loading_progress_ratio{job="aofproxy",instance="good"}', values: '0+0.01x30'}
      - {series: 'aofproxy_log_stale{job="aofproxy",instance="bad"}', values: '0x30'}
      # A replica that waits for its sync.
      - {series: 'aofproxy_ready{job="aofproxy",instance="replica"}', values: '0x30'}
      - {series: 'aofproxy_backend_up{job="aofproxy",instance="replica"}', values: '1x30'}
      - {series: 'aofproxy_loading_progress_ratio{job="aofproxy",instance="replica"}', values: '0x30'}
      - {series: 'aofproxy_log_stale{job="aofproxy",instance="replica"}', values: '1x30'}
    alert_rule_test:
      - alertname: AofproxyLoadingStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: critical}
            exp_annotations:
              summary: aofproxy bad is loading and makes no progress
              runbook: docs/runbook.md#aofproxyloadingstalled
  - interval: 1m
    input_series:
      - {series: 'aofproxy_log_failing{job="aofproxy",instance="bad"}', values: '1x30'}
      - {series: 'aofproxy_log_failing{job="aofproxy",instance="good"}', values: '0x30'}
    alert_rule_test:
      - alertname: AofproxyWritesRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: critical}
            exp_annotations:
              summary: aofproxy bad cannot write its log, and refuses writes
              runbook: docs/runbook.md#aofproxywritesrefused
  - interval: 1m
    input_series:
      - {series: 'aofproxy_log_unsynced_seconds{job="aofproxy",instance="bad"}', values: '30x30'}
      - {series: 'aofproxy_log_unsynced_seconds{job="aofproxy",instance="good"}', values: '30x30'}
      - {series: 'aofproxy_fsync_policy{job="aofproxy",instance="bad",policy="everysec"}', values: '1x30'}
      - {series: 'aofproxy_fsync_policy{job="aofproxy",instance="good",policy="everysec"}', values: '0x30'}
    alert_rule_test:
      - alertname: AofproxyUnsyncedWrites
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad has writes that have waited over 10 s for the disk
              runbook: docs/runbook.md#aofproxyunsyncedwrites
  - interval: 1m
    input_series:
      - {series: 'aofproxy_disk_free_bytes{job="aofproxy",instance="bad"}', values: '300x30'}
      - {series: 'aofproxy_disk_free_bytes{job="aofproxy",instance="good"}', values: '600x30'}
      - {series: 'aofproxy_log_size_bytes{job="aofproxy",instance="bad"}', values: '400x30'}
      - {series: 'aofproxy_log_size_bytes{job="aofproxy",instance="good"}', values: '400x30'}
      - {series: 'aofproxy_disk_size_bytes{job="aofproxy",instance="bad"}', values: '1000x30'}
      - {series: 'aofproxy_disk_size_bytes{job="aofproxy",instance="good"}', values: '1000x30'}
    alert_rule_test:
      - alertname: AofproxyDiskFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad may lack the room for its next rewrite
              runbook: docs/runbook.md#aofproxydiskfilling
  - interval: 1m
    input_series:
      - {series: 'aofproxy_rewrite_failing{job="aofproxy",instance="bad"}', values: '1x30'}
      - {series: 'aofproxy_rewrite_failing{job="aofproxy",instance="good"}', values: '0x30'}
    alert_rule_test:
      - alertname: AofproxyRewriteFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad cannot rewrite its log
              runbook: docs/runbook.md#aofproxyrewritefailing
  - interval: 1m
    input_series:
      - {series: 'aofproxy_snapshot_failing{job="aofproxy",instance="bad"}', values: '1x30'}
      - {series: 'aofproxy_snapshot_failing{job="aofproxy",instance="good"}', values: '0x30'}
    alert_rule_test:
      - alertname: AofproxySnapshotFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad cannot save a snapshot
              runbook: docs/runbook.md#aofproxysnapshotfailing
  - interval: 1m
    input_series:
      - {series: 'aofproxy_audit_findings_total{job="aofproxy",instance="bad",kind="value"}', values: '0+1x30'}
      - {series: 'aofproxy_audit_findings_total{job="aofproxy",instance="good",kind="value"}', values: '5x30'}
    alert_rule_test:
      - alertname: AofproxyWritesBypassed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad found writes that went past it
              runbook: docs/runbook.md#aofproxywritesbypassed
  - interval: 1m
    input_series:
      - {series: 'aofproxy_doubts_total{job="aofproxy",instance="bad",cause="unmirrored"}', values: '0+12000x30'}
      - {series: 'aofproxy_doubts_total{job="aofproxy",instance="good",cause="unmirrored"}', values: '0+60x30'}
    alert_rule_test:
      - alertname: AofproxyFrequentDoubt
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad pauses writes to read back over 100 keys a second
              runbook: docs/runbook.md#aofproxyfrequentdoubt
  - interval: 1m
    input_series:
      - {series: 'aofproxy_log_stale{job="aofproxy",instance="bad"}', values: '1x30'}
      - {series: 'aofproxy_log_stale{job="aofproxy",instance="good"}', values: '1x10 0x5 1x15'}
    alert_rule_test:
      - alertname: AofproxyLogStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: the log of aofproxy bad does not hold its replica's data
              runbook: docs/runbook.md#aofproxylogstale
  # "bad" has a count at its first scrape, "later" gets one after two hours, and "again" restarts then with the same count.
  - interval: 1m
    input_series:
      - {series: 'aofproxy_set_aside_keys_total{job="aofproxy",instance="bad"}', values: '7x240'}
      - {series: 'aofproxy_set_aside_keys_total{job="aofproxy",instance="good"}', values: '0x240'}
      - {series: 'aofproxy_set_aside_keys_total{job="aofproxy",instance="later"}', values: '0x120 7x120'}
      - {series: 'aofproxy_set_aside_keys_total{job="aofproxy",instance="again"}', values: '7x240'}
      - {series: 'process_start_time_seconds{job="aofproxy",instance="bad"}', values: '0x240'}
      - {series: 'process_start_time_seconds{job="aofproxy",instance="good"}', values: '0x240'}
      - {series: 'process_start_time_seconds{job="aofproxy",instance="later"}', values: '0x240'}
      - {series: 'process_start_time_seconds{job="aofproxy",instance="again"}', values: '0x120 7200x120'}
    alert_rule_test:
      - alertname: AofproxyKeysSetAside
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: bad, severity: warning}
            exp_annotations:
              summary: aofproxy bad set aside keys of slots that its node has lost
              runbook: docs/runbook.md#aofproxykeyssetaside
          - exp_labels: {job: aofproxy, instance: again, severity: warning}
            exp_annotations:
              summary: aofproxy again set aside keys of slots that its node has lost
              runbook: docs/runbook.md#aofproxykeyssetaside
      - alertname: AofproxyKeysSetAside
        eval_time: 90m
        exp_alerts: []
      - alertname: AofproxyKeysSetAside
        eval_time: 130m
        exp_alerts:
          - exp_labels: {job: aofproxy, instance: later, severity: warning}
            exp_annotations:
              summary: aofproxy later set aside keys of slots that its node has lost
              runbook: docs/runbook.md#aofproxykeyssetaside
          - exp_labels: {job: aofproxy, instance: again, severity: warning}
            exp_annotations:
              summary: aofproxy again set aside keys of slots that its node has lost
              runbook: docs/runbook.md#aofproxykeyssetaside
      - alertname: AofproxyKeysSetAside
        eval_time: 200m
        exp_alerts: []
