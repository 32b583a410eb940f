# The names under which NetApp Harvest publishes ONTAP's counters, in its units: blocks of 4 KiB, counts per second,
# percentages and microseconds. A ratio has no value while nothing happens.
groups:
  - name: tierline-flashpool
    rules:
      - record: flashpool_ssd_total
        expr: tierline_hybrid_aggr_ssd_size_bytes / 4096
      - record: flashpool_ssd_total_used
        expr: tierline_hybrid_aggr_ssd_used_bytes / 4096
      - record: flashpool_ssd_available
        expr: (tierline_hybrid_aggr_ssd_size_bytes - tierline_hybrid_aggr_ssd_used_bytes) / 4096
      - record: flashpool_ssd_read_cached
        expr: tierline_hybrid_aggr_ssd_read_cached_bytes / 4096
      - record: flashpool_ssd_write_cached
        expr: tierline_hybrid_aggr_ssd_write_cached_bytes / 4096
      - record: flashpool_read_ops_replaced
        expr: rate(tierline_hybrid_aggr_read_ops_replaced_total[5m])
      - record: flashpool_read_ops_replaced_percent
        expr: 100 * rate(tierline_hybrid_aggr_read_ops_replaced_total[5m]) / (rate(tierline_hybrid_aggr_read_ops_total[5m]) > 0)
      - record: flashpool_write_blks_replaced
        expr: rate(tierline_hybrid_aggr_write_blks_replaced_total[5m])
      - record: flashpool_write_blks_replaced_percent
        expr: 100 * rate(tierline_hybrid_aggr_write_blks_replaced_total[5m]) / (rate(tierline_hybrid_aggr_write_blks_total[5m]) > 0)
      - record: flashpool_wc_write_blks_total
        expr: rate(tierline_hybrid_aggr_write_blks_replaced_total[5m])
      - record: flashpool_read_cache_ins_rate
        expr: rate(tierline_hybrid_aggr_read_cache_inserts_total[5m])
      - record: flashpool_evict_remove_rate
        expr: rate(tierline_hybrid_aggr_read_cache_evicts_total[5m])
      - record: flashpool_evict_destage_rate
        expr: rate(tierline_hybrid_aggr_write_cache_destages_total[5m])
      - record: flashpool_hya_read_hit_latency_average
        expr: 1e6 * rate(tierline_hybrid_aggr_read_hit_latency_seconds_sum[5m]) / (rate(tierline_hybrid_aggr_read_hit_latency_seconds_count[5m]) > 0)
      - record: flashpool_hya_read_miss_latency_average
        expr: 1e6 * rate(tierline_hybrid_aggr_read_miss_latency_seconds_sum[5m]) / (rate(tierline_hybrid_aggr_read_miss_latency_seconds_count[5m]) > 0)
  - name: tierline-flashcache
    rules:
      - record: flashcache_usage
        expr: 100 * tierline_ext_cache_obj_usage_ratio
      - record: flashcache_accesses
        expr: rate(tierline_ext_cache_obj_accesses_total[5m])
      - record: flashcache_hit
        expr: sum without (class) (rate(tierline_ext_cache_obj_hit_total[5m]))
      - record: flashcache_miss
        expr: sum without (class) (rate(tierline_ext_cache_obj_miss_total[5m]))
      - record: flashcache_hit_percent
        expr: 100 * sum without (class) (rate(tierline_ext_cache_obj_hit_total[5m])) / (rate(tierline_ext_cache_obj_accesses_total[5m]) > 0)
      - record: flashcache_hit_normal_lev0
        expr: sum without (class) (rate(tierline_ext_cache_obj_hit_total{class="normal_lev0"}[5m]))
      - record: flashcache_hit_indirect
        expr: sum without (class) (rate(tierline_ext_cache_obj_hit_total{class="indirect"}[5m]))
      - record: flashcache_hit_metadata_file
        expr: sum without (class) (rate(tierline_ext_cache_obj_hit_total{class="metadata_file"}[5m]))
      - record: flashcache_miss_normal_lev0
        expr: sum without (class) (rate(tierline_ext_cache_obj_miss_total{class="normal_lev0"}[5m]))
      - record: flashcache_miss_indirect
        expr: sum without (class) (rate(tierline_ext_cache_obj_miss_total{class="indirect"}[5m]))
      - record: flashcache_miss_metadata_file
        expr: sum without (class) (rate(tierline_ext_cache_obj_miss_total{class="metadata_file"}[5m]))
      - record: flashcache_inserts
        expr: sum without (class) (rate(tierline_ext_cache_obj_inserts_total[5m]))
      - record: flashcache_evicts
        expr: rate(tierline_ext_cache_obj_evicts_total[5m])
      - record: flashcache_invalidates
        expr: rate(tierline_ext_cache_obj_invalidates_total[5m])
      - record: flashcache_disk_reads_replaced
        expr: rate(tierline_ext_cache_obj_disk_reads_replaced_total[5m])
