groups:
  - name: ropewalk-viewers
    rules:
      - alert: RopewalkViewersStalling
        expr: |
          sum by (cluster, instance, device) (rate(ropewalk_disk_late_seconds_total[5m]))
            / (sum by (cluster, instance, device) (avg_over_time(ropewalk_sessions[5m])) > 0) > 0.001
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Device {{ $labels.device }} of {{ $labels.instance }} reads too late for its viewers."
          runbook: docs/guides/runbook.md#ropewalkviewersstalling

      - alert: RopewalkPlayersStalling
        expr: |
          sum by (cluster) (rate(ropewalk_player_stalled_seconds_total[10m]))
            / (sum by (cluster) (avg_over_time(ropewalk_sessions[10m])) >= 10) > 0.02
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Players report being stalled for over 2% of the time."
          runbook: docs/guides/runbook.md#ropewalkplayersstalling

      - alert: RopewalkViewersRefused
        expr: |
          sum by (cluster, resource) (
            rate(ropewalk_refusals_total{resource!="quota"}[5m])
            or label_replace(rate(ropewalk_reserve_refusals_total[5m]), "resource", "reserve", "", "")
          ) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Viewers are being refused for lack of {{ $labels.resource }}."
          runbook: docs/guides/runbook.md#ropewalkviewersrefused

      - alert: RopewalkLowHeadroom
        expr: |
          max by (cluster) (ropewalk_cluster_headroom_devices)
            / count by (cluster) (ropewalk_disk_headroom_ratio) < 0.1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Under 10% of the disks' time is left for new viewers."
          runbook: docs/guides/runbook.md#ropewalklowheadroom
