rule_files: [alerts.yml]
tests:
  - name: a healthy daemon raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="ballast",instance="a"}', values: 1x120}
      - {series: 'ballast_partition_dirty_bytes{instance="a",device="d"}', values: 4096x120}
      - {series: 'ballast_origin_written_bytes_total{instance="a",device="d"}', values: 0+4096x120}
      - {series: 'ballast_origin_errors_total{instance="a",device="d",operation="read"}', values: 3x120}
      - {series: 'ballast_miss_latency_seconds{instance="a",device="d"}', values: 0x80 0.008x39}
      - {series: 'ballast_fault_injected{instance="a",device="d"}', values: 0x120}
      - {series: 'ballast_members{instance="a"}', values: 3x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}

  - name: a sick one raises everything, but not for errors that were injected
    interval: 1m
    input_series:
      - {series: 'up{job="ballast",instance="a"}', values: 0x120}
      - {series: 'ballast_partition_dirty_bytes{instance="a",device="d"}', values: 4096x120}
      - {series: 'ballast_origin_written_bytes_total{instance="a",device="d"}', values: 4096x120}
      - {series: 'ballast_origin_errors_total{instance="a",device="d",operation="read"}', values: 0+1x120}
      - {series: 'ballast_origin_errors_total{instance="a",device="faulty",operation="read"}', values: 0+1x120}
      - {series: 'ballast_miss_latency_seconds{instance="a",device="d"}', values: 0.008x99 0.04x20}
      - {series: 'ballast_fault_injected{instance="a",device="faulty"}', values: 1x120}
      - {series: 'ballast_members{instance="a"}', values: 3x99 2x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="BallastDown"}', value: 1}
          - {labels: '{alertname="BallastWriteBackStuck"}', value: 1}
          - {labels: '{alertname="BallastDeviceErrors"}', value: 1}
          - {labels: '{alertname="BallastDeviceSlow"}', value: 1}
          - {labels: '{alertname="BallastFaultLeftOn"}', value: 1}
          - {labels: '{alertname="BallastLostPeers"}', value: 1}
