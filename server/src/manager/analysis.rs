//! `tierline analyze`: the reactors sample a pool's I/O, and models here run what they picked.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tierline_engine::format::Catalog;
use tierline_engine::{BLOCK_BYTES, Error, Tap};
use tierline_policies::sizing::{Curve, Report, Sampler, Subject, Week, check_sizes, sizes_around};
use tokio::sync::Mutex;

use super::Manager;

// These three bound the memory of an analysis, together with the number of sizes.
const MODEL_SLOTS_MAX: u32 = 16_384;
const RANDOM_PAGES_MAX: usize = 200_000;
const SAMPLES_MAX: usize = 1 << 17;
/// Bounds its CPU time: the shares of the pages that the models see add up to no more than this.
const SAMPLE_RATES_SUM_MAX: f64 = 0.8;
const CACHE_BYTES_MIN: u64 = 4 << 20;
const COLLECT_INTERVAL: Duration = Duration::from_millis(500);

pub struct Analysis {
    tap: Tap,
    curve: Curve,
    week: Week,
    /// Empty ones, to exchange for the reactors'. There are none once it has stopped.
    spare: Vec<Sampler>,
    collected_at: Instant,
}

type Shared = Arc<Mutex<Analysis>>;

/// Runs the models over what has been sampled since the last time.
async fn collect(analysis: Shared, goes_on: bool) -> Result<Report, Error> {
    let mut analysis = analysis.lock_owned().await;
    let spare = std::mem::take(&mut analysis.spare);
    if !spare.is_empty() {
        analysis.spare = analysis.tap.exchange(if goes_on { spare } else { Vec::new() }).await?;
    }
    let model = move || {
        let Analysis { curve, week, spare, collected_at, .. } = &mut *analysis;
        let (hour, now) = (week.now(), Instant::now());
        hour.seconds += (now - std::mem::replace(collected_at, now)).as_secs_f64();
        curve.drain(spare, hour);
        if !goes_on {
            spare.clear();
        }
        curve.report(&week.total())
    };
    tokio::task::spawn_blocking(model).await.map_err(|_| Error::Unreachable)
}

async fn collect_continually(analysis: Weak<Mutex<Analysis>>) {
    loop {
        tokio::time::sleep(COLLECT_INTERVAL).await;
        let Some(analysis) = analysis.upgrade() else { return };
        if let Err(error) = collect(analysis, true).await {
            return tracing::warn!("an analysis has stopped: {error}");
        }
    }
}

/// Around the size of the pool's cache or, if it has none, from a thousandth of the pool to a quarter.
fn default_sizes(catalog: &Catalog) -> Vec<u64> {
    let sizes: Vec<_> = match catalog.geometry.cache_blocks() * BLOCK_BYTES as u64 {
        0 => (2..=10)
            .map(|halvings| catalog.geometry.capacity_bytes().next_power_of_two() >> halvings)
            .collect(),
        bytes => sizes_around(bytes).collect(),
    };
    sizes.into_iter().map(|bytes| bytes.max(CACHE_BYTES_MIN)).collect()
}

/// Gives each size its sample rate. Small caches would like every page, and share what the large ones leave.
fn rated(mut sizes: Vec<u64>) -> impl Iterator<Item = (u64, f64)> {
    sizes.sort_unstable();
    sizes.dedup();
    sizes.into_iter().enumerate().rev().scan(SAMPLE_RATES_SUM_MAX, |left, (smaller, bytes)| {
        let rate = Curve::rate_for(bytes, MODEL_SLOTS_MAX).min(*left / (1 + smaller) as f64);
        *left -= rate;
        Some((bytes, rate))
    })
}

impl Manager {
    pub async fn start_analysis(&self, name: &str, sizes: Vec<u64>) -> Result<Report, Error> {
        check_sizes(&sizes).map_err(|reason| Error::Invalid(reason.into()))?;
        if sizes.iter().any(|bytes| *bytes < CACHE_BYTES_MIN) {
            return Err(Error::Invalid("a live analysis takes cache sizes from 4 MiB up".into()));
        }
        let mut pools = self.pools.lock().await;
        if pools.analyses.contains_key(name) {
            return Err(Error::Conflict(format!(
                "{name} is being analyzed; see `tierline analyze show {name}`"
            )));
        }
        let pool = pools.get(name)?;
        let sizes = if sizes.is_empty() { default_sizes(pool.catalog()) } else { sizes };
        let curve = Curve::new(Subject::Cache(pool.catalog().cache_settings), rated(sizes), RANDOM_PAGES_MAX);
        let reactors = self.node.reactors();
        let samplers = || (0..reactors).map(|_| curve.sampler(SAMPLES_MAX / reactors)).collect();
        let (tap, spare, report) = (pool.tap(), samplers(), curve.report(&Default::default()));
        tap.exchange(samplers()).await?;

        let analysis = Arc::new(Mutex::new(Analysis {
            tap,
            curve,
            week: Week::default(),
            spare,
            collected_at: Instant::now(),
        }));
        tokio::spawn(collect_continually(Arc::downgrade(&analysis)));
        pools.analyses.insert(name.into(), analysis);
        tracing::info!("started to analyze the pool {name}");
        Ok(report)
    }

    pub async fn show_analysis(&self, name: &str, stop: bool) -> Result<Report, Error> {
        let mut pools = self.pools.lock().await;
        pools.get(name)?;
        let analysis = if stop { pools.analyses.remove(name) } else { pools.analyses.get(name).cloned() };
        let unknown =
            || Error::NotFound(format!("{name} is not being analyzed; use `tierline analyze start {name}`"));
        collect(analysis.ok_or_else(unknown)?, !stop).await
    }
}
