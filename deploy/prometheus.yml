rule_files:
  - alerts.yml

scrape_configs:
  - job_name: coldfork
    # Each scrape walks the workers' page tables, so do not go much faster with a large heap.
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9000"]
