//! `tierline stats show`: rates from successive readings of the counters.

mod ext_cache;
mod hybrid_aggr;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Printer;
use crate::client::Client;
use tierline_api_types::{PoolState, Status};

const LINES_PER_HEADER: u64 = 20;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Preset {
    /// The SSD cache of each pool
    #[value(name = "hybrid_aggr")]
    HybridAggr,
    /// Every counter of the node's read cache
    #[value(name = "ext_cache_obj")]
    ExtCacheObj,
    /// The node's read cache, in a line
    #[value(name = "flexscale-access")]
    FlexscaleAccess,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a cache's rates at every interval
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

/// Two readings of some counters.
struct Interval<'a, Stats> {
    old: &'a Stats,
    new: &'a Stats,
    elapsed: Duration,
}

impl<Stats> Interval<'_, Stats> {
    fn rate(&self, counter: impl Fn(&Stats) -> u64) -> f64 {
        // A restart of the daemon sets the counters back.
        counter(self.new).saturating_sub(counter(self.old)) as f64 / self.elapsed.as_secs_f64()
    }

    /// Returns `None` if there was nothing to measure.
    fn ratio(&self, part: impl Fn(&Stats) -> u64, whole: impl Fn(&Stats) -> u64) -> Option<f64> {
        Some(self.rate(whole)).filter(|whole| *whole > 0.0).map(|whole| self.rate(part) / whole)
    }

    fn percent(&self, part: impl Fn(&Stats) -> u64, whole: impl Fn(&Stats) -> u64) -> Option<f64> {
        self.ratio(part, whole).map(|ratio| 100.0 * ratio)
    }

    fn mean_seconds(
        &self,
        of: impl Fn(&Stats) -> &tierline_datapath::reports::stats::Histogram,
    ) -> Option<f64> {
        self.ratio(|stats| of(stats).sum_nanos, |stats| of(stats).count()).map(|nanos| nanos / 1e9)
    }
}

fn decimal(value: Option<f64>) -> String {
    value.map_or("-".into(), |value| format!("{value:.1}"))
}

fn latency(seconds: Option<f64>) -> String {
    seconds.map_or("-".into(), |seconds| format!("{:.1?}", Duration::from_secs_f64(seconds)))
}

fn node_cache(status: &Status) -> Result<&tierline_datapath::reports::stats::NodeCacheStats> {
    let cache = status.node_cache.as_ref().filter(|cache| cache.state != PoolState::Unavailable);
    Ok(&cache.context("the node has no read cache open; see `tierline node-cache show`")?.stats)
}

impl Command {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let Self::Show { preset, interval, count } = self;
        let (mut old, mut read_at, mut printed) = (client.status()?, Instant::now(), 0..);
        match preset {
            Preset::HybridAggr => {
                ensure!(!old.pools.is_empty(), "there are no pools; `tierline pool create` makes one")
            }
            _ => _ = node_cache(&old)?,
        }
        let mut needs_header =
            || printed.next().is_some_and(|lines: u64| lines.is_multiple_of(LINES_PER_HEADER));
        for _ in 0..count.unwrap_or(u64::MAX) {
            std::thread::sleep(interval);
            let (new, now) = (client.status()?, Instant::now());
            let elapsed = now - read_at;
            let of_node = || anyhow::Ok(Interval { old: node_cache(&old)?, new: node_cache(&new)?, elapsed });
            match preset {
                Preset::ExtCacheObj => {
                    printer.print(&ext_cache::every_counter(&of_node()?), ext_cache::Figures::list)?
                }
                Preset::FlexscaleAccess => {
                    printer.print(&ext_cache::access(&of_node()?), |line| line.row(needs_header()))?
                }
                Preset::HybridAggr => {
                    let width = new.pools.iter().map(|pool| pool.name.len()).max().unwrap_or(0).max(4);
                    for pool in new.pools.iter().filter(|pool| pool.state != PoolState::Unavailable) {
                        let old = &old.pools.iter().find(|old| old.uuid == pool.uuid).unwrap_or(pool).stats;
                        let line =
                            hybrid_aggr::Line::of(&pool.name, &Interval { old, new: &pool.stats, elapsed });
                        printer.print(&line, |line| line.row(width, needs_header()))?;
                    }
                }
            }
            (old, read_at) = (new, now);
        }
        Ok(())
    }
}
