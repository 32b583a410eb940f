//! `tierline analyze`: the reactors sample a pool's I/O, and models here run what they picked.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tierline_api_types::StartAnalysis;
use tierline_format::{BLOCK_BYTES, Catalog, Error};
use tierline_policies::sizing::{Curve, Report, Sampler, Subject, Week, check_sizes, sizes_around};
use tierline_pool::Tap;
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use crate::actor::handle::PoolHandle;
use crate::lock;
use crate::manager::Manager;
use crate::run::{Halt, Run};

// These three bound the memory of an analysis, together with the number of sizes.
const MODEL_SLOTS_MAX: u32 = 16_384;
const RANDOM_PAGES_MAX: usize = 200_000;
const SAMPLES_MAX: usize = 1 << 18;
/// Bounds its CPU time: the shares of the pages that the models see add up to no more than this.
const SAMPLE_RATES_SUM_MAX: f64 = 0.8;
const CACHE_BYTES_MIN: u64 = 4 << 20;
const COLLECT_INTERVAL: Duration = Duration::from_millis(500);

/// The models' thread gives way to whoever asks for a report after so many.
const ACCESSES_PER_TURN: usize = 1024;

pub(crate) type SharedAnalysis = Arc<Mutex<Analysis>>;

pub(crate) struct Analysis {
    tap: Tap,
    curve: Curve,
    week: Week,
    /// Empty ones, to exchange for the reactors'. There are none once it has stopped.
    spare: Vec<Sampler>,
    collected_at: Instant,
}

impl Analysis {
    /// Hands the models what has been sampled since the last time.
    fn collect(&mut self, runtime: &Handle, goes_on: bool) -> Result<(), Error> {
        if self.spare.is_empty() {
            return Ok(());
        }
        let next = if goes_on { std::mem::take(&mut self.spare) } else { Vec::new() };
        let mut filled = runtime.block_on(self.tap.exchange(next))?;
        let (hour, now) = (self.week.now(), Instant::now());
        hour.seconds += (now - std::mem::replace(&mut self.collected_at, now)).as_secs_f64();
        self.curve.take(&mut filled, hour);
        self.spare = if goes_on { filled } else { Vec::new() };
        Ok(())
    }

    /// Says whether more accesses wait.
    fn run(&mut self, accesses: usize) -> bool {
        self.curve.run(accesses, self.week.now())
    }
}

/// Runs at the lowest priority, so that on a busy machine samples wait, or are dropped, rather than hosts.
fn model_continually(analysis: &Weak<Mutex<Analysis>>, runtime: &Handle) {
    if let Err(error) = rustix::process::nice(19) {
        tracing::warn!("an analysis cannot lower its priority: {error}");
    }
    while let Some(analysis) = analysis.upgrade() {
        if let Err(error) = analysis.blocking_lock().collect(runtime, true) {
            return tracing::warn!("an analysis has stopped: {error}");
        }
        while analysis.blocking_lock().run(ACCESSES_PER_TURN) {}
        drop(analysis);
        std::thread::sleep(COLLECT_INTERVAL);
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

pub async fn start_analysis(
    manager: &Manager,
    run: Run,
    name: String,
    request: StartAnalysis,
) -> Result<Report, Halt> {
    let sizes = request.cache_bytes;
    check_sizes(&sizes).map_err(Error::invalid)?;
    if sizes.iter().any(|bytes| *bytes < CACHE_BYTES_MIN) {
        return Err(Error::Invalid("a live analysis takes cache sizes from 4 MiB up".into()).into());
    }
    let handle = manager.pools.get(&name)?;
    handle
        .clone()
        .command(async move |manager, pool| {
            if lock(&handle.analysis).is_some() {
                return Err(Error::Conflict(format!(
                    "{name} is being analyzed; see `tierline analyze show {name}`"
                ))
                .into());
            }
            let sizes = if sizes.is_empty() { default_sizes(pool.catalog()) } else { sizes };
            let words = Vec::from_iter(sizes.iter().map(|bytes| ByteSize(*bytes).to_string()));
            run.commit(format!("analyze the pool {name} for caches of {}", words.join(", ")))?;
            let curve =
                Curve::new(Subject::Cache(pool.catalog().cache_settings), rated(sizes), RANDOM_PAGES_MAX);
            let reactors = manager.node.reactors();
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
            let (weak, runtime) = (Arc::downgrade(&analysis), Handle::current());
            let thread = std::thread::Builder::new().name("analysis".into());
            if let Err(error) = thread.spawn(move || model_continually(&weak, &runtime)) {
                pool.tap().exchange(Vec::new()).await?;
                return Err(Error::Conflict(format!("the analysis cannot have a thread: {error}")).into());
            }
            *lock(&handle.analysis) = Some(analysis);
            tracing::info!("started to analyze the pool {name}");
            Ok(report)
        })
        .await
}

pub async fn show_analysis(manager: &Manager, name: String) -> Result<Report, Error> {
    report(running(&*manager.pools.get(&name)?)?, true).await
}

pub async fn stop_analysis(manager: &Manager, run: Run, name: String) -> Result<Report, Halt> {
    let handle = manager.pools.get(&name)?;
    // On the actor, as the next analysis must not start before this one's samplers are gone.
    handle
        .clone()
        .command(async move |_, _| {
            let analysis = running(&handle)?;
            run.commit(format!("stop analyzing the pool {name}, and forget what was found"))?;
            lock(&handle.analysis).take();
            Ok(report(analysis, false).await?)
        })
        .await
}

fn running(pool: &PoolHandle) -> Result<SharedAnalysis, Error> {
    let name = &pool.view()?.catalog.name;
    let unknown =
        || Error::NotFound(format!("{name} is not being analyzed; use `tierline analyze start {name}`"));
    lock(&pool.analysis).clone().ok_or_else(unknown)
}

async fn report(analysis: Arc<Mutex<Analysis>>, goes_on: bool) -> Result<Report, Error> {
    let (mut analysis, runtime) = (analysis.lock_owned().await, Handle::current());
    let report = move || {
        analysis.collect(&runtime, goes_on)?;
        analysis.run(usize::MAX);
        Ok(analysis.curve.report(&analysis.week.total()))
    };
    tokio::task::spawn_blocking(report).await.map_err(|_| Error::Unreachable)?
}
