# Prometheus alert rules for what the console shows as needing attention. List this file under `rule_files`.
# troubleshooting.md says what to do about each.

groups:
  - name: switchboard
    rules:
      - alert: SwitchboardDown
        expr: up{job="switchboard"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: SwitchboardDiskFull
        expr: switchboard_disk_full > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses new data: its disk is full"}
      - alert: SwitchboardMemoryShort
        expr: switchboard_memory_short > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses new data and connections: memory is short"}
      - alert: SwitchboardNearCap
        expr: switchboard_cap_used / (switchboard_cap_limit > 0) >= 0.8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.setting }} is over 80% used on {{ $labels.instance }}"}
      - alert: SwitchboardClockLeap
        expr: switchboard_clock_leap_seconds > 0
        labels: {severity: critical}
        annotations: {summary: "The clock of {{ $labels.instance }} has leapt ahead, and data expires by it within an hour"}
      - alert: SwitchboardCertificateExpiring
        expr: switchboard_certificate_valid_seconds < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no certificate that is valid for another week"}
      - alert: SwitchboardPushFailing
        expr: switchboard_mailbox_push_failing > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Pushes from {{ $labels.instance }} are failing"}
      - alert: SwitchboardTurnstileFailing
        expr: switchboard_turnstile_failing > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot verify Turnstile responses"}
      - alert: SwitchboardIssuerUnreachable
        expr: increase(switchboard_jwks_fetch_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot fetch its token issuer's keys"}
      - alert: SwitchboardLogLinesDropped
        expr: increase(switchboard_log_dropped_lines_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Whatever reads the log of {{ $labels.instance }} has stalled"}
      - alert: SwitchboardNodeOutOfTouch
        expr: switchboard_cluster_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is out of touch with its cluster"}
      - alert: SwitchboardPartitionDamaged
        expr: switchboard_cluster_damaged_partitions > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} reports a damaged partition"}
