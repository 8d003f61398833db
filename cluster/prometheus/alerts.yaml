# `runbook` is a section of Quorate's docs/operations.md.
groups:
  - name: quorate
    rules:
      - alert: QuorateNoLeader
        expr: max by (job) (up{job=~"quorate.*"}) unless max by (job) (quorate_raft_is_leader) == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: 'No node of {{ $labels.job }} leads, so no transaction can begin or end.'
          runbook: a-lost-majority

      - alert: QuorateNodeDown
        expr: up{job=~"quorate.*"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} does not answer.'
          runbook: a-dead-node

      - alert: QuorateNodeNotReady
        expr: quorate_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} runs, but is no member, knows no leader or is far behind.'
          runbook: a-dead-node

      - alert: QuorateFollowerSilent
        expr: max by (job, follower) (quorate_raft_follower_silent_seconds) > 10
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: 'The leader does not hear from {{ $labels.follower }}.'
          runbook: a-dead-node

      - alert: QuorateLeaderUnstable
        expr: max by (job) (increase(quorate_raft_leader_changes_total[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: 'The leader of {{ $labels.job }} keeps changing.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateTransactionNeedsAttention
        expr: max by (job) (quorate_transactions_needing_attention) > 0
        labels: { severity: critical }
        annotations:
          summary: 'Transactions keep their locks until an operator acts: {{ $value }}.'
          runbook: a-stuck-transaction

      - alert: QuorateTransactionOld
        expr: max by (job) (quorate_transaction_oldest_seconds) > 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'A transaction has been unfinished for over ten minutes.'
          runbook: a-stuck-transaction

      - alert: QuoratePhaseTwoUnserved
        expr: max by (job) (quorate_phase_two_unserved) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Branches wait for a service that is not connected: {{ $value }}.'
          runbook: a-stuck-transaction

      - alert: QuoratePhaseTwoFailing
        expr: sum by (job) (rate(quorate_phase_two_retries_total[2m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'A commit or rollback handler keeps failing.'
          runbook: a-stuck-transaction

      - alert: QuorateNearLimit
        expr: |
          max by (job, of) (
            (
              label_replace(quorate_transactions_unfinished, "of", "transactions", "", "")
              or label_replace(quorate_locks_held, "of", "locks", "", "")
              or label_replace(quorate_branch_bytes, "of", "branch_bytes", "", "")
              or label_replace(quorate_lock_waiters, "of", "lock_waiters", "", "")
            ) / quorate_limit
          ) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} uses over 80% of its limit of {{ $labels.of }}.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateRequestsRefused
        expr: sum by (job, code) (rate(quorate_requests_refused_total[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Requests are being refused with {{ $labels.code }}.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateSlowDisk
        expr: histogram_quantile(0.99, rate(quorate_storage_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'One in a hundred syncs on {{ $labels.instance }} takes over 100 ms.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateEventLoopStalls
        expr: histogram_quantile(0.99, rate(quorate_event_loop_delay_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is short of CPU or memory.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateHeapNearlyFull
        expr: quorate_process_heap_used_bytes / quorate_process_heap_limit_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} uses over 80% of its heap, and dies when that is full.'
          runbook: a-slow-or-full-cluster

      - alert: QuorateCertificateExpiring
        expr: quorate_certificate_expiry_time_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: 'A certificate in {{ $labels.of }} of {{ $labels.instance }} has less than 14 days left.'
          runbook: certificates
