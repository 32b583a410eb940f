//! The node's status as Prometheus metrics. docs/metrics.md lists them.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use tierline_engine::stats::{Histogram, PoolStats, VolumeStats};

use crate::api::types::{PoolState, Status};

/// A name after `tierline_`, its help, and its value. A name that ends in `_total` is a counter's.
type Definition<Stats, Value> = (&'static str, &'static str, fn(&Stats) -> Value);

const POOL: &[Definition<PoolStats, u64>] = &[
    ("hybrid_aggr_ssd_size_bytes", "Size of the SSD cache.", |pool| pool.ssd_size_bytes),
    ("hybrid_aggr_ssd_used_bytes", "SSD cache in use.", |pool| {
        pool.ssd_read_cached_bytes + pool.ssd_write_cached_bytes
    }),
    ("hybrid_aggr_ssd_read_cached_bytes", "Cached data that the HDDs have too.", |pool| {
        pool.ssd_read_cached_bytes
    }),
    ("hybrid_aggr_ssd_write_cached_bytes", "Cached data that only the SSDs have.", |pool| {
        pool.ssd_write_cached_bytes
    }),
    ("hybrid_aggr_read_ops_total", "Host reads.", |pool| pool.read_ops),
    ("hybrid_aggr_read_ops_replaced_total", "Host reads served by SSD in place of HDD.", |pool| {
        pool.read_ops_replaced
    }),
    ("hybrid_aggr_sequential_reads_total", "Host reads that were part of a stream.", |pool| {
        pool.sequential_reads
    }),
    ("hybrid_aggr_write_blks_total", "Blocks written by hosts.", |pool| pool.write_blks),
    ("hybrid_aggr_write_blks_replaced_total", "Written blocks taken by the write cache.", |pool| {
        pool.write_blks_replaced
    }),
    ("hybrid_aggr_wc_write_blks_overwritten_total", "Write-cached blocks overwritten.", |pool| {
        pool.wc_write_blks_overwritten
    }),
    ("hybrid_aggr_read_cache_inserts_total", "Blocks that entered the read cache.", |pool| {
        pool.read_cache_inserts
    }),
    ("hybrid_aggr_read_cache_evicts_total", "Blocks evicted from the read cache.", |pool| {
        pool.read_cache_evicts
    }),
    ("hybrid_aggr_write_cache_inserts_total", "Blocks that entered the write cache.", |pool| {
        pool.write_cache_inserts
    }),
    ("hybrid_aggr_write_cache_destages_total", "Write-cached blocks written to HDD.", |pool| {
        pool.write_cache_destages
    }),
    ("pool_size_bytes", "Space that volumes can fill.", |pool| pool.size_bytes),
    ("pool_used_bytes", "Space that volumes hold.", |pool| pool.used_bytes),
    ("pool_device_errors_total", "Device requests that failed.", |pool| pool.device_errors),
    ("pool_checksum_errors_total", "Blocks read that failed their checksum.", |pool| pool.checksum_errors),
];

const POOL_LATENCY: &[Definition<PoolStats, Histogram>] = &[
    ("hybrid_aggr_read_hit_latency_seconds", "Latency of reads served by SSD.", |pool| {
        pool.read_hit_latency.clone()
    }),
    ("hybrid_aggr_read_miss_latency_seconds", "Latency of reads that needed an HDD.", |pool| {
        pool.read_miss_latency.clone()
    }),
];

const VOLUME: &[Definition<VolumeStats, u64>] = &[
    ("volume_used_bytes", "Pool space that the volume holds.", |volume| volume.used_bytes),
    ("volume_read_bytes_total", "Data read by hosts.", |volume| volume.read_bytes),
    ("volume_write_ops_total", "Host writes.", |volume| volume.write_ops),
    ("volume_write_bytes_total", "Data written by hosts.", |volume| volume.write_bytes),
];

pub fn render(status: &Status) -> prometheus::Result<String> {
    let open = || status.pools.iter().filter(|pool| pool.state != PoolState::Unavailable);
    let mut families = Vec::new();
    for (name, help, value) in POOL {
        families.push(numbers(
            name,
            help,
            open().map(|pool| (vec![("aggr", &*pool.name)], value(&pool.stats))),
        ));
    }
    for (name, help, value) in POOL_LATENCY {
        let metrics = open().map(|pool| histogram(&[("aggr", &pool.name)], &value(&pool.stats)));
        families.push(family(name, help, MetricType::HISTOGRAM, metrics));
    }
    let online = status
        .pools
        .iter()
        .map(|pool| (vec![("aggr", &*pool.name)], (pool.state == PoolState::Online).into()));
    families.push(numbers("pool_online", "Whether the pool is open and has not failed.", online));

    let volumes = || {
        status.volumes.iter().map(|volume| (vec![("aggr", &*volume.pool), ("volume", &*volume.name)], volume))
    };
    for (name, help, value) in VOLUME {
        families.push(numbers(name, help, volumes().map(|(labels, volume)| (labels, value(&volume.stats)))));
    }
    families.push(numbers(
        "volume_size_bytes",
        "Size that hosts see.",
        volumes().map(|(labels, volume)| (labels, volume.size_bytes)),
    ));
    let reads = volumes().flat_map(|(labels, volume)| {
        let VolumeStats { reads_unwritten, reads_from_memory, reads_from_ssd, reads_from_disk, .. } =
            volume.stats;
        [
            ("unwritten", reads_unwritten),
            ("dram", reads_from_memory),
            ("pool_cache", reads_from_ssd),
            ("disk", reads_from_disk),
        ]
        .map(|(source, count)| ([&labels[..], &[("source", source)]].concat(), count))
    });
    families.push(numbers(
        "volume_read_ops_total",
        "Host reads, by the slowest source that each needed.",
        reads,
    ));

    families.retain(|family| !family.get_metric().is_empty());
    TextEncoder::new().encode_to_string(&families)
}

fn family(name: &str, help: &str, kind: MetricType, metrics: impl Iterator<Item = Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("tierline_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics.collect());
    family
}

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let pairs = labels.iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value((*value).into());
        pair
    });
    Metric::from_label(pairs.collect())
}

fn numbers<'a>(
    name: &str,
    help: &str,
    values: impl Iterator<Item = (Vec<(&'a str, &'a str)>, u64)>,
) -> MetricFamily {
    let counts = name.ends_with("_total");
    let metrics = values.map(|(labels, value)| {
        let mut metric = labelled(&labels);
        if counts {
            let mut counter = proto::Counter::default();
            counter.set_value(value as f64);
            metric.set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value as f64);
            metric.set_gauge(gauge);
        }
        metric
    });
    family(name, help, if counts { MetricType::COUNTER } else { MetricType::GAUGE }, metrics)
}

fn histogram(labels: &[(&str, &str)], latencies: &Histogram) -> Metric {
    let buckets = Histogram::bounds().zip(latencies.buckets).scan(0, |below, (bound, count)| {
        *below += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound.as_secs_f64());
        bucket.set_cumulative_count(*below);
        Some(bucket)
    });
    let (mut metric, mut histogram) = (labelled(labels), proto::Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(latencies.count());
    histogram.set_sample_sum(latencies.sum_nanos as f64 / 1e9);
    metric.set_histogram(histogram);
    metric
}
