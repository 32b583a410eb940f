# The daemon judges its own health. An alert on tierline_health_problem_info takes its severity from that.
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
        expr: tierline_health_problem_info{code=~"pool_unavailable|pool_locked|pool_failed|pool_unserved"}
        for: 1m
        annotations:
          summary: "The pool {{ $labels.aggr }} has failed, or is not open. See tierline health."
      - alert: TierlinePoolStalled
        expr: tierline_health_problem_info{code="pool_stalled"}
        annotations:
          summary: "The pool {{ $labels.aggr }} waits for its devices, and so do its hosts. See tierline health."
      - alert: TierlineHostErrors
        expr: tierline_health_problem_info{code="host_errors"}
        annotations:
          summary: "The pool {{ $labels.aggr }} has given hosts I/O errors. See tierline health."
      - alert: TierlineDataLost
        expr: tierline_health_problem_info{code="data_lost"}
        annotations:
          summary: "The pool {{ $labels.aggr }} has blocks that are beyond repair. See tierline health."
      - alert: TierlinePoolDegraded
        expr: tierline_health_problem_info{code="pool_degraded"}
        annotations:
          summary: "{{ $labels.device }} of the pool {{ $labels.aggr }} has failed. See tierline health."
      - alert: TierlineNoRedundancyLeft
        expr: tierline_health_problem_info{code="no_redundancy"}
        annotations:
          summary: "The group {{ $labels.group }} of {{ $labels.aggr }} may not survive another failure. See tierline health."
      - alert: TierlineCacheLost
        expr: tierline_health_problem_info{code="cache_lost"}
        annotations:
          summary: "The pool {{ $labels.aggr }} has lost its read cache. See tierline health."
      - alert: TierlineDeviceUnresponsive
        expr: tierline_health_problem_info{code="device_unresponsive"}
        annotations:
          summary: "{{ $labels.device }} hangs or fails its requests. See tierline health."
      - alert: TierlineDeviceErrors
        expr: tierline_health_problem_info{code="device_errors"}
        annotations:
          summary: "Requests to {{ $labels.device }} have failed. See tierline health."
      - alert: TierlineChecksumErrors
        expr: tierline_health_problem_info{code="checksum_errors"}
        annotations:
          summary: "{{ $labels.device }} of the pool {{ $labels.aggr }} has returned wrong data. See tierline health."
      - alert: TierlineDiskFailing
        expr: tierline_health_problem_info{code="disk_failing"}
        annotations:
          summary: "{{ $labels.device }} predicts its own failure. See tierline health."
      - alert: TierlineDiskWorn
        expr: tierline_health_problem_info{code="disk_worn"}
        annotations:
          summary: "{{ $labels.device }} is worn out. See tierline health."
      - alert: TierlineDiskHot
        expr: tierline_health_problem_info{code="disk_hot"}
        annotations:
          summary: "{{ $labels.device }} is too hot. See tierline health."
      - alert: TierlinePoolFilling
        expr: tierline_health_problem_info{code="pool_filling"}
        for: 10m
        annotations:
          summary: "The pool {{ $labels.aggr }} has passed its mark of fullness. See tierline health."
      - alert: TierlinePoolAlmostFull
        expr: tierline_health_problem_info{code="pool_almost_full"}
        annotations:
          summary: "The pool {{ $labels.aggr }} is 95% full or more. See tierline health."
      - alert: TierlineWritesRefused
        expr: tierline_health_problem_info{code="writes_refused"}
        annotations:
          summary: "The pool {{ $labels.aggr }} refuses writes for lack of space. See tierline health."
      - alert: TierlineSnapshotLimitNear
        expr: tierline_health_problem_info{code="snapshot_limit_near"}
        annotations:
          summary: "The snapshots of {{ $labels.aggr }}/{{ $labels.volume }} are near their limit. See tierline health."
      - alert: TierlineSnapshotLimitReached
        expr: tierline_health_problem_info{code="snapshot_limit_reached"}
        annotations:
          summary: "The snapshots of {{ $labels.aggr }}/{{ $labels.volume }} are at their limit, so some writes fail. See tierline health."
      - alert: TierlineScrubOverdue
        expr: tierline_health_problem_info{code="scrub_overdue"}
        annotations:
          summary: "The scrub of the pool {{ $labels.aggr }} is overdue. See tierline health."
      - alert: TierlineRebuildStalled
        expr: tierline_health_problem_info{code="rebuild_stalled"}
        for: 1m
        annotations:
          summary: "The rebuild of {{ $labels.group }} in {{ $labels.aggr }} makes no progress. See tierline health."
      - alert: TierlineJobStalled
        expr: tierline_health_problem_info{code="job_stalled"}
        for: 1m
        annotations:
          summary: "A job of the pool {{ $labels.aggr }} is held up. See tierline health."
      - alert: TierlineExportUnserved
        expr: tierline_health_problem_info{code="export_unserved"}
        annotations:
          summary: "An export of the pool {{ $labels.aggr }} is not being served. See tierline health."
      - alert: TierlineNodeCacheOffline
        expr: tierline_health_problem_info{code="node_cache_unavailable"}
        for: 5m
        annotations:
          summary: "The read cache of {{ $labels.instance }} is not open, so its pools are slower. See tierline health."
      - alert: TierlineNodeCacheErrors
        expr: tierline_health_problem_info{code="node_cache_errors"}
        annotations:
          summary: "The read cache of {{ $labels.instance }} has failed requests. See tierline health."
      - alert: TierlineRemoteCacheDisconnected
        expr: tierline_health_problem_info{code="origin_disconnected"}
        annotations:
          summary: "{{ $labels.aggr }}/{{ $labels.volume }} has lost its origin on {{ $labels.peer }}. See tierline health."
      - alert: TierlineRemoteCacheConnecting
        expr: tierline_health_problem_info{code="origin_connecting"}
        for: 5m
        annotations:
          summary: "{{ $labels.aggr }}/{{ $labels.volume }} waits for its origin on {{ $labels.peer }}. See tierline health."
      - alert: TierlineOriginLostCache
        expr: tierline_health_problem_info{code="remote_cache_disconnected"}
        for: 5m
        annotations:
          summary: "The cache of {{ $labels.aggr }}/{{ $labels.volume }} on {{ $labels.peer }} is not connected. See tierline health."
      - alert: TierlineScheduleFailed
        expr: tierline_health_problem_info{code="schedule_failed"}
        for: 5m
        annotations:
          summary: "A schedule of {{ $labels.aggr }}/{{ $labels.volume }} takes no snapshots. See tierline health."
      - alert: TierlineReplicaBehind
        expr: tierline_health_problem_info{code="replica_behind"}
        for: 5m
        annotations:
          summary: "The replica of {{ $labels.aggr }}/{{ $labels.volume }} with {{ $labels.peer }} is behind. See tierline health."
      - alert: TierlineStandbyUnready
        expr: tierline_health_problem_info{code="standby_unready"}
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} is not fully ready to take the pool {{ $labels.aggr }} over. See tierline health."
      - alert: TierlineHostIdShared
        expr: tierline_health_problem_info{code="host_id_shared"}
        annotations:
          summary: "Two NVMe hosts of {{ $labels.instance }} have one host identifier. See tierline health."
      - alert: TierlineManagementHeldUp
        expr: tierline_health_problem_info{code=~"management_held_up|not_ready"}
        for: 5m
        annotations:
          summary: "tierline on {{ $labels.instance }} is not ready, or its commands wait. See tierline health."
      - alert: TierlineStateFiles
        expr: tierline_health_problem_info{code=~"state_damaged|state_unsaved"}
        annotations:
          summary: "A state file of tierline on {{ $labels.instance }} is damaged or cannot be written. See tierline health."
      - alert: TierlineReactorSaturated
        expr: rate(tierline_reactor_busy_seconds_total[5m]) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The reactor on core {{ $labels.core }} of {{ $labels.instance }} is saturated. Give tierline more cores."
