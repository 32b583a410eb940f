# For `promtool test rules`: each alert is silent at 10 minutes, and fires once its series have gone bad.
rule_files: [../../config/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tierline",instance="a"}', values: "1x10 0x30" }
    alert_rule_test:
      - { alertname: TierlineDown, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDown
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", job: "tierline", instance: "a" }
            exp_annotations: { summary: "tierline on a does not answer." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="pool_unavailable",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolOffline, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolOffline
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "pool_unavailable", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has failed, or is not open. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="pool_stalled",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolStalled, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolStalled
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "pool_stalled", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank waits for its devices, and so do its hosts. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="host_errors",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineHostErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineHostErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "host_errors", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has given hosts I/O errors. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="data_lost",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDataLost, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDataLost
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "data_lost", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has blocks that are beyond repair. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="pool_degraded",severity="warning",aggr="tank",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolDegraded, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolDegraded
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "pool_degraded", severity: "warning", aggr: "tank", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb of the pool tank has failed. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="no_redundancy",severity="critical",aggr="tank",group="hdd0"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineNoRedundancyLeft, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineNoRedundancyLeft
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "no_redundancy", severity: "critical", aggr: "tank", group: "hdd0" }
            exp_annotations: { summary: "The group hdd0 of tank may not survive another failure. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="cache_lost",severity="warning",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineCacheLost, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineCacheLost
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "cache_lost", severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has lost its read cache. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="device_unresponsive",severity="critical",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDeviceUnresponsive, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDeviceUnresponsive
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "device_unresponsive", severity: "critical", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb hangs or fails its requests. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="device_errors",severity="warning",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDeviceErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDeviceErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "device_errors", severity: "warning", device: "/dev/sdb" }
            exp_annotations: { summary: "Requests to /dev/sdb have failed. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="checksum_errors",severity="warning",aggr="tank",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineChecksumErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineChecksumErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "checksum_errors", severity: "warning", aggr: "tank", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb of the pool tank has returned wrong data. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="disk_failing",severity="warning",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDiskFailing, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDiskFailing
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "disk_failing", severity: "warning", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb predicts its own failure. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="disk_worn",severity="warning",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDiskWorn, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDiskWorn
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "disk_worn", severity: "warning", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb is worn out. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="disk_hot",severity="warning",device="/dev/sdb"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineDiskHot, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDiskHot
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "disk_hot", severity: "warning", device: "/dev/sdb" }
            exp_annotations: { summary: "/dev/sdb is too hot. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="pool_filling",severity="warning",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolFilling, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolFilling
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "pool_filling", severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has passed its mark of fullness. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="pool_almost_full",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolAlmostFull, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolAlmostFull
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "pool_almost_full", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank is 95% full or more. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="writes_refused",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineWritesRefused, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineWritesRefused
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "writes_refused", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank refuses writes for lack of space. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="snapshot_limit_near",severity="warning",aggr="tank",volume="db"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineSnapshotLimitNear, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineSnapshotLimitNear
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "snapshot_limit_near", severity: "warning", aggr: "tank", volume: "db" }
            exp_annotations: { summary: "The snapshots of tank/db are near their limit. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="snapshot_limit_reached",severity="critical",aggr="tank",volume="db"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineSnapshotLimitReached, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineSnapshotLimitReached
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "snapshot_limit_reached", severity: "critical", aggr: "tank", volume: "db" }
            exp_annotations: { summary: "The snapshots of tank/db are at their limit, so some writes fail. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="scrub_overdue",severity="warning",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineScrubOverdue, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineScrubOverdue
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "scrub_overdue", severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "The scrub of the pool tank is overdue. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="rebuild_stalled",severity="warning",aggr="tank",group="hdd0"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineRebuildStalled, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineRebuildStalled
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "rebuild_stalled", severity: "warning", aggr: "tank", group: "hdd0" }
            exp_annotations: { summary: "The rebuild of hdd0 in tank makes no progress. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="job_stalled",severity="warning",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineJobStalled, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineJobStalled
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "job_stalled", severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "A job of the pool tank is held up. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="export_unserved",severity="critical",aggr="tank"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineExportUnserved, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineExportUnserved
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "export_unserved", severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "An export of the pool tank is not being served. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="node_cache_unavailable",severity="warning",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineNodeCacheOffline, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineNodeCacheOffline
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "node_cache_unavailable", severity: "warning", instance: "a" }
            exp_annotations: { summary: "The read cache of a is not open, so its pools are slower. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="node_cache_errors",severity="warning",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineNodeCacheErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineNodeCacheErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "node_cache_errors", severity: "warning", instance: "a" }
            exp_annotations: { summary: "The read cache of a has failed requests. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="origin_disconnected",severity="critical",aggr="tank",volume="db",peer="far"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineRemoteCacheDisconnected, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineRemoteCacheDisconnected
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "origin_disconnected", severity: "critical", aggr: "tank", volume: "db", peer: "far" }
            exp_annotations: { summary: "tank/db has lost its origin on far. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="origin_connecting",severity="warning",aggr="tank",volume="db",peer="far"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineRemoteCacheConnecting, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineRemoteCacheConnecting
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "origin_connecting", severity: "warning", aggr: "tank", volume: "db", peer: "far" }
            exp_annotations: { summary: "tank/db waits for its origin on far. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="remote_cache_disconnected",severity="warning",aggr="tank",volume="db",peer="far"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineOriginLostCache, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineOriginLostCache
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "remote_cache_disconnected", severity: "warning", aggr: "tank", volume: "db", peer: "far" }
            exp_annotations: { summary: "The cache of tank/db on far is not connected. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="schedule_failed",severity="warning",aggr="tank",volume="db"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineScheduleFailed, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineScheduleFailed
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "schedule_failed", severity: "warning", aggr: "tank", volume: "db" }
            exp_annotations: { summary: "A schedule of tank/db takes no snapshots. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="replica_behind",severity="warning",aggr="tank",volume="db",peer="far"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineReplicaBehind, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineReplicaBehind
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "replica_behind", severity: "warning", aggr: "tank", volume: "db", peer: "far" }
            exp_annotations: { summary: "The replica of tank/db with far is behind. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="standby_unready",severity="warning",aggr="tank",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineStandbyUnready, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineStandbyUnready
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "standby_unready", severity: "warning", aggr: "tank", instance: "a" }
            exp_annotations: { summary: "a is not fully ready to take the pool tank over. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="host_id_shared",severity="warning",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineHostIdShared, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineHostIdShared
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "host_id_shared", severity: "warning", instance: "a" }
            exp_annotations: { summary: "Two NVMe hosts of a have one host identifier. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="management_held_up",severity="warning",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineManagementHeldUp, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineManagementHeldUp
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "management_held_up", severity: "warning", instance: "a" }
            exp_annotations: { summary: "tierline on a is not ready, or its commands wait. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_health_problem_info{code="state_damaged",severity="warning",instance="a"}', values: "_x11 1x30" }
    alert_rule_test:
      - { alertname: TierlineStateFiles, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineStateFiles
        eval_time: 39m
        exp_alerts:
          - exp_labels: { code: "state_damaged", severity: "warning", instance: "a" }
            exp_annotations: { summary: "A state file of tierline on a is damaged or cannot be written. See tierline health." }
  - interval: 1m
    input_series:
      - { series: 'tierline_reactor_busy_seconds_total{instance="a",core="2"}', values: "0+30x10 360+60x30" }
    alert_rule_test:
      - { alertname: TierlineReactorSaturated, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineReactorSaturated
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", instance: "a", core: "2" }
            exp_annotations: { summary: "The reactor on core 2 of a is saturated. Give tierline more cores." }
