groups:
  - name: shardwright
    rules:
      - alert: ShardwrightDown
        expr: up{job="shardwright"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The server does not answer. Its prepared branches hold their locks until it is back.
      - alert: ShardwrightLogStalled
        expr: shardwright_log_stall_seconds > 5
        labels: { severity: critical }
        annotations:
          summary: A write to the log does not end.
          runbook: log_stalled
      - alert: ShardwrightShardDown
        expr: shardwright_shard_up == 0 and shardwright_shard_drained == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Shard {{ $labels.shard }} takes no work.
          runbook: shard_down
      - alert: ShardwrightUnfinishedDecision
        expr: shardwright_oldest_unfinished_decision_age_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: A commit has waited for shard {{ $labels.shard }} for over a minute.
          runbook: unfinished_decision
      - alert: ShardwrightOrphan
        expr: shardwright_orphans > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Shard {{ $labels.shard }} has a prepared branch that no recovery here will finish.
          runbook: orphan
      - alert: ShardwrightSagaStuck
        expr: shardwright_sagas_stuck > 0
        labels: { severity: critical }
        annotations:
          summary: A saga is half undone.
          runbook: saga_stuck
      - alert: ShardwrightLongTransaction
        expr: shardwright_oldest_active_transaction_age_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: A transaction has run for over five minutes.
          runbook: long_transaction
      - alert: ShardwrightOutboxLag
        expr: shardwright_outbox_lag_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: Subscription {{ $labels.subscription }} is over five minutes behind.
          runbook: subscription_behind
      - alert: ShardwrightDeadLetters
        expr: shardwright_dead_letters > 0
        labels: { severity: warning }
        annotations:
          summary: Subscription {{ $labels.subscription }} has dead letters.
          runbook: dead_letters
      - alert: ShardwrightPluginTraps
        expr: increase(shardwright_plugin_traps_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Plugin {{ $labels.plugin }} traps. The server's output says why.
      - alert: ShardwrightTimeouts
        expr: rate(shardwright_transactions_timed_out_total[5m]) > 0.01 * rate(shardwright_transactions_started_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of transactions time out.
          runbook: long_transaction
      - alert: ShardwrightSlowLog
        expr: histogram_quantile(0.99, rate(shardwright_log_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The log's syncs are slow, and each cross-shard commit waits for one.
          runbook: log_stalled
