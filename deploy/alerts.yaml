# Prometheus alert rules. They expect the scrape job to be named nbdraid.
groups:
  - name: nbdraid
    rules:
      - alert: NbdraidDown
        expr: up{job="nbdraid"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Look at the server's log."

      - alert: NbdraidFailed
        expr: nbdraid_array_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost too many members. See nbdraid status."

      - alert: NbdraidDataLost
        expr: nbdraid_array_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $value }} bytes. Restore them from a backup."

      - alert: NbdraidBlocksLost
        expr: nbdraid_array_checksum_loss == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has damaged blocks that it cannot heal. See nbdraid status."

      - alert: NbdraidDegraded
        expr: nbdraid_array_state{state="degraded"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} lacks a member. Give it one with nbdraid add."

      - alert: NbdraidRebuilding
        expr: nbdraid_array_state{state="rebuilding"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has less redundancy until its rebuild ends."

      - alert: NbdraidTaskStalled
        expr: nbdraid_task_size_bytes > 0 and changes(nbdraid_task_done_bytes[10m]) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} on {{ $labels.instance }} has stopped making progress."

      - alert: NbdraidMemberErrors
        expr: increase(nbdraid_member_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} of {{ $labels.instance }} has I/O errors. Consider nbdraid replace."

      - alert: NbdraidChecksumErrors
        expr: increase(nbdraid_member_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} of {{ $labels.instance }} returned wrong bytes. Consider nbdraid replace."

      - alert: NbdraidScrubMismatches
        expr: nbdraid_scrub_mismatches > 0
        labels: {severity: warning}
        annotations:
          summary: "The last scrub of {{ $labels.instance }} found {{ $value }} mismatched stripes. See nbdraid status."

      - alert: NbdraidUnrepairedMismatches
        expr: nbdraid_scrub_unrepaired > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} mismatched stripes. Mend them with nbdraid scrub --repair."

      - alert: NbdraidScrubOverdue
        expr: nbdraid_scrub_age_seconds > 40 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not finished a scrub in 40 days."

      - alert: NbdraidSlowParity
        expr: nbdraid_array_info{parity_backend="python"}
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} lacks the C extension. Reinstall it with a compiler at hand."
