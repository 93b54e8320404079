# Prometheus rules for `ballast serve --metrics`. The first expects a job named ballast.
groups:
  - name: ballast
    rules:
      - alert: BallastDown
        expr: up{job="ballast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Ballast on {{ $labels.instance }} does not answer."

      - alert: BallastWriteBackStuck
        expr: min_over_time(ballast_partition_dirty_bytes[2m]) > 0 and increase(ballast_origin_written_bytes_total[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} takes no writes, and a crash would lose its dirty pages."

      - alert: BallastDeviceErrors
        expr: increase(ballast_origin_errors_total[5m]) > 0 unless on (instance, device) max_over_time(ballast_fault_injected[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has failed a {{ $labels.operation }}."

      - alert: BallastDeviceUnhealthy
        expr: ballast_device_health{health!="ok"} == 1 unless on (instance, device) ballast_fault_injected == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is {{ $labels.health }}: `ballast status` gives the cause and the cure."

      - alert: BallastDeviceSlow
        expr: ballast_miss_latency_seconds > 4 * quantile_over_time(0.5, (ballast_miss_latency_seconds > 0)[1d:5m]) and ballast_miss_latency_seconds > 0.002
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} takes over four times its usual time for a read."

      - alert: BallastFaultLeftOn
        expr: ballast_fault_injected == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has had an injected fault for an hour: `ballast fault --clear` ends it."

      - alert: BallastLostPeers
        expr: ballast_members < max_over_time(ballast_members[1h])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees fewer members than it did."
