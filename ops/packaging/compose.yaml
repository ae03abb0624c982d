# Three members on one machine, at http://127.0.0.1:8081, :8082 and :8083.
#
#   export ROPEWALK_TOKEN=$(openssl rand -hex 32) ROPEWALK_CLUSTER_KEY=$(openssl rand -hex 32)
#   docker compose -f ops/packaging/compose.yaml up

name: ropewalk

x-member: &member
  build:
    context: ../..
    dockerfile: ops/packaging/Dockerfile
  restart: unless-stopped
  stop_grace_period: 40s
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: 65536

x-environment: &environment
  ROPEWALK_TOKEN: ${ROPEWALK_TOKEN:?set it to a token for the first admin}
  ROPEWALK_CLUSTER_KEY: ${ROPEWALK_CLUSTER_KEY:?set it to a long random secret}
  ROPEWALK_MEMORY: 512MiB

services:
  first:
    <<: *member
    environment:
      <<: *environment
      ROPEWALK_ADVERTISE_URL: http://first:8080
      ROPEWALK_PUBLIC_URL: http://127.0.0.1:8081
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["first:/var/lib/ropewalk"]

  # They wait only until the first has started: after a restart, it is not ready without one of them.
  second:
    <<: *member
    depends_on: [first]
    environment:
      <<: *environment
      ROPEWALK_JOIN: http://first:8080
      ROPEWALK_ADVERTISE_URL: http://second:8080
      ROPEWALK_PUBLIC_URL: http://127.0.0.1:8082
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["second:/var/lib/ropewalk"]

  third:
    <<: *member
    depends_on: [first]
    environment:
      <<: *environment
      ROPEWALK_JOIN: http://first:8080
      ROPEWALK_ADVERTISE_URL: http://third:8080
      ROPEWALK_PUBLIC_URL: http://127.0.0.1:8083
    ports: ["127.0.0.1:8083:8080"]
    volumes: ["third:/var/lib/ropewalk"]

volumes:
  first:
  second:
  third:
