# One array on a named volume, for clients on this host:
#
#   docker compose -f deploy/compose.yaml up -d
#   nbdinfo nbd://127.0.0.1
#
# Whoever reaches the port can read and change all data. Set up TLS before publishing it on any
# other address.
services:
  nbdraid:
    build: ..
    environment:
      # These three matter only on the first start, which makes the array.
      NBDRAID_LEVEL: "5"
      NBDRAID_MEMBERS: "4"
      NBDRAID_SIZE: 10G
      NBDRAID_METRICS_PORT: "9809"
      NBDRAID_SCRUB_INTERVAL: 30d
    ports:
      - "127.0.0.1:10809:10809"
      - "127.0.0.1:9809:9809"
    volumes:
      - members:/data
    restart: unless-stopped
    stop_grace_period: 15s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  members:
