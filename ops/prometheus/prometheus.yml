# Prometheus for one Ropewalk cluster; see docs/guides/monitoring.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - "*.rules.yml"

scrape_configs:
  # The rules and dashboards expect this name.
  - job_name: ropewalk
    # Any member lists them all. Name two or three, so that Prometheus can start while one is down.
    http_sd_configs:
      - url: http://127.0.0.1:8080/metrics/targets
        refresh_interval: 15s
        # From a public address, both the list and the scrapes need a token:
        # authorization:
        #   credentials_file: /etc/prometheus/ropewalk-token
    # authorization:
    #   credentials_file: /etc/prometheus/ropewalk-token
