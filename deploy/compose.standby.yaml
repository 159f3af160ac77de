# A writer and a standby, whose store is in a bucket. Whichever starts first is the writer.
# docs/operations.md says how to make ./secrets. Add the AWS_* variables in secrets/s3.env, and then run:
#   EEVA_REMOTE=s3://BUCKET/PREFIX docker compose -f compose.standby.yaml up -d
# Clients take --server 127.0.0.1:7411,127.0.0.1:7421 --tls-ca secrets/cert.pem.
name: eeva

x-server: &server
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  # AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL.
  env_file: ./secrets/s3.env
  secrets: [tokens, cert.pem, key.pem]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 1m
  restart: unless-stopped

x-settings: &settings
  EEVA_REMOTE: ${EEVA_REMOTE:?set it to s3://BUCKET/PREFIX}
  EEVA_FOLLOW: "true"
  EEVA_TAKE_OVER_AFTER: 10s
  EEVA_TOKEN_FILE: /run/secrets/tokens
  EEVA_TLS_CERT: /run/secrets/cert.pem
  EEVA_TLS_KEY: /run/secrets/key.pem
  EEVA_PEER_TLS_CA: /run/secrets/cert.pem
  EEVA_POOL_SIZE: 1GiB
  # Docker's default seccomp profile forbids io_uring.
  EEVA_IO: sync

services:
  eeva-a:
    <<: *server
    environment:
      <<: *settings
      EEVA_ADVERTISE: eeva-a:7411
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412"]
    volumes: ["cache-a:/data"]

  eeva-b:
    <<: *server
    environment:
      <<: *settings
      EEVA_ADVERTISE: eeva-b:7411
    ports: ["127.0.0.1:7421:7411", "127.0.0.1:7422:7412"]
    volumes: ["cache-b:/data"]

secrets:
  tokens:
    file: ./secrets/tokens
  cert.pem:
    file: ./secrets/cert.pem
  key.pem:
    file: ./secrets/key.pem

volumes:
  cache-a:
  cache-b:
