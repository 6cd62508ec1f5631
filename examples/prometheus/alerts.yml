# Alert rules for CeMon. Name this file under rule_files in prometheus.yml, and scrape CeMon as the job "cemon".
groups:
  - name: cemon
    rules:
      - alert: CemonDown
        expr: up{job="cemon"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "CeMon at {{ $labels.instance }} does not answer"}
      - alert: SwitchDisconnected
        expr: (cemon_switch_connected == 0) * on (instance, dpid) group_left (name) cemon_switch_info
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Switch {{ $labels.dpid }} {{ $labels.name }} is not attached"}
      - alert: SwitchStale
        expr: (cemon_switch_stale == 1) * on (instance, dpid) group_left (name) cemon_switch_info
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Switch {{ $labels.dpid }} {{ $labels.name }} gives no counters"}
      - alert: LinkNearlyFull
        expr: avg_over_time(cemon_link_utilization_ratio[5m]) > 0.8
        labels: {severity: warning}
        annotations: {summary: "The link from {{ $labels.src_dpid }} port {{ $labels.src_port }} is {{ $value | humanizePercentage }} full"}
      - alert: TrafficAnomaly
        expr: cemon_anomalies_open > 0
        for: 15s
        labels: {severity: info}
        annotations: {summary: "A {{ $labels.kind }} is going on; /api/v1/anomalies has its evidence"}
      - alert: PollingFallsBehind
        expr: rate(cemon_faults_total{fault=~"overrun|timeout"}[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Switches do not answer within the interval"}
      - alert: HistoryNotWritten
        expr: cemon_history_writable == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "CeMon cannot write its history; its log says why"}
      - alert: MonitorOverloaded
        expr: cemon_interval_stretched == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "CeMon has stretched its interval; cemon_interval_seconds says how far"}
