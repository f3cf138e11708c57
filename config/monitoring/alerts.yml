groups:
  - name: baton
    rules:
      - alert: BatonNotReady
        expr: baton_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} fails its {{ $labels.check }} check."}
      - alert: BatonDestinationDown
        expr: baton_destination_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.destination }} takes no data; it is being queued. See `baton status`."}
      - alert: BatonQueueFilling
        expr: baton_queue_size_bytes / baton_queue_limit_bytes > 0.7
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The queue of {{ $labels.instance }} is over 70% full. When it is full, SDKs get 503."}
      - alert: BatonErrorsAreLate
        expr: baton_queue_age_seconds{stream=~"urgent|waiting"} > 600
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.stream }} stream of {{ $labels.instance }} is ten minutes behind."}
      - alert: BatonLosingData
        # A series begins with its first loss, so one that is new counts as much as one that grows.
        expr: |
          sum by (instance, destination, fate, reason) (
            increase(baton_items_settled_total{fate=~"refused|expired"}[10m]) > 0
            or (baton_items_settled_total{fate=~"refused|expired"} > 0 unless baton_items_settled_total offset 10m)
          )
        labels: {severity: warning}
        annotations: {summary: "Data for {{ $labels.destination }} ends as {{ $labels.fate }} ({{ $labels.reason }})."}
      - alert: BatonOverloaded
        expr: increase(baton_requests_shed_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} answers 503 for lack of CPU. Add cores or nodes."}
      - alert: BatonQueueDamaged
        expr: increase(baton_queue_damaged_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} skipped damaged records. Check its disk."}
      - alert: BatonCountsAlone
        expr: baton_redis_up == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach Redis, so its throttles are not shared."}

      - alert: BatonConfigNotInForce
        expr: baton_config_in_force == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The files of {{ $labels.instance }} are not all in force. See `baton status`."}
      - alert: BatonBudgetNearlySpent
        expr: baton_budget_spent / baton_budget_limit > 0.99
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The budget {{ $labels.budget }} is all but spent."}
      - alert: BatonBudgetThinsErrors
        expr: baton_budget_lowest_rate{category="error"} < 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The budget {{ $labels.budget }} keeps less than a tenth of some error."}
      - alert: BatonTracesCutShort
        expr: increase(baton_traces_released_early_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no room for spans to wait. Raise the queue's limit."}
