# Scrapes a station on this machine. Merge it into your own file, with alerts.yml beside it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: cbs # CbsDown looks for this name.
    static_configs:
      - targets: ["127.0.0.1:8570"] # The station's web.bind.
