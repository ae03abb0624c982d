# Run with: promtool test rules ops/prometheus/alerts.test.yml
rule_files:
  - viewers.rules.yml
  - disks.rules.yml
  - cluster.rules.yml

tests:
  - name: lateness counts beyond the default tolerance
    interval: 1m
    input_series:
      - series: ropewalk_disk_late_seconds_total{cluster="c", instance="a", device="sda"}
        values: '0x10 3+3x20'
      - series: ropewalk_sessions{cluster="c", instance="a", device="sda", class="predictive"}
        values: '20x30'
      - series: ropewalk_disk_late_seconds_total{cluster="c", instance="a", device="sdb"}
        values: '0+0.5x30'
      - series: ropewalk_sessions{cluster="c", instance="a", device="sdb", class="predictive"}
        values: '20x30'
    alert_rule_test:
      - alertname: RopewalkViewersStalling
        eval_time: 10m
      - alertname: RopewalkViewersStalling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a, device: sda}
            exp_annotations:
              summary: Device sda of a reads too late for its viewers.
              runbook: docs/guides/runbook.md#ropewalkviewersstalling

  - name: a few viewers' bad networks are no alarm
    interval: 1m
    input_series:
      - series: ropewalk_player_stalled_seconds_total{cluster="c", instance="a"}
        values: '0+60x60'
      - series: ropewalk_sessions{cluster="c", instance="a"}
        values: '2x20 20x40'
    alert_rule_test:
      - alertname: RopewalkPlayersStalling
        eval_time: 20m
      - alertname: RopewalkPlayersStalling
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c}
            exp_annotations:
              summary: Players report being stalled for over 2% of the time.
              runbook: docs/guides/runbook.md#ropewalkplayersstalling

  - name: lasting refusals count, by the reserve too, and quotas do not
    interval: 1m
    input_series:
      - series: ropewalk_refusals_total{cluster="c", instance="a", resource="disk_time"}
        values: '0+2x30'
      - series: ropewalk_refusals_total{cluster="c", instance="a", resource="memory"}
        values: '0x15 4x14'
      - series: ropewalk_refusals_total{cluster="c", instance="a", resource="quota"}
        values: '0+2x30'
      - series: ropewalk_reserve_refusals_total{cluster="c", instance="a"}
        values: '0+1x30'
    alert_rule_test:
      - alertname: RopewalkViewersRefused
        eval_time: 5m
      - alertname: RopewalkViewersRefused
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, resource: disk_time}
            exp_annotations:
              summary: Viewers are being refused for lack of disk_time.
              runbook: docs/guides/runbook.md#ropewalkviewersrefused
          - exp_labels: {severity: warning, cluster: c, resource: reserve}
            exp_annotations:
              summary: Viewers are being refused for lack of reserve.
              runbook: docs/guides/runbook.md#ropewalkviewersrefused

  - name: headroom is a share of all devices
    interval: 1m
    input_series:
      - series: ropewalk_cluster_headroom_devices{cluster="c", instance="a"}
        values: '0.3x20 0.15x20'
      - series: ropewalk_disk_headroom_ratio{cluster="c", instance="a", device="sda"}
        values: '0.5x40'
      - series: ropewalk_disk_headroom_ratio{cluster="c", instance="b", device="sda"}
        values: '0.5x40'
    alert_rule_test:
      - alertname: RopewalkLowHeadroom
        eval_time: 20m
      - alertname: RopewalkLowHeadroom
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c}
            exp_annotations:
              summary: Under 10% of the disks' time is left for new viewers.
              runbook: docs/guides/runbook.md#ropewalklowheadroom

  - name: a device is slow only if it is also busy
    interval: 1m
    input_series:
      - series: ropewalk_disk_busy_seconds_total{cluster="c", instance="a", device="sda", class="realtime"}
        values: '0+40x40'
      - series: ropewalk_disk_expected_seconds_total{cluster="c", instance="a", device="sda", class="realtime"}
        values: '0+20x40'
      - series: ropewalk_disk_busy_seconds_total{cluster="c", instance="a", device="sdb", class="realtime"}
        values: '0+40x40'
      - series: ropewalk_disk_expected_seconds_total{cluster="c", instance="a", device="sdb", class="realtime"}
        values: '0+38x40'
      - series: ropewalk_disk_busy_seconds_total{cluster="c", instance="a", device="sdc", class="realtime"}
        values: '0+1x40'
      - series: ropewalk_disk_expected_seconds_total{cluster="c", instance="a", device="sdc", class="realtime"}
        values: '0+0.1x40'
    alert_rule_test:
      - alertname: RopewalkDiskSlow
        eval_time: 10m
      - alertname: RopewalkDiskSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a, device: sda}
            exp_annotations:
              summary: Device sda of a takes over 1.5 times as long as predicted.
              runbook: docs/guides/runbook.md#ropewalkdiskslow

  - name: the first error counts
    interval: 1m
    input_series:
      - series: ropewalk_disk_errors_total{cluster="c", instance="a", device="sda", kind="checksum"}
        values: '0x10 1x10'
      - series: ropewalk_disk_errors_total{cluster="c", instance="a", device="sda", kind="io"}
        values: '0x20'
    alert_rule_test:
      - alertname: RopewalkDiskErrors
        eval_time: 10m
      - alertname: RopewalkDiskErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a, device: sda, kind: checksum}
            exp_annotations:
              summary: Device sda of a has had checksum errors in the last hour.
              runbook: docs/guides/runbook.md#ropewalkdiskerrors

  - name: a disk that every coordinator reports is one alert
    interval: 1m
    input_series:
      - series: ropewalk_disk_up{cluster="c", instance="a", member="a", disk="1", path="/d1"}
        values: '1x5 0x10'
      - series: ropewalk_disk_up{cluster="c", instance="b", member="a", disk="1", path="/d1"}
        values: '1x5 0x10'
      - series: ropewalk_disk_up{cluster="c", instance="a", member="a", disk="2", path="/d2"}
        values: '1x15'
    alert_rule_test:
      - alertname: RopewalkDiskFailed
        eval_time: 6m
      - alertname: RopewalkDiskFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, member: a, disk: 1, path: /d1}
            exp_annotations:
              summary: Disk /d1 of a is out of service.
              runbook: docs/guides/runbook.md#ropewalkdiskfailed

  - name: a disk stops taking writes
    interval: 1m
    input_series:
      - series: ropewalk_disk_writable{cluster="c", instance="a", member="a", disk="1", path="/d1"}
        values: '1x5 0x10'
      - series: ropewalk_disk_writable{cluster="c", instance="a", member="a", disk="2", path="/d2"}
        values: '1x15'
    alert_rule_test:
      - alertname: RopewalkDiskReadOnly
        eval_time: 6m
      - alertname: RopewalkDiskReadOnly
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, member: a, disk: 1, path: /d1}
            exp_annotations:
              summary: Disk /d1 of a cannot be written, and only serves reads.
              runbook: docs/guides/runbook.md#ropewalkdiskreadonly

  - name: a disk is nearly full, or is getting there fast
    interval: 1m
    input_series:
      - series: ropewalk_disk_free_bytes{cluster="c", member="a", disk="1", path="/d1"}
        values: '40x60'
      - series: ropewalk_disk_capacity_bytes{cluster="c", member="a", disk="1", path="/d1"}
        values: '1000x60'
      - series: ropewalk_disk_free_bytes{cluster="c", member="a", disk="2", path="/d2"}
        values: '240-1x60'
      - series: ropewalk_disk_capacity_bytes{cluster="c", member="a", disk="2", path="/d2"}
        values: '1000x60'
      - series: ropewalk_disk_free_bytes{cluster="c", member="a", disk="3", path="/d3"}
        values: '200x60'
      - series: ropewalk_disk_capacity_bytes{cluster="c", member="a", disk="3", path="/d3"}
        values: '1000x60'
      - series: ropewalk_disk_free_bytes{cluster="c", member="a", disk="4", path="/d4"}
        values: '900-1x60'
      - series: ropewalk_disk_capacity_bytes{cluster="c", member="a", disk="4", path="/d4"}
        values: '1000x60'
    alert_rule_test:
      - alertname: RopewalkDiskFilling
        eval_time: 20m
      - alertname: RopewalkDiskFilling
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, member: a, disk: 1, path: /d1}
            exp_annotations:
              summary: Disk /d1 of a is nearly full, or will be within a day.
              runbook: docs/guides/runbook.md#ropewalkdiskfilling
          - exp_labels: {severity: warning, cluster: c, member: a, disk: 2, path: /d2}
            exp_annotations:
              summary: Disk /d2 of a is nearly full, or will be within a day.
              runbook: docs/guides/runbook.md#ropewalkdiskfilling

  - name: scrubs are overdue only where they are scheduled
    interval: 1m
    input_series:
      - series: ropewalk_scrub_interval_seconds{cluster="c"}
        values: '1800x150'
      - series: ropewalk_disk_scrubbed_timestamp_seconds{cluster="c", member="a", disk="1", path="/d1"}
        values: '0x150'
      - series: ropewalk_disk_scrubbed_timestamp_seconds{cluster="c", member="a", disk="2", path="/d2"}
        values: '0+60x150'
      - series: ropewalk_scrub_interval_seconds{cluster="other"}
        values: '0x150'
      - series: ropewalk_disk_scrubbed_timestamp_seconds{cluster="other", member="a", disk="3", path="/d3"}
        values: '0x150'
    alert_rule_test:
      - alertname: RopewalkScrubOverdue
        eval_time: 100m
      - alertname: RopewalkScrubOverdue
        eval_time: 130m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, member: a, disk: 1, path: /d1}
            exp_annotations:
              summary: Disk /d1 of a has gone two intervals without a finished scrub.
              runbook: docs/guides/runbook.md#ropewalkscruboverdue

  - name: having nothing to scrape is an alert
    interval: 1m
    input_series:
      - series: up{cluster="c", instance="a", job="ropewalk"}
        values: '1x5 stale'
    alert_rule_test:
      - alertname: RopewalkNoMembers
        eval_time: 8m
      - alertname: RopewalkNoMembers
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: ropewalk}
            exp_annotations:
              summary: Prometheus knows of no Ropewalk member.
              runbook: docs/guides/runbook.md#ropewalknomembers

  - name: a restart is not an outage
    interval: 1m
    input_series:
      - series: up{cluster="c", instance="a", job="ropewalk"}
        values: '1 1 0 0 1 1 0x10'
      - series: up{cluster="c", instance="b", job="ropewalk"}
        values: '1x16'
      - series: up{cluster="c", instance="c", job="other"}
        values: '0x16'
    alert_rule_test:
      - alertname: RopewalkMemberDown
        eval_time: 3m
      - alertname: RopewalkMemberDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a, job: ropewalk}
            exp_annotations:
              summary: Member a does not answer Prometheus.
              runbook: docs/guides/runbook.md#ropewalkmemberdown

  - name: a node is cut off if it runs and no coordinator hears it
    interval: 1m
    input_series:
      - series: up{cluster="c", instance="a", job="ropewalk"}
        values: '1x10'
      - series: up{cluster="c", instance="b", job="ropewalk"}
        values: '0x10'
      - series: ropewalk_node_up{cluster="c", instance="c", member="a"}
        values: '0x10'
      - series: ropewalk_node_up{cluster="c", instance="c", member="b"}
        values: '0x10'
      - series: ropewalk_node_up{cluster="c", instance="c", member="c"}
        values: '1x10'
      - series: ropewalk_node_up{cluster="c", instance="a", member="c"}
        values: '0x10'
    alert_rule_test:
      - alertname: RopewalkNodeCutOff
        eval_time: 1m
      - alertname: RopewalkNodeCutOff
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, member: a}
            exp_annotations:
              summary: No coordinator hears from the node at a.
              runbook: docs/guides/runbook.md#ropewalknodecutoff

  - name: there is no leader if no coordinator knows one, or none runs
    interval: 1m
    input_series:
      - series: up{cluster="c", instance="a", job="ropewalk"}
        values: '1x15'
      - series: ropewalk_raft_has_leader{cluster="c", instance="a"}
        values: '1x5 0x10'
      - series: ropewalk_raft_has_leader{cluster="c", instance="b"}
        values: '0x15'
      - series: up{cluster="other", instance="c", job="ropewalk"}
        values: '1x15'
      - series: ropewalk_raft_has_leader{cluster="other", instance="d"}
        values: '1x5 stale'
    alert_rule_test:
      - alertname: RopewalkNoLeader
        eval_time: 5m
      - alertname: RopewalkNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c}
            exp_annotations:
              summary: The coordinators have no leader, so writes and new sessions fail.
              runbook: docs/guides/runbook.md#ropewalknoleader
          - exp_labels: {severity: critical, cluster: other}
            exp_annotations:
              summary: The coordinators have no leader, so writes and new sessions fail.
              runbook: docs/guides/runbook.md#ropewalknoleader

  - name: one failure of the catalog's storage counts
    interval: 1m
    input_series:
      - series: ropewalk_raft_store_failures_total{cluster="c", instance="a"}
        values: '0x5 1x5'
    alert_rule_test:
      - alertname: RopewalkCatalogFailing
        eval_time: 5m
      - alertname: RopewalkCatalogFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: The catalog's storage on a has failed.
              runbook: docs/guides/runbook.md#ropewalkcatalogfailing

  - name: a damaged catalog is critical, and one that was soon rebuilt is a warning
    interval: 1m
    input_series:
      - series: ropewalk_catalog_damaged{cluster="c", instance="a"}
        values: '0x5 1x5'
      - series: ropewalk_catalog_rebuilding{cluster="c", instance="b"}
        values: '0 0 1 0x8'
      - series: ropewalk_catalog_damaged_copies{cluster="c", instance="b"}
        values: '0 0 1x8'
    alert_rule_test:
      - alertname: RopewalkCatalogDamaged
        eval_time: 2m
      - alertname: RopewalkCatalogDamaged
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: The catalog on a is damaged.
              runbook: docs/guides/runbook.md#ropewalkcatalogdamaged
      - alertname: RopewalkCatalogSetAside
        eval_time: 1m
      - alertname: RopewalkCatalogSetAside
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: b}
            exp_annotations:
              summary: A damaged catalog was set aside on b.
              runbook: docs/guides/runbook.md#ropewalkcatalogsetaside

  - name: a full data directory is critical at once
    interval: 1m
    input_series:
      - series: ropewalk_catalog_full{cluster="c", instance="a"}
        values: '0x5 1x5'
    alert_rule_test:
      - alertname: RopewalkCatalogFull
        eval_time: 5m
      - alertname: RopewalkCatalogFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: The data directory of a is full.
              runbook: docs/guides/runbook.md#ropewalkcatalogfull

  - name: the newest backup on any node counts
    interval: 1m
    input_series:
      - series: ropewalk_catalog_backup_timestamp_seconds{cluster="c", instance="a"}
        values: '0x90'
      - series: ropewalk_catalog_backup_timestamp_seconds{cluster="c", instance="b"}
        values: '0+60x30 1800x60'
      - series: ropewalk_catalog_backup_interval_seconds{cluster="c", instance="a"}
        values: '600x90'
      - series: ropewalk_catalog_backup_interval_seconds{cluster="c", instance="b"}
        values: '600x90'
    alert_rule_test:
      - alertname: RopewalkBackupOverdue
        eval_time: 70m
      - alertname: RopewalkBackupOverdue
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c}
            exp_annotations:
              summary: The scheduled backups of the catalog have stopped.
              runbook: docs/guides/runbook.md#ropewalkbackupoverdue

  - name: repair has half an hour
    interval: 1m
    input_series:
      - series: ropewalk_under_replicated_strands{cluster="c", instance="a"}
        values: '12x40'
      - series: ropewalk_under_replicated_strands{cluster="c", instance="b"}
        values: '12x40'
    alert_rule_test:
      - alertname: RopewalkUnderReplicated
        eval_time: 25m
      - alertname: RopewalkUnderReplicated
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c}
            exp_annotations:
              summary: 12 strands have fewer replicas than wanted.
              runbook: docs/guides/runbook.md#ropewalkunderreplicated

  - name: one coordinator that is cut off is not believed
    interval: 1m
    input_series:
      - series: ropewalk_unavailable_strands{cluster="c", instance="a"}
        values: '90x15'
      - series: ropewalk_unavailable_strands{cluster="c", instance="b"}
        values: '0x5 3x10'
    alert_rule_test:
      - alertname: RopewalkStrandsUnavailable
        eval_time: 5m
      - alertname: RopewalkStrandsUnavailable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c}
            exp_annotations:
              summary: 3 strands have no whole replica on a working disk.
              runbook: docs/guides/runbook.md#ropewalkstrandsunavailable

  - name: one failed request is not a pattern
    interval: 1m
    input_series:
      - series: ropewalk_http_failures_total{cluster="c", instance="a"}
        values: '0+1x20'
      - series: ropewalk_http_failures_total{cluster="c", instance="b"}
        values: '0x12 1x7'
    alert_rule_test:
      - alertname: RopewalkRequestsFailing
        eval_time: 5m
      - alertname: RopewalkRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Member a keeps answering with server errors.
              runbook: docs/guides/runbook.md#ropewalkrequestsfailing

  - name: a renewal has time to finish
    interval: 1m
    input_series:
      - series: ropewalk_tls_last_reload_successful{cluster="c", instance="a"}
        values: '1 0x30'
      - series: ropewalk_tls_last_reload_successful{cluster="c", instance="b"}
        values: '1x30'
    alert_rule_test:
      - alertname: RopewalkCertificateNotLoaded
        eval_time: 10m
      - alertname: RopewalkCertificateNotLoaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Member a cannot load its new certificate.
              runbook: docs/guides/runbook.md#ropewalkcertificatenotloaded
