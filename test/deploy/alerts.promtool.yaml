# For `promtool test rules`. Each story asks which alerts are firing, so a false alarm fails it too.
rule_files: [../../cluster/prometheus/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a busy, healthy cluster that changes its leader once raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="quorate", instance="a"}', values: 1x20 }
      - { series: 'up{job="quorate", instance="b"}', values: 1x20 }
      - { series: 'up{job="another", instance="c"}', values: 0x20 }
      - { series: 'quorate_ready{job="quorate", instance="a"}', values: 1x9 0 1x9 }
      - { series: 'quorate_raft_is_leader{job="quorate", instance="a"}', values: 1x9 0x10 }
      - { series: 'quorate_raft_is_leader{job="quorate", instance="b"}', values: 0x10 1x9 }
      - { series: 'quorate_raft_leader_changes_total{job="quorate"}', values: 1x10 2x9 }
      - { series: 'quorate_raft_follower_silent_seconds{job="quorate"}', values: 0.1x20 }
      - { series: 'quorate_transactions_needing_attention{job="quorate"}', values: 0x20 }
      - { series: 'quorate_transaction_oldest_seconds{job="quorate"}', values: 50x20 }
      - { series: 'quorate_phase_two_unserved{job="quorate"}', values: 0x9 7 0x9 }
      - { series: 'quorate_phase_two_retries_total{job="quorate"}', values: 0x9 5x10 }
      - { series: 'quorate_locks_held{job="quorate"}', values: 70x20 }
      - { series: 'quorate_certificate_expiry_time_seconds{job="quorate"}', values: 1300000x20 }
      - { series: 'quorate_limit{job="quorate", of="locks"}', values: 100x20 }
      - { series: 'quorate_limit{job="quorate", of="transactions"}', values: 10x20 }
      - { series: 'quorate_storage_sync_seconds_bucket{le="0.01"}', values: 0+100x20 }
      - { series: 'quorate_storage_sync_seconds_bucket{le="+Inf"}', values: 0+100x20 }
    promql_expr_test:
      - { eval_time: 20m, expr: 'max_over_time(ALERTS{alertstate="firing"}[20m])', exp_samples: [] }

  - name: one cluster loses a node, a second its majority, and a third every node
    interval: 1m
    input_series:
      - { series: 'up{job="quorate", instance="a"}', values: 1x10 }
      - { series: 'up{job="quorate", instance="b"}', values: 0x10 }
      - { series: 'quorate_raft_is_leader{job="quorate", instance="a"}', values: 1x10 }
      - { series: 'quorate_raft_follower_silent_seconds{job="quorate"}', values: 0+60x10 }
      - { series: 'up{job="quorate-2", instance="a"}', values: 1x10 }
      - { series: 'quorate_raft_is_leader{job="quorate-2", instance="a"}', values: 0x10 }
      - { series: 'quorate_ready{job="quorate-2", instance="a"}', values: 0x10 }
      - { series: 'up{job="quorate-3", instance="a"}', values: 0x10 }
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="QuorateNodeDown", job="quorate"}', value: 1 }
          - { labels: '{alertname="QuorateFollowerSilent", job="quorate"}', value: 1 }
          - { labels: '{alertname="QuorateNoLeader", job="quorate-2"}', value: 1 }
          - { labels: '{alertname="QuorateNodeNotReady", job="quorate-2"}', value: 1 }
          - { labels: '{alertname="QuorateNodeDown", job="quorate-3"}', value: 1 }
          - { labels: '{alertname="QuorateNoLeader", job="quorate-3"}', value: 1 }

  - name: transactions are stuck
    interval: 1m
    input_series:
      - { series: 'quorate_transactions_needing_attention{instance="a"}', values: 2x20 }
      - { series: 'quorate_transactions_needing_attention{instance="b"}', values: 0x20 }
      - { series: quorate_transaction_oldest_seconds, values: 0+60x20 }
      - { series: quorate_phase_two_unserved, values: 3x20 }
      - { series: quorate_phase_two_retries_total, values: 0+12x20 }
    promql_expr_test:
      - eval_time: 20m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="QuorateTransactionNeedsAttention"}', value: 1 }
          - { labels: '{alertname="QuorateTransactionOld"}', value: 1 }
          - { labels: '{alertname="QuoratePhaseTwoUnserved"}', value: 1 }
          - { labels: '{alertname="QuoratePhaseTwoFailing"}', value: 1 }

  - name: a cluster is slow and nearly full
    interval: 1m
    input_series:
      - { series: quorate_raft_leader_changes_total, values: 0+1x20 }
      - { series: quorate_process_heap_used_bytes, values: 90x20 }
      - { series: quorate_process_heap_limit_bytes, values: 100x20 }
      - { series: quorate_locks_held, values: 90x20 }
      - { series: quorate_branch_bytes, values: 90x20 }
      - { series: quorate_transactions_unfinished, values: 9x20 }
      - { series: 'quorate_limit{of="locks"}', values: 100x20 }
      - { series: 'quorate_limit{of="branch_bytes"}', values: 1000x20 }
      - { series: 'quorate_limit{of="transactions"}', values: 10x20 }
      - { series: 'quorate_requests_refused_total{code="OVERLOADED"}', values: 0+5x20 }
      - { series: 'quorate_storage_sync_seconds_bucket{le="0.1"}', values: 0+90x20 }
      - { series: 'quorate_storage_sync_seconds_bucket{le="1"}', values: 0+100x20 }
      - { series: 'quorate_storage_sync_seconds_bucket{le="+Inf"}', values: 0+100x20 }
      - { series: 'quorate_event_loop_delay_seconds_bucket{le="0.5"}', values: 0+100x20 }
      - { series: 'quorate_event_loop_delay_seconds_bucket{le="+Inf"}', values: 0+100x20 }
    promql_expr_test:
      - eval_time: 20m
        expr: count by (alertname, of) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="QuorateLeaderUnstable"}', value: 1 }
          - { labels: '{alertname="QuorateNearLimit", of="locks"}', value: 1 }
          - { labels: '{alertname="QuorateNearLimit", of="transactions"}', value: 1 }
          - { labels: '{alertname="QuorateRequestsRefused"}', value: 1 }
          - { labels: '{alertname="QuorateSlowDisk"}', value: 1 }
          - { labels: '{alertname="QuorateEventLoopStalls"}', value: 1 }
          - { labels: '{alertname="QuorateHeapNearlyFull"}', value: 1 }

  - name: a certificate comes within 14 days of its end
    interval: 1m
    input_series:
      - { series: 'quorate_certificate_expiry_time_seconds{of="peerCert"}', values: 1210000x10 }
      - { series: 'quorate_certificate_expiry_time_seconds{of="tlsCert"}', values: 1300000x10 }
      - { series: 'quorate_certificate_expiry_time_seconds{of="peerCa"}', values: 1000000x10 }
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname, of) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="QuorateCertificateExpiring", of="peerCert"}', value: 1 }
          - { labels: '{alertname="QuorateCertificateExpiring", of="peerCa"}', value: 1 }
