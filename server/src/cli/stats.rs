//! `tierline stats show`: rates from successive readings of the counters.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use tierline_engine::BLOCK_BYTES;
use tierline_engine::stats::{Histogram, PoolStats};

use super::Printer;
use super::client::Client;
use crate::api::types::PoolState;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Preset {
    /// The SSD cache of each pool
    #[value(name = "hybrid_aggr")]
    HybridAggr,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a line for each pool at every interval
    Show {
        #[arg(short, long, value_enum, ignore_case = true)]
        preset: Preset,
        #[arg(short, long, value_name = "SECONDS", default_value = "5", value_parser = interval)]
        interval: Duration,
        /// Stop after this many intervals
        #[arg(short = 'n', long)]
        count: Option<u64>,
    },
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("an interval is from 0.1 to 86400 seconds")
}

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
const LINES_PER_HEADER: u64 = 20;

/// A percentage or a latency is absent if there was nothing to measure.
#[derive(Debug, PartialEq, Serialize)]
struct Line {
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
    fn between(aggr: &str, old: &PoolStats, new: &PoolStats, elapsed: Duration) -> Self {
        // A restart of the daemon sets the counters back.
        let change = |counter: &dyn Fn(&PoolStats) -> u64| counter(new).saturating_sub(counter(old)) as f64;
        let rate = |counter: fn(&PoolStats) -> u64| change(&counter) / elapsed.as_secs_f64();
        let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let percent = |part, whole| ratio(100.0 * rate(part), rate(whole));
        let mean = |of: fn(&PoolStats) -> &Histogram| {
            ratio(change(&|pool| of(pool).sum_nanos) / 1e9, change(&|pool| of(pool).count()))
        };
        let [read_cached, write_cached] =
            [new.ssd_read_cached_bytes, new.ssd_write_cached_bytes].map(|bytes| bytes / BLOCK_BYTES as u64);
        Self {
            aggr: aggr.into(),
            ssd_blocks_used: read_cached + write_cached,
            ssd_blocks_read_cached: read_cached,
            ssd_blocks_write_cached: write_cached,
            read_ops_per_second: rate(|pool| pool.read_ops),
            read_ops_replaced_per_second: rate(|pool| pool.read_ops_replaced),
            read_ops_replaced_percent: percent(|pool| pool.read_ops_replaced, |pool| pool.read_ops),
            write_blks_replaced_per_second: rate(|pool| pool.write_blks_replaced),
            write_blks_replaced_percent: percent(|pool| pool.write_blks_replaced, |pool| pool.write_blks),
            read_cache_evicts_per_second: rate(|pool| pool.read_cache_evicts),
            write_cache_destages_per_second: rate(|pool| pool.write_cache_destages),
            read_cache_inserts_per_second: rate(|pool| pool.read_cache_inserts),
            write_cache_inserts_per_second: rate(|pool| pool.write_cache_inserts),
            read_hit_latency_seconds: mean(|pool| &pool.read_hit_latency),
            read_miss_latency_seconds: mean(|pool| &pool.read_miss_latency),
        }
    }

    fn cells(&self) -> [String; COLUMNS.len()] {
        let rate = |rate: f64| format!("{rate:.0}");
        let percent = |percent: Option<f64>| percent.map_or("-".into(), |percent| format!("{percent:.1}"));
        let latency = |seconds: Option<f64>| {
            seconds.map_or("-".into(), |seconds| format!("{:.1?}", Duration::from_secs_f64(seconds)))
        };
        [
            self.ssd_blocks_used.to_string(),
            self.ssd_blocks_read_cached.to_string(),
            self.ssd_blocks_write_cached.to_string(),
            rate(self.read_ops_replaced_per_second),
            percent(self.read_ops_replaced_percent),
            rate(self.write_blks_replaced_per_second),
            percent(self.write_blks_replaced_percent),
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

impl Command {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let Self::Show { preset: Preset::HybridAggr, interval, count } = self;
        let mut last = (client.status()?.pools, Instant::now());
        anyhow::ensure!(!last.0.is_empty(), "there are no pools; `tierline pool create` makes one");
        let mut printed = 0;
        for _ in 0..count.unwrap_or(u64::MAX) {
            std::thread::sleep(interval);
            let (pools, now) = (client.status()?.pools, Instant::now());
            let width = pools.iter().map(|pool| pool.name.len()).max().unwrap_or(0).max(4);
            for pool in pools.iter().filter(|pool| pool.state != PoolState::Unavailable) {
                let old = last.0.iter().find(|old| old.uuid == pool.uuid).unwrap_or(pool);
                printer.print(&Line::between(&pool.name, &old.stats, &pool.stats, now - last.1), |line| {
                    let header = (0..3).filter(|_| printed % LINES_PER_HEADER == 0).map(|index| {
                        row(["", "", "pool"][index], width, COLUMNS.map(|(words, _)| words[index]))
                    });
                    header.chain([row(&line.aggr, width, line.cells())]).collect()
                })?;
                printed += 1;
            }
            last = (pools, now);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        let cells = Line::between("tank", &old, &new, Duration::from_secs(2)).cells();
        assert_eq!(cells, ["2", "2", "0", "150", "75.0", "0", "-", "0", "0", "0", "0", "200.0µs", "-"]);
    }
}
