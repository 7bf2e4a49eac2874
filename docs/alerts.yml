# Alert rules for Prometheus. They take all nodes that one `job` scrapes for one cluster or group.
groups:
  - name: linda
    rules:
      - alert: LindaNotServing
        expr: sum by (job) (linda_serving) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node of {{ $labels.job }} serves clients. Start or reconnect a majority.

      - alert: LindaNodeDown
        expr: up == 0 and on (job, instance) max_over_time(linda_format[1d])
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: LindaMemberLags
        expr: linda_raft_lag_entries > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Member {{ $labels.member }} of {{ $labels.job }} does not keep up. `linda status` says why.

      - alert: LindaFrequentElections
        expr: max by (job) (delta(linda_raft_term[10m])) > 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} keeps changing its leader. Check its links, or raise --election-timeout."

      - alert: LindaSlowDisk
        expr: linda_log_write_seconds > 0.25
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The disk of {{ $labels.instance }} is slow or has hung.

      - alert: LindaEntriesLost
        expr: increase(linda_raft_log_reversions_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: A member of {{ $labels.job }} has lost entries that it had acknowledged. The log of {{ $labels.instance }} names it.

      - alert: LindaNearlyFull
        expr: linda_memory_bytes / linda_max_memory_bytes > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will soon refuse puts."

      - alert: LindaSpaceFrozen
        expr: max by (job) (linda_moving_spaces{state="frozen"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A space that is leaving {{ $labels.job }} waits for its target. `linda space list` names both.

      - alert: LindaCredentialsExpire
        expr: linda_credentials_expiry_timestamp_seconds - time() < 14 * 24 * 3600
        labels: { severity: warning }
        annotations:
          summary: The credentials of {{ $labels.instance }} expire within two weeks, or have expired.
