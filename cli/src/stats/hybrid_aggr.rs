//! The preset for a pool's SSD cache.

use serde::Serialize;
use tierline_datapath::reports::stats::PoolStats;
use tierline_format::BLOCK_BYTES;

use super::{Interval, decimal, latency};

/// The three lines of each column's heading, and its width.
const COLUMNS: [([&str; 3], usize); 13] = [
    (["SSD", "blocks", "used"], 10),
    (["blocks", "read", "cached"], 10),
    (["blocks", "write", "cached"], 10),
    (["read ops", "replaced", "/s"], 9),
    (["", "", "%"], 5),
    (["write blks", "replaced", "/s"], 11),
    (["", "", "%"], 5),
    (["rd cache", "evicts", "/s"], 9),
    (["wr cache", "destages", "/s"], 9),
    (["rd cache", "inserts", "/s"], 9),
    (["wr cache", "inserts", "/s"], 9),
    (["read", "hit", "latency"], 9),
    (["read", "miss", "latency"], 9),
];

/// A percentage or a latency is absent if there was nothing to measure.
#[derive(Debug, PartialEq, Serialize)]
pub struct Line {
    aggr: String,
    ssd_blocks_used: u64,
    ssd_blocks_read_cached: u64,
    ssd_blocks_write_cached: u64,
    read_ops_per_second: f64,
    read_ops_replaced_per_second: f64,
    read_ops_replaced_percent: Option<f64>,
    write_blks_replaced_per_second: f64,
    write_blks_replaced_percent: Option<f64>,
    read_cache_evicts_per_second: f64,
    write_cache_destages_per_second: f64,
    read_cache_inserts_per_second: f64,
    write_cache_inserts_per_second: f64,
    read_hit_latency_seconds: Option<f64>,
    read_miss_latency_seconds: Option<f64>,
}

impl Line {
    pub(super) fn of(aggr: &str, interval: &Interval<'_, PoolStats>) -> Self {
        let (new, rate) = (interval.new, |counter: fn(&PoolStats) -> u64| interval.rate(counter));
        let [read_cached, write_cached] =
            [new.ssd_read_cached_bytes, new.ssd_write_cached_bytes].map(|bytes| bytes / BLOCK_BYTES as u64);
        Self {
            aggr: aggr.into(),
            ssd_blocks_used: read_cached + write_cached,
            ssd_blocks_read_cached: read_cached,
            ssd_blocks_write_cached: write_cached,
            read_ops_per_second: rate(|pool| pool.read_ops),
            read_ops_replaced_per_second: rate(|pool| pool.read_ops_replaced),
            read_ops_replaced_percent: interval.percent(|pool| pool.read_ops_replaced, |pool| pool.read_ops),
            write_blks_replaced_per_second: rate(|pool| pool.write_blks_replaced),
            write_blks_replaced_percent: interval
                .percent(|pool| pool.write_blks_replaced, |pool| pool.write_blks),
            read_cache_evicts_per_second: rate(|pool| pool.read_cache_evicts),
            write_cache_destages_per_second: rate(|pool| pool.write_cache_destages),
            read_cache_inserts_per_second: rate(|pool| pool.read_cache_inserts),
            write_cache_inserts_per_second: rate(|pool| pool.write_cache_inserts),
            read_hit_latency_seconds: interval.mean_seconds(|pool| &pool.read_hit_latency),
            read_miss_latency_seconds: interval.mean_seconds(|pool| &pool.read_miss_latency),
        }
    }

    pub fn row(&self, name_width: usize, with_header: bool) -> String {
        let header = (0..3).filter(|_| with_header);
        let header =
            header.map(|line| row(["", "", "pool"][line], name_width, COLUMNS.map(|(words, _)| words[line])));
        header.chain([row(&self.aggr, name_width, self.cells())]).collect()
    }

    fn cells(&self) -> [String; COLUMNS.len()] {
        let rate = |rate: f64| format!("{rate:.0}");
        [
            self.ssd_blocks_used.to_string(),
            self.ssd_blocks_read_cached.to_string(),
            self.ssd_blocks_write_cached.to_string(),
            rate(self.read_ops_replaced_per_second),
            decimal(self.read_ops_replaced_percent),
            rate(self.write_blks_replaced_per_second),
            decimal(self.write_blks_replaced_percent),
            rate(self.read_cache_evicts_per_second),
            rate(self.write_cache_destages_per_second),
            rate(self.read_cache_inserts_per_second),
            rate(self.write_cache_inserts_per_second),
            latency(self.read_hit_latency_seconds),
            latency(self.read_miss_latency_seconds),
        ]
    }
}

fn row(name: &str, name_width: usize, cells: [impl std::fmt::Display; COLUMNS.len()]) -> String {
    let cells = cells.iter().zip(COLUMNS).map(|(cell, (_, width))| format!(" {cell:>width$}"));
    format!("{name:name_width$}{}\n", cells.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn line_has_the_rates_of_its_interval_alone() {
        let mut old = PoolStats { read_ops: 1000, read_ops_replaced: 100, ..PoolStats::default() };
        old.read_hit_latency.record(Duration::from_secs(9));
        let mut new =
            PoolStats { read_ops: 1400, read_ops_replaced: 400, ssd_read_cached_bytes: 8192, ..old.clone() };
        [100, 300]
            .map(Duration::from_micros)
            .into_iter()
            .for_each(|latency| new.read_hit_latency.record(latency));
        let cells =
            Line::of("tank", &Interval { old: &old, new: &new, elapsed: Duration::from_secs(2) }).cells();
        assert_eq!(cells, ["2", "2", "0", "150", "75.0", "0", "-", "0", "0", "0", "0", "200.0µs", "-"]);
    }
}
