# In this folder: ../make-secrets.sh secrets n1 n2 n3 && docker compose up --build --wait
name: quorate

x-environment: &environment
  NODE_OPTIONS: --max-old-space-size=3072
  # For the health check, and for commands such as: docker compose exec n1 quorate status
  NODE_EXTRA_CA_CERTS: /run/secrets/quorate/ca.crt
  QUORATE_ENDPOINTS: localhost:8191
  QUORATE_TLS_CA: /run/secrets/quorate/ca.crt
  QUORATE_TOKEN_FILE: /run/secrets/quorate/admin.token

x-node: &node
  build:
    context: ../..
    dockerfile: cluster/Dockerfile
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  healthcheck:
    test:
      - CMD
      - node
      - --eval
      - "fetch('https://localhost:8231/readyz').then(({ ok }) => process.exit(ok ? 0 : 1))"
    interval: 5s
    timeout: 5s
    start_period: 1m

services:
  n1:
    <<: *node
    environment: { <<: *environment, QUORATE_ID: n1 }
    ports: ['127.0.0.1:8191:8191', '127.0.0.1:8231:8231']
    volumes:
      - n1:/var/lib/quorate
      - ./node.yaml:/etc/quorate/node.yaml:ro
      - ./secrets/node:/run/secrets/quorate:ro
  n2:
    <<: *node
    environment: { <<: *environment, QUORATE_ID: n2 }
    ports: ['127.0.0.1:8192:8191', '127.0.0.1:8232:8231']
    volumes:
      - n2:/var/lib/quorate
      - ./node.yaml:/etc/quorate/node.yaml:ro
      - ./secrets/node:/run/secrets/quorate:ro
  n3:
    <<: *node
    environment: { <<: *environment, QUORATE_ID: n3 }
    ports: ['127.0.0.1:8193:8191', '127.0.0.1:8233:8231']
    volumes:
      - n3:/var/lib/quorate
      - ./node.yaml:/etc/quorate/node.yaml:ro
      - ./secrets/node:/run/secrets/quorate:ro

volumes:
  n1:
  n2:
  n3:
