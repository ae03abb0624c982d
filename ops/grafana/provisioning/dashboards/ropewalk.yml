apiVersion: 1
providers:
  - name: Ropewalk
    folder: Ropewalk
    type: file
    options:
      # Where the .deb puts the dashboards.
      path: /usr/share/ropewalk/grafana
