rule_files: [alerts.yml]

scrape_configs:
  - job_name: shardwright
    scrape_interval: 15s
    authorization: { credentials_file: viewer.token }
    static_configs:
      - targets: ["127.0.0.1:7411"]
