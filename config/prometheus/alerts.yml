# TierlineDown expects the scrape job to be named tierline.
groups:
  - name: tierline-alerts
    rules:
      - alert: TierlineDown
        expr: up{job="tierline"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "tierline on {{ $labels.instance }} does not answer."
      - alert: TierlinePoolOffline
        expr: tierline_pool_online == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The pool {{ $labels.aggr }} has failed, or is not open. See tierline status."
      - alert: TierlineDataLost
        expr: tierline_pool_lost_blocks > 0
        labels: { severity: critical }
        annotations:
          summary: "The pool {{ $labels.aggr }} has blocks that are beyond repair. See tierline status."
      - alert: TierlinePoolDegraded
        expr: tierline_pool_degraded == 1
        labels: { severity: warning }
        annotations:
          summary: "A device of the pool {{ $labels.aggr }} has failed. See tierline device list."
      - alert: TierlineNoRedundancyLeft
        expr: tierline_raid_tolerated_failures == 0 and tierline_raid_failed_devices > 0
        labels: { severity: critical }
        annotations:
          summary: "The group {{ $labels.group }} of {{ $labels.aggr }} may not survive another failure."
      - alert: TierlineDeviceErrors
        expr: increase(tierline_device_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Requests to {{ $labels.device }} have failed."
      - alert: TierlineChecksumErrors
        expr: increase(tierline_pool_checksum_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A device of the pool {{ $labels.aggr }} has returned wrong data. See tierline device list."
      - alert: TierlinePoolFilling
        expr: tierline_pool_used_bytes / tierline_pool_size_bytes > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The pool {{ $labels.aggr }} is over 80% full."
      - alert: TierlinePoolAlmostFull
        expr: tierline_pool_used_bytes / tierline_pool_size_bytes > 0.95
        labels: { severity: critical }
        annotations:
          summary: "The pool {{ $labels.aggr }} is over 95% full. Writes to new space fail once it is full."
      - alert: TierlineScrubOverdue
        expr: time() - (tierline_pool_last_scrub_timestamp_seconds != 0) > 45 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The last scrub of the pool {{ $labels.aggr }} was over 45 days ago."
      - alert: TierlineRebuildStalled
        expr: changes(tierline_job_done_bytes{kind="rebuild"}[10m]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The rebuild of {{ $labels.group }} in {{ $labels.aggr }} makes no progress."
      - alert: TierlineNodeCacheOffline
        expr: tierline_ext_cache_obj_online == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The read cache of {{ $labels.instance }} is not open, so its pools are slower."
      - alert: TierlineRemoteCacheDisconnected
        expr: tierline_remote_cache_link_state{state="disconnected"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.aggr }}/{{ $labels.volume }} has lost its origin on {{ $labels.peer }}."
      - alert: TierlineOriginLostCache
        expr: tierline_origin_link_state{state="connected"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The cache of {{ $labels.aggr }}/{{ $labels.volume }} on {{ $labels.peer }} is not connected."
      - alert: TierlineReactorSaturated
        expr: rate(tierline_reactor_busy_seconds_total[5m]) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The reactor on core {{ $labels.core }} of {{ $labels.instance }} is saturated. Give tierline more cores."
