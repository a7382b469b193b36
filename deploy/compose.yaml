# docker compose -f deploy/compose.yaml up --build
name: streamkf

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  streamkf:
    <<: *hardened
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    ports: ["127.0.0.1:5555:5555", "127.0.0.1:5556:5556"]
    volumes:
      - ./container.toml:/etc/streamkf/streamkf.toml:ro
      - state:/var/lib/streamkf
      - kernels:/var/cache/streamkf
    tmpfs: [/tmp]
    ulimits:
      nofile: 65536
    stop_grace_period: 60s

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

volumes:
  state:
  kernels:
  prometheus:
