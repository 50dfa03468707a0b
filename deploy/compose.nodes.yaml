# RAID 5 over three storage nodes, served by one head:
#
#   docker compose -p nodes -f deploy/compose.nodes.yaml up -d
#   nbdinfo nbd://127.0.0.1
#
# Here the four share a host, which shows how it works but does not outlive that host.
x-common: &common
  build: ..
  restart: unless-stopped
  stop_grace_period: 15s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Any NBD server will do as a node. This one is nbdraid with no redundancy of its own.
x-node: &node
  <<: *common
  command: [serve, --level, "0", --members, "2", --size, 5G]
  networks: [storage]

services:
  node1:
    <<: *node
    volumes: ["node1:/data"]
  node2:
    <<: *node
    volumes: ["node2:/data"]
  node3:
    <<: *node
    volumes: ["node3:/data"]

  head:
    <<: *common
    command: [serve, --level, "5", "nbd://node1:10809", "nbd://node2:10809", "nbd://node3:10809"]
    environment:
      NBDRAID_CONTROL: /data/control.sock
      NBDRAID_METRICS_PORT: "9809"
      NBDRAID_SCRUB_INTERVAL: 30d
    # This also stops the head before the nodes.
    depends_on:
      node1: {condition: service_healthy}
      node2: {condition: service_healthy}
      node3: {condition: service_healthy}
    networks: [default, storage]
    ports:
      - "127.0.0.1:10809:10809"
      - "127.0.0.1:9809:9809"
    volumes: ["head:/data"]

networks:
  storage:
    internal: true

volumes:
  node1:
  node2:
  node3:
  head:
