# Leave this file out if Grafana already has the Prometheus that scrapes Ropewalk.
apiVersion: 1
datasources:
  - name: Ropewalk
    uid: ropewalk
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # Prometheus's scrape_interval, from which Grafana chooses the windows of rates.
      timeInterval: 15s
