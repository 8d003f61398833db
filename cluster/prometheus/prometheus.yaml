# One job for each cluster. The alerts expect a job's name to start with "quorate".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: quorate
    scheme: https
    tls_config: { ca_file: secrets/ca.crt }
    # The file must hold one token and nothing else.
    authorization: { credentials_file: secrets/client.token }
    static_configs:
      - targets: [tc1.example:8231, tc2.example:8231, tc3.example:8231]
