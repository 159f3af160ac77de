groups:
  - name: eeva
    rules:
      - alert: EevaDown
        expr: up{job="eeva"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its log says why it stopped."
      - alert: EevaDiskFull
        expr: eeva_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes. Free some space or drop a table."
      - alert: EevaPagesUnreadable
        expr: increase(eeva_failed_page_reads_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found damaged or unreadable pages. Run eeva check."
      - alert: EevaPagesDamaged
        expr: eeva_damaged_pages > 0
        labels: {severity: critical}
        annotations:
          summary: "The scrub of {{ $labels.instance }} found damaged pages. Its log names them."
      - alert: EevaMapMended
        expr: increase(eeva_map_faults_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found damage in its page map. Check the disk."
      - alert: EevaSlowLogSyncs
        expr: histogram_quantile(0.99, rate(eeva_log_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} takes over 100 ms to sync."
      - alert: EevaPoolStarved
        expr: rate(eeva_frame_waits_total[5m]) > 0.1 * rate(eeva_free_list_frames_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.instance }} wait for write-back. Raise --pool-size."
      - alert: EevaSnapshotsExpiring
        expr: increase(eeva_expired_snapshots_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} leak snapshots, or pass their space budget."
      - alert: EevaClosingStalledClients
        expr: increase(eeva_stalled_connections_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} ran short of message memory and closed stalled clients."
      - alert: EevaReloadFailed
        expr: eeva_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still uses its old tokens or certificates. Its log says why."
