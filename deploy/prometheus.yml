global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: eeva
    scheme: https
    tls_config:
      ca_file: /run/secrets/cert.pem
    authorization:
      credentials_file: /run/secrets/reader
    static_configs:
      - targets: ["eeva:7412"]
