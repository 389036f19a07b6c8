rule_files: [alerts.yml]

tests:
  - name: A shard that is down fires, and a drained one does not
    interval: 1m
    input_series:
      - { series: 'shardwright_shard_up{shard="eu"}', values: 1 0 0 0 }
      - { series: 'shardwright_shard_drained{shard="eu"}', values: 0 0 0 0 }
      - { series: 'shardwright_shard_up{shard="us"}', values: 0 0 0 0 }
      - { series: 'shardwright_shard_drained{shard="us"}', values: 1 1 1 1 }
    alert_rule_test:
      - { eval_time: 1m, alertname: ShardwrightShardDown, exp_alerts: [] }
      - eval_time: 3m
        alertname: ShardwrightShardDown
        exp_alerts:
          - exp_labels: { severity: critical, shard: eu }
            exp_annotations: { summary: Shard eu takes no work., runbook: shard_down }

  - name: A few timeouts are quiet, and many fire
    interval: 1m
    input_series:
      - { series: shardwright_transactions_started_total, values: 0+1000x30 }
      - { series: shardwright_transactions_timed_out_total, values: 0+1x14 15+100x15 }
    alert_rule_test:
      - { eval_time: 14m, alertname: ShardwrightTimeouts, exp_alerts: [] }
      - eval_time: 29m
        alertname: ShardwrightTimeouts
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Over 1% of transactions time out., runbook: long_transaction }
