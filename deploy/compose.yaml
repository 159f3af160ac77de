# eeva with Prometheus and Grafana. docs/operations.md says how to make ./secrets.
name: eeva

services:
  eeva:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      EEVA_TOKEN_FILE: /run/secrets/tokens
      EEVA_TLS_CERT: /run/secrets/cert.pem
      EEVA_TLS_KEY: /run/secrets/key.pem
      EEVA_POOL_SIZE: 1GiB
      # Docker's default seccomp profile forbids io_uring. compose.io-uring.yaml allows it.
      EEVA_IO: sync
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412"]
    volumes: ["store:/data"]
    secrets: [tokens, cert.pem, key.pem]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 1m
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    # Prometheus publishes no port, since it would name the tables to anyone.
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    secrets: [reader, cert.pem]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/reader
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/eeva.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/eeva.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/eeva.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/eeva.json:ro
    secrets: [reader]
    restart: unless-stopped

secrets:
  tokens:
    file: ./secrets/tokens
  reader:
    file: ./secrets/reader
  cert.pem:
    file: ./secrets/cert.pem
  key.pem:
    file: ./secrets/key.pem

volumes:
  store:
  prometheus:
