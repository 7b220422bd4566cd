# The steps are in docs/deploy.md.
version: "3.8"

x-container: &container
  read_only: true
  cap_drop: [ALL]
  secrets: [rzf-token]
  environment:
    RZF_TOKEN_FILE: /run/secrets/rzf-token

services:
  orchestrator:
    <<: *container
    image: ${ORCHESTRATOR_IMAGE:-rzf-orchestrator}
    command: [rzf, serve, --host, 0.0.0.0, --discover, "station:8100,centre:8100"]
    # Swarm cannot publish on loopback alone. The token guards this port.
    ports:
      - {target: 8000, published: "${RZF_PORT:-8000}", mode: host}
    networks: [control]
    volumes:
      - runs:/data
      - {type: tmpfs, target: /tmp}
    deploy:
      placement:
        constraints: [node.role == manager]

  station:
    <<: *container
    image: ${STATION_IMAGE:-rzf-station}
    command: [bsnode, --host, 0.0.0.0, --advertise, station-backhaul]
    networks:
      control:
      backhaul:
        aliases: [station-backhaul]
    deploy:
      replicas: ${STATIONS:-16}
      # A name then lists every task, not one virtual address.
      endpoint_mode: dnsrr

  centre:
    <<: *container
    image: ${STATION_IMAGE:-rzf-station}
    command: [bsnode, --host, 0.0.0.0, --advertise, centre-backhaul, --centre]
    networks:
      control:
      backhaul:
        aliases: [centre-backhaul]
    deploy:
      endpoint_mode: dnsrr

networks:
  control:
  backhaul:
    internal: true

volumes:
  runs:

secrets:
  rzf-token:
    external: true
