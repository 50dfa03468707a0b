# For `promtool test rules`. Each check lists every alert that fires at that time.
rule_files: [../../deploy/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy array that scrubs, and whose counters start again
    interval: 1m
    input_series:
      - {series: 'up{job="nbdraid"}', values: 1x60}
      - {series: 'up{job="another"}', values: 0x60}
      - {series: 'nbdraid_array_info{parity_backend="avx2"}', values: 1x60}
      - {series: 'nbdraid_array_state{state="optimal"}', values: 1x60}
      - {series: 'nbdraid_array_state{state="degraded"}', values: 0x60}
      - {series: 'nbdraid_array_state{state="rebuilding"}', values: 0x60}
      - {series: 'nbdraid_array_state{state="failed"}', values: 0x60}
      - {series: nbdraid_array_lost_bytes, values: 0x60}
      - {series: 'nbdraid_member_errors_total{slot="0"}', values: 3x30 0x30}
      - {series: 'nbdraid_task_size_bytes{kind="scrub"}', values: 100x60}
      - {series: 'nbdraid_task_done_bytes{kind="scrub"}', values: 0+1x60}
      - {series: 'nbdraid_task_size_bytes{kind="rebuild"}', values: 0x60}
      - {series: 'nbdraid_task_done_bytes{kind="rebuild"}', values: 0x60}
      - {series: nbdraid_scrub_mismatches, values: 0x60}
      - {series: nbdraid_scrub_unrepaired, values: 0x60}
      - {series: nbdraid_scrub_age_seconds, values: 0+60x60}
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples: []

  - name: a member has errors and fails, and its rebuild sticks
    interval: 1m
    input_series:
      - {series: 'nbdraid_member_errors_total{slot="2"}', values: 0 0 4x40}
      - {series: 'nbdraid_array_state{state="degraded"}', values: 0 0 0 1 1 1 0x40}
      - {series: 'nbdraid_array_state{state="rebuilding"}', values: 0x5 1x40}
      - {series: 'nbdraid_task_size_bytes{kind="rebuild"}', values: 0x5 100x40}
      - {series: 'nbdraid_task_done_bytes{kind="rebuild"}', values: 0x5 10 20 30x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - &errors {labels: '{alertname="NbdraidMemberErrors"}', value: 1}
          - {labels: '{alertname="NbdraidDegraded"}', value: 1}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - *errors
          - &rebuilding {labels: '{alertname="NbdraidRebuilding"}', value: 1}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - *errors
          - *rebuilding
          - {labels: '{alertname="NbdraidTaskStalled"}', value: 1}

  - name: damage is reported at once
    interval: 1m
    input_series:
      - {series: 'nbdraid_array_state{state="failed"}', values: 0 1}
      - {series: nbdraid_array_lost_bytes, values: 0 4096}
      - {series: nbdraid_scrub_mismatches, values: 0 2}
      - {series: nbdraid_scrub_unrepaired, values: 0 2}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="NbdraidFailed"}', value: 1}
          - {labels: '{alertname="NbdraidDataLost"}', value: 1}
          - {labels: '{alertname="NbdraidScrubMismatches"}', value: 1}
          - {labels: '{alertname="NbdraidUnrepairedMismatches"}', value: 1}

  - name: a member rots, and later a block cannot be healed
    interval: 1m
    input_series:
      - {series: 'nbdraid_member_checksum_errors_total{slot="1"}', values: 0 0 2x10}
      - {series: nbdraid_array_checksum_loss, values: 0x6 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples: [&rot {labels: '{alertname="NbdraidChecksumErrors"}', value: 1}]
      - expr: *firing
        eval_time: 9m
        exp_samples: [*rot, {labels: '{alertname="NbdraidBlocksLost"}', value: 1}]

  - name: a restart is not an outage
    interval: 1m
    input_series:
      - {series: 'up{job="nbdraid"}', values: 1 0 1 0 0 0}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="NbdraidDown"}', value: 1}]

  - name: a scrub falls due, on a server with no C extension
    interval: 1m
    input_series:
      - {series: 'nbdraid_array_info{parity_backend="python"}', values: 1x30}
      # 40 days, less 20 minutes, at time 0.
      - {series: nbdraid_scrub_age_seconds, values: 3454800+60x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [&slow {labels: '{alertname="NbdraidSlowParity"}', value: 1}]
      - expr: *firing
        eval_time: 25m
        exp_samples: [*slow, {labels: '{alertname="NbdraidScrubOverdue"}', value: 1}]
