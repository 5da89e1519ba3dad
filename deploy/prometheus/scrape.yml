# A whole Prometheus configuration. To add hitgate to your own, take these two keys.
rule_files:
  - rules.yml

scrape_configs:
  - job_name: hitgate
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9347"]
