# docker compose up                 an orchestrator, 16 stations and a centre
# STATIONS=32 docker compose up     or --scale station=32
# docker compose exec -T orchestrator cat /run/rzf/token
x-container: &container
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-build: &build
  context: .
  dockerfile: deploy/Dockerfile
  args:
    BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}

services:
  orchestrator:
    <<: *container
    build:
      <<: *build
      target: orchestrator
    command: [rzf, serve, --host, 0.0.0.0, --discover, "station:8100,centre:8100"]
    ports: ["127.0.0.1:${RZF_PORT:-8000}:8000"]
    networks: [outside, control]
    volumes: ["token:/run/rzf", "runs:/data"]
    tmpfs: [/tmp]
    depends_on:
      station:
        condition: service_healthy
      centre:
        condition: service_healthy

  station:
    <<: *container
    build:
      <<: *build
      target: station
    command: [bsnode, --host, 0.0.0.0, --advertise, station-backhaul]
    deploy:
      replicas: ${STATIONS:-16}
    networks:
      control:
      backhaul:
        aliases: [station-backhaul]
    volumes: ["token:/run/rzf"]

  # It hosts no station. `central` runs here when it is modelled at a switch.
  centre:
    <<: *container
    build:
      <<: *build
      target: station
    command: [bsnode, --host, 0.0.0.0, --advertise, centre-backhaul, --centre]
    networks:
      control:
      backhaul:
        aliases: [centre-backhaul]
    volumes: ["token:/run/rzf"]

networks:
  outside:
  control:
    internal: true
  backhaul:
    internal: true

volumes:
  token:
  runs:
