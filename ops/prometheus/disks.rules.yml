groups:
  - name: ropewalk-disks
    rules:
      - alert: RopewalkDiskSlow
        expr: |
          (sum by (cluster, instance, device) (rate(ropewalk_disk_busy_seconds_total{class="realtime"}[10m])) > 0.1)
            / sum by (cluster, instance, device) (rate(ropewalk_disk_expected_seconds_total{class="realtime"}[10m])) > 1.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Device {{ $labels.device }} of {{ $labels.instance }} takes over 1.5 times as long as predicted."
          runbook: docs/guides/runbook.md#ropewalkdiskslow

      - alert: RopewalkDiskErrors
        expr: |
          sum by (cluster, instance, device, kind) (increase(ropewalk_disk_errors_total[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Device {{ $labels.device }} of {{ $labels.instance }} has had {{ $labels.kind }} errors in the last hour."
          runbook: docs/guides/runbook.md#ropewalkdiskerrors

      - alert: RopewalkDiskFailed
        expr: |
          max by (cluster, member, disk, path) (ropewalk_disk_up) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Disk {{ $labels.path }} of {{ $labels.member }} is out of service."
          runbook: docs/guides/runbook.md#ropewalkdiskfailed

      - alert: RopewalkDiskReadOnly
        expr: |
          max by (cluster, member, disk, path) (ropewalk_disk_writable) == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.path }} of {{ $labels.member }} cannot be written, and only serves reads."
          runbook: docs/guides/runbook.md#ropewalkdiskreadonly

      - alert: RopewalkDiskFilling
        expr: |
          max by (cluster, member, disk, path) (ropewalk_disk_free_bytes / ropewalk_disk_capacity_bytes) < 0.05
          or (
            max by (cluster, member, disk, path) (ropewalk_disk_free_bytes / ropewalk_disk_capacity_bytes) < 0.25
            and max by (cluster, member, disk, path) (predict_linear(ropewalk_disk_free_bytes[6h], 86400)) < 0
          )
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.path }} of {{ $labels.member }} is nearly full, or will be within a day."
          runbook: docs/guides/runbook.md#ropewalkdiskfilling

      - alert: RopewalkScrubOverdue
        expr: |
          time() - max by (cluster, member, disk, path) (ropewalk_disk_scrubbed_timestamp_seconds)
            > on (cluster) group_left () 2 * max by (cluster) (ropewalk_scrub_interval_seconds > 0)
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.path }} of {{ $labels.member }} has gone two intervals without a finished scrub."
          runbook: docs/guides/runbook.md#ropewalkscruboverdue
