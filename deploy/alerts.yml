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
  # Only a server with --remote has these series.
  - name: eeva-remote
    rules:
      - alert: EevaRemoteDown
        expr: eeva_remote_down == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The remote of {{ $labels.instance }} fails or is slow, so commits wait. Its log says why."
      - alert: EevaRemoteBehind
        expr: eeva_remote_lag_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The remote of {{ $labels.instance }} lacks commits that are over 10 s old."
      - alert: EevaNoWriter
        # Give each store's servers a job of their own.
        expr: max by (job) (eeva_writer) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every server of {{ $labels.job }} is a replica, so nothing can commit. Run eeva promote."
      - alert: EevaReplicaBehind
        expr: eeva_replica_lag_seconds > 30 or eeva_replica_too_far_behind == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} serves old data. Its log says why."
      - alert: EevaReplicaPolling
        expr: eeva_replica_hears_writer + eeva_writer == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its writer, and polls the remote. Check --advertise."
      - alert: EevaRemoteDamaged
        expr: eeva_remote_damaged_objects > 0
        labels: {severity: critical}
        annotations:
          summary: "The remote of {{ $labels.instance }} has lost objects. Run eeva check --remote."
      - alert: EevaRemoteNotMerging
        expr: eeva_remote_log_objects > 2000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not keep up with compaction, and will hold commits back."
      - alert: EevaRemoteRequestsHigh
        expr: sum without (kind) (rate(eeva_remote_requests_total[1h])) > 500
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} makes over 500 requests a second to its remote. Mind the bill."
      - alert: EevaRemoteTrafficHigh
        expr: sum without (kind) (rate(eeva_remote_bytes_total[1h])) > 100e6
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} moves over 100 MB/s to and from its remote. Mind --retain and the bill."
      - alert: EevaCacheTooSmall
        expr: rate(eeva_cache_misses_total[15m]) > 0.25 * rate(eeva_cache_hits_total[15m]) + 10
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A fifth of the disk reads of {{ $labels.instance }} go to the remote. Raise --local-size."
