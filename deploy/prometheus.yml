# For docker-compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: rollout
    authorization: {credentials_file: /tmp/metrics-token}
    static_configs: [{targets: ["web:8321"]}]
  - job_name: checkout
    metrics_path: /checkout/metrics
    static_configs: [{targets: ["shop:8000"]}]
  - job_name: search
    metrics_path: /search/metrics
    static_configs: [{targets: ["shop:8000"]}]
