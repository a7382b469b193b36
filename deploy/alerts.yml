groups:
  - name: streamkf
    rules:
      - alert: StreamkfDown
        expr: up{job="streamkf"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach streamkf.

      - alert: StreamkfUnhealthy
        expr: streamkf_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: streamkf is stalled, cannot save or has lost its broker. /health says which.

      - alert: StreamkfCheckpointStale
        expr: time() - streamkf_checkpoint_timestamp_seconds > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No checkpoint for two minutes, so a crash would lose that learning.

      - alert: StreamkfOutputBlocked
        expr: streamkf_output_blocked == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Nobody reads the PUSH output, or the broker is away, so the senders are held up.

      - alert: StreamkfSlowReader
        expr: increase(streamkf_output_overflows_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A reader's queue filled. On PUB it lost estimates; on PUSH the senders waited.

      - alert: StreamkfOverloaded
        expr: sum without (input) (rate(streamkf_busy_seconds_total[5m])) > 0.7
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: streamkf is nearly always busy. Send batches, or split the streams over more services.

      - alert: StreamkfRefusing
        expr: rate(streamkf_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Messages are being refused. The reason label and the log say why.

      - alert: StreamkfNearStreamLimit
        expr: sum without (verdict) (streamkf_streams) > 0.9 * streamkf_streams_limit
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 90% of limits.streams is in use.

      - alert: StreamkfModelDoesNotFit
        expr: streamkf_streams{verdict="model does not fit"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some streams do not follow their model. streamkf inspect lists them.

      - alert: StreamkfDeniedClients
        expr: increase(streamkf_denied_clients_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A client with an unknown key tried to connect. The log has its key.

      - alert: StreamkfSensorSilent
        expr: streamkf_silent_streams > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Some sensors have stopped reporting. streamkf ask lists them, and forgets those that are gone for good.

      - alert: StreamkfBrokerRefuses
        expr: increase(streamkf_output_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The MQTT broker would not take some messages, and they are lost. The log says why.

      - alert: StreamkfReloadFailed
        expr: increase(streamkf_reloads_total{outcome="failed"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A reload was refused, and the old configuration goes on. The log says why.

      - alert: StreamkfNoMessages
        expr: sum without (input) (rate(streamkf_messages_total[10m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No message has come for a quarter of an hour.
