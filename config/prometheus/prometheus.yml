# A whole configuration for a Prometheus on the same machine, or the lines to add to yours.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml
  - harvest.yml

scrape_configs:
  - job_name: tierline
    static_configs:
      - targets: ["127.0.0.1:9420"]
