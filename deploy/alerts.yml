groups:
  - name: coldfork
    rules:
      - alert: ColdforkDown
        expr: up{job="coldfork"} == 0 or coldfork_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} serves nothing"

      - alert: ColdforkReloadFailed
        expr: increase(coldfork_loads_total{outcome="failed"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} still serves its old code and data; its log says why"

      - alert: ColdforkWorkersDying
        expr: increase(coldfork_worker_exits_total{kind="unexpected"}[10m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "Workers on {{ $labels.instance }} crash or time out"

      - alert: ColdforkCopyingTheHeap
        expr: coldfork_worker_copied_bytes > 0.25 * (coldfork_worker_copied_bytes + coldfork_worker_shared_bytes)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Worker {{ $labels.worker }} on {{ $labels.instance }} has copied a quarter of what it inherited; `coldfork profile` names the code"

      - alert: ColdforkErrors
        expr: >-
          sum without (status) (rate(coldfork_responses_total{status="5xx"}[5m]))
          > 0.01 * sum without (status) (rate(coldfork_responses_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "More than 1% of the responses of {{ $labels.instance }} are 5xx"

      - alert: ColdforkFull
        expr: rate(coldfork_refusals_total{reason=~"connections|descriptors"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has run out of {{ $labels.reason }}"
