# promtool test rules deploy/alerts_test.yml
# All is well for ten minutes, and then everything goes wrong.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="streamkf"}', values: 1x10 0x30}
      - {series: 'streamkf_healthy{job="streamkf"}', values: 1x10 0x30}
      - {series: 'streamkf_checkpoint_timestamp_seconds{job="streamkf"}', values: 0+60x10 600x30}
      - {series: 'streamkf_output_blocked{job="streamkf"}', values: 0x10 1x30}
      - {series: 'streamkf_output_overflows_total{job="streamkf"}', values: 0x10 0+1x30}
      - {series: 'streamkf_busy_seconds_total{job="streamkf", input="0"}', values: 0x10 0+55x30}
      - {series: 'streamkf_refused_total{job="streamkf"}', values: 0x10 0+5x30}
      - {series: 'streamkf_streams{job="streamkf", verdict="model does not fit"}', values: 0x10 95x30}
      - {series: 'streamkf_streams_limit{job="streamkf"}', values: 100x42}
      - {series: 'streamkf_denied_clients_total{job="streamkf"}', values: 0x10 0+1x30}
      - {series: 'streamkf_messages_total{job="streamkf", input="0"}', values: 0+10x10 100x30}
      - {series: 'streamkf_silent_streams{job="streamkf"}', values: 0x10 1x30}
      - {series: 'streamkf_output_dropped_total{job="streamkf"}', values: 0x10 0+1x30}
      - {series: 'streamkf_reloads_total{job="streamkf", outcome="failed"}', values: 0x10 1x30}
    promql_expr_test:
      - expr: ALERTS
        eval_time: 10m
        exp_samples: []
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: "{}", value: 14}]
