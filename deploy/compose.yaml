# A public server with a certificate from Let's Encrypt, STUN and TURN:
#
#   DOMAIN=example.com ADMIN_TOKEN=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up -d
#
# The default seccomp profile forbids io_uring, so the server says that it uses epoll.

services:
  switchboard:
    build:
      context: ..
      dockerfile: Containerfile
    restart: unless-stopped
    ports: ["443:8787/tcp", "443:8787/udp"]
    environment:
      SWITCHBOARD_TLS__ACME__DOMAINS: ${DOMAIN:?the name that leads to this machine}
      SWITCHBOARD_ADMIN__TOKEN: ${ADMIN_TOKEN:?the token that opens the console}
      SWITCHBOARD_TURN__ENABLED: "true"
    volumes: ["data:/data"]
    read_only: true
    cap_drop: [ALL]
    # Longer than net.drain_timeout_secs.
    stop_grace_period: 30s

volumes:
  data:
