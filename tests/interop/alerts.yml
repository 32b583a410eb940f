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
      - { series: 'tierline_pool_online{aggr="tank"}', values: "1x10 0x30" }
    alert_rule_test:
      - { alertname: TierlinePoolOffline, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolOffline
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has failed, or is not open. See tierline status." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_lost_blocks{aggr="tank"}', values: "0x10 3x30" }
    alert_rule_test:
      - { alertname: TierlineDataLost, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDataLost
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank has blocks that are beyond repair. See tierline status." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_degraded{aggr="tank"}', values: "0x10 1x30" }
    alert_rule_test:
      - { alertname: TierlinePoolDegraded, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolDegraded
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "A device of the pool tank has failed. See tierline device list." }
  - interval: 1m
    input_series:
      - { series: 'tierline_raid_tolerated_failures{aggr="tank",group="hdd0"}', values: "0x40" }
      - { series: 'tierline_raid_failed_devices{aggr="tank",group="hdd0"}', values: "0x10 1x30" }
    alert_rule_test:
      - { alertname: TierlineNoRedundancyLeft, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineNoRedundancyLeft
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", aggr: "tank", group: "hdd0" }
            exp_annotations: { summary: "The group hdd0 of tank may not survive another failure." }
  - interval: 1m
    input_series:
      - { series: 'tierline_device_errors_total{device="/dev/sdb"}', values: "0x10 2x30" }
    alert_rule_test:
      - { alertname: TierlineDeviceErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineDeviceErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", device: "/dev/sdb" }
            exp_annotations: { summary: "Requests to /dev/sdb have failed." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_checksum_errors_total{aggr="tank"}', values: "0x10 1x30" }
    alert_rule_test:
      - { alertname: TierlineChecksumErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineChecksumErrors
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "A device of the pool tank has returned wrong data. See tierline device list." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_used_bytes{aggr="tank"}', values: "80x10 81x30" }
      - { series: 'tierline_pool_size_bytes{aggr="tank"}', values: "100x40" }
    alert_rule_test:
      - { alertname: TierlinePoolFilling, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolFilling
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "The pool tank is over 80% full." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_used_bytes{aggr="tank"}', values: "95x10 96x30" }
      - { series: 'tierline_pool_size_bytes{aggr="tank"}', values: "100x40" }
    alert_rule_test:
      - { alertname: TierlinePoolAlmostFull, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlinePoolAlmostFull
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", aggr: "tank" }
            exp_annotations: { summary: "The pool tank is over 95% full. Writes to new space fail once it is full." }
  - interval: 1m
    input_series:
      - { series: 'tierline_pool_last_scrub_timestamp_seconds{aggr="tank"}', values: "-3887000x40" }
    alert_rule_test:
      - { alertname: TierlineScrubOverdue, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineScrubOverdue
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank" }
            exp_annotations: { summary: "The last scrub of the pool tank was over 45 days ago." }
  - interval: 1m
    input_series:
      - { series: 'tierline_job_done_bytes{aggr="tank",group="hdd0",kind="rebuild"}', values: "0+5x10 50x30" }
    alert_rule_test:
      - { alertname: TierlineRebuildStalled, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineRebuildStalled
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank", group: "hdd0", kind: "rebuild" }
            exp_annotations: { summary: "The rebuild of hdd0 in tank makes no progress." }
  - interval: 1m
    input_series:
      - { series: 'tierline_ext_cache_obj_online{instance="a"}', values: "1x10 0x30" }
    alert_rule_test:
      - { alertname: TierlineNodeCacheOffline, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineNodeCacheOffline
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", instance: "a" }
            exp_annotations: { summary: "The read cache of a is not open, so its pools are slower." }
  - interval: 1m
    input_series:
      - { series: 'tierline_remote_cache_link_state{aggr="tank",volume="db",peer="home",state="disconnected"}', values: "0x10 1x30" }
    alert_rule_test:
      - { alertname: TierlineRemoteCacheDisconnected, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineRemoteCacheDisconnected
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "critical", aggr: "tank", volume: "db", peer: "home", state: "disconnected" }
            exp_annotations: { summary: "tank/db has lost its origin on home." }
  - interval: 1m
    input_series:
      - { series: 'tierline_origin_link_state{aggr="tank",volume="db",peer="edge",state="connected"}', values: "1x10 0x30" }
    alert_rule_test:
      - { alertname: TierlineOriginLostCache, eval_time: 10m, exp_alerts: [] }
      - alertname: TierlineOriginLostCache
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: "warning", aggr: "tank", volume: "db", peer: "edge", state: "connected" }
            exp_annotations: { summary: "The cache of tank/db on edge is not connected." }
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
