# Prometheus rules that watch rollout-worker itself. They need `rollout serve` scraped at /metrics.
groups:
  - name: rollout-worker
    rules:
      - alert: RolloutWorkerDead
        # Also when the metric is gone, as it is with the web server or the database down.
        expr: max(rollout_workers_alive) == 0 or absent(rollout_workers_alive)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No rollout worker is known to be alive, so flags in mid-ramp are unguarded.
      - alert: RolloutRollbackUnconfirmed
        expr: max(rollout_rollouts{state="rolling_back"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A flag store has not confirmed a rollback, so users may still be exposed.
      - alert: RolloutChecksLate
        expr: max(rollout_check_lateness_seconds) > 30
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Checks start more than 30 seconds late. Add a worker, or look for slow queries.
      - alert: RolloutNotificationsStuck
        expr: max(rollout_outbox_age_seconds) > 600 or max(delta(rollout_outbox_given_up[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A notification is stuck or was refused. The workers' logs name the notifier.
