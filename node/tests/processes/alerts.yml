# For `promtool test rules`: node "good" sets off no alert, and node "bad" each of them.
rule_files: [../../../docs/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'linda_serving{job="good",instance="good"}', values: 1x20 }
      - { series: 'linda_serving{job="bad",instance="bad"}', values: 0x20 }
      - { series: 'up{job="good",instance="good"}', values: 1x20 }
      - { series: 'up{job="bad",instance="bad"}', values: 1 0x19 }
      - { series: 'up{job="another",instance="another"}', values: 0x20 }
      - { series: 'linda_format{job="good",instance="good"}', values: 3x20 }
      - { series: 'linda_format{job="bad",instance="bad"}', values: "3" }
      - { series: 'linda_raft_lag_entries{job="good",member="2"}', values: 2x20 }
      - { series: 'linda_raft_lag_entries{job="bad",member="2"}', values: 0+1000x20 }
      - { series: 'linda_raft_term{job="good"}', values: 1x15 2x4 }
      - { series: 'linda_raft_term{job="bad"}', values: 1+1x20 }
      - { series: 'linda_log_write_seconds{job="good"}', values: 0.01x20 }
      - { series: 'linda_log_write_seconds{job="bad"}', values: 0+60x20 }
      - { series: 'linda_raft_log_reversions_total{job="good"}', values: 0x20 }
      - { series: 'linda_raft_log_reversions_total{job="bad"}', values: 0x10 1x9 }
      - { series: 'linda_memory_bytes{job="good"}', values: 50x20 }
      - { series: 'linda_memory_bytes{job="bad"}', values: 95x20 }
      - { series: 'linda_max_memory_bytes{job="good"}', values: 100x20 }
      - { series: 'linda_max_memory_bytes{job="bad"}', values: 100x20 }
      - { series: 'linda_moving_spaces{job="good",state="leaving"}', values: 1x20 }
      - { series: 'linda_moving_spaces{job="good",state="frozen"}', values: 0x19 1 }
      - { series: 'linda_moving_spaces{job="bad",state="frozen"}', values: 1x20 }
      - { series: 'linda_credentials_expiry_timestamp_seconds{job="good"}', values: 9000000x20 }
      - { series: 'linda_credentials_expiry_timestamp_seconds{job="bad"}', values: 900000x20 }
    promql_expr_test:
      - expr: count by (job) (count by (job, alertname) (ALERTS{alertstate="firing"}))
        eval_time: 20m
        exp_samples:
          - { labels: '{job="bad"}', value: 9 }
