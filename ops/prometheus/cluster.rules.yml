# Every coordinator reports on the whole cluster. The best of their views counts here, so that one that is
# cut off raises no alarm about the others.
groups:
  - name: ropewalk-cluster
    rules:
      - alert: RopewalkNoMembers
        expr: |
          absent(up{job="ropewalk"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus knows of no Ropewalk member."
          runbook: docs/guides/runbook.md#ropewalknomembers

      - alert: RopewalkMemberDown
        expr: |
          up{job="ropewalk"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Member {{ $labels.instance }} does not answer Prometheus."
          runbook: docs/guides/runbook.md#ropewalkmemberdown

      - alert: RopewalkNodeCutOff
        expr: |
          max by (cluster, member) (ropewalk_node_up) == 0
          unless on (cluster, member) label_replace(up{job="ropewalk"} == 0, "member", "$1", "instance", "(.*)")
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "No coordinator hears from the node at {{ $labels.member }}."
          runbook: docs/guides/runbook.md#ropewalknodecutoff

      - alert: RopewalkNoLeader
        expr: |
          count by (cluster) (up{job="ropewalk"}) unless on (cluster) ropewalk_raft_has_leader == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The coordinators have no leader, so writes and new sessions fail."
          runbook: docs/guides/runbook.md#ropewalknoleader

      - alert: RopewalkCatalogFailing
        expr: |
          increase(ropewalk_raft_store_failures_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "The catalog's storage on {{ $labels.instance }} has failed."
          runbook: docs/guides/runbook.md#ropewalkcatalogfailing

      - alert: RopewalkCatalogDamaged
        expr: |
          ropewalk_catalog_damaged == 1 or ropewalk_catalog_rebuilding == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The catalog on {{ $labels.instance }} is damaged."
          runbook: docs/guides/runbook.md#ropewalkcatalogdamaged

      - alert: RopewalkCatalogSetAside
        expr: |
          ropewalk_catalog_damaged_copies > 0
        labels:
          severity: warning
        annotations:
          summary: "A damaged catalog was set aside on {{ $labels.instance }}."
          runbook: docs/guides/runbook.md#ropewalkcatalogsetaside

      - alert: RopewalkCatalogFull
        expr: |
          ropewalk_catalog_full == 1
        labels:
          severity: critical
        annotations:
          summary: "The data directory of {{ $labels.instance }} is full."
          runbook: docs/guides/runbook.md#ropewalkcatalogfull

      - alert: RopewalkBackupOverdue
        expr: |
          time() - max by (cluster) (ropewalk_catalog_backup_timestamp_seconds)
            > 3 * min by (cluster) (ropewalk_catalog_backup_interval_seconds)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The scheduled backups of the catalog have stopped."
          runbook: docs/guides/runbook.md#ropewalkbackupoverdue

      - alert: RopewalkUnderReplicated
        expr: |
          min by (cluster) (ropewalk_under_replicated_strands) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} strands have fewer replicas than wanted."
          runbook: docs/guides/runbook.md#ropewalkunderreplicated

      - alert: RopewalkStrandsUnavailable
        expr: |
          min by (cluster) (ropewalk_unavailable_strands) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} strands have no whole replica on a working disk."
          runbook: docs/guides/runbook.md#ropewalkstrandsunavailable

      - alert: RopewalkRequestsFailing
        expr: |
          rate(ropewalk_http_failures_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Member {{ $labels.instance }} keeps answering with server errors."
          runbook: docs/guides/runbook.md#ropewalkrequestsfailing

      - alert: RopewalkCertificateNotLoaded
        expr: |
          ropewalk_tls_last_reload_successful == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Member {{ $labels.instance }} cannot load its new certificate."
          runbook: docs/guides/runbook.md#ropewalkcertificatenotloaded
