# Lay this over docker-compose.yml for a star whose cables have a real rate; see docs/measurements.md.
# RATE_MBPS=10 docker compose -f docker-compose.yml -f docker-compose.shaped.yml up -d
x-plain-tcp: &plain-tcp
  # No pacing, and a port that takes its connections in turns.
  sysctls: {net.ipv4.tcp_congestion_control: reno, net.ipv4.tcp_limit_output_bytes: 1}

services:
  orchestrator:
    command:
      [rzf, serve, --host, 0.0.0.0, --discover, "station:8100,centre:8100",
       --shaped, star, --shaped-mbps, "${RATE_MBPS:-10}"]
    depends_on:
      shaper:
        condition: service_healthy

  station:
    <<: *plain-tcp

  centre:
    <<: *plain-tcp

  # The one container with privileges. To enter the stations' namespaces it needs as many as root
  # on the host has, so it runs nothing but deploy/shaper.py, and listens on no port.
  shaper:
    build:
      context: .
      dockerfile: deploy/Dockerfile
      target: shaper
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    command: ["${BRIDGE:-rzf-backhaul}", "${RATE_MBPS:-10}"]
    network_mode: host
    pid: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, SYS_ADMIN, SYS_PTRACE]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    restart: unless-stopped
    tmpfs: [/tmp]
    depends_on:
      station:
        condition: service_healthy
      centre:
        condition: service_healthy

networks:
  backhaul:
    driver_opts:
      com.docker.network.bridge.name: ${BRIDGE:-rzf-backhaul}
