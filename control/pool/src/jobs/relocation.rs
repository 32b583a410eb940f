//! Tiering: the hourly analysis, and having the lanes move slices while relocation is active.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::stats::ByDirection;
use tierline_datapath::volume::lane::{SliceShare, Step};
use tierline_format::address::{CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::{Catalog, Error, LayerId, Tree};
use tierline_policies::tiering::{self, Group, Piece, Rate, Relocation, Schedule, State, TieringPolicy};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::plan::Plan;
use crate::transaction::{self, Purpose, Transaction};
use crate::{Phase, Pool, Progress};

const HOUR_SECONDS: u64 = 3600;
/// For estimates, until a run has shown its own speed: bytes a second at each rate.
const SPEEDS_ASSUMED: [f64; 3] = [40e6, 10e6, 2.5e6];

/// The last analysis, and how far the lanes are with it.
#[derive(Default)]
pub(crate) struct Tiers {
    /// When it was made, in seconds since 1970.
    analysed: Option<u64>,
    steps: Arc<[Step]>,
    steps_done: usize,
    /// Whether the lanes have been through its steps.
    is_spent: bool,
    /// While the lanes are at it.
    running: Option<(Rate, Progress)>,
}

impl Tiers {
    /// For lanes that have been replaced.
    pub fn forget_run(&mut self) {
        self.running = None;
    }
}

#[derive(Clone, Debug)]
pub struct TieringStatus {
    pub analysed: Option<u64>,
    pub to_move: ByDirection,
    /// Of the run if there is one, and else the pool's.
    pub rate: Rate,
    pub time_left: Duration,
    /// The one that is open, or next.
    pub window: Option<Range<u64>>,
}

/// What an administrator may do about relocation.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "action", rename_all = "lowercase", deny_unknown_fields)]
pub enum Control {
    /// It ends when it is done, or after this many seconds.
    Start {
        rate: Option<Rate>,
        seconds: Option<u64>,
    },
    Stop,
    Pause,
    Resume,
}

fn bytes_of(steps: &[Step]) -> ByDirection {
    let mut bytes = ByDirection::default();
    steps
        .iter()
        .for_each(|step| *bytes.toward(step.direction) += u64::from(step.mebibytes) * CHUNK_BYTES as u64);
    bytes
}

pub async fn plan_schedule(pool: &mut Pool, mut schedule: Schedule, rate: Rate) -> Result<Plan<'_>, Error> {
    schedule.days.sort();
    schedule.days.dedup();
    transaction::plan(pool, |catalog| {
        let tiering = &mut catalog.tiering;
        // A run that the old window began goes on only if the new one is open.
        if tiering.schedule != schedule && tiering.relocation.is_scheduled {
            tiering.relocation.until = Some(0);
        }
        (tiering.schedule, tiering.rate) = (schedule, rate);
    })
    .await
}

pub async fn plan_control(pool: &mut Pool, control: Control, now: u64) -> Result<Plan<'_>, Error> {
    let (old, pool_name) = (pool.catalog.tiering.relocation, &pool.catalog.name);
    let new = match control {
        _ if pool.catalog.hdd.len() == 1 => {
            return Err(Error::Conflict(format!(
                "the pool {pool_name} has one RAID group, so its data has nowhere to go; `tierline pool grow` adds a tier"
            )));
        }
        Control::Start { rate, seconds } => {
            Some(Relocation::by_hand(rate, seconds.map(|seconds| now.saturating_add(seconds))))
        }
        Control::Stop => old.stopped(now, window_at(pool, now)),
        Control::Pause => old.paused(),
        Control::Resume => old.resumed(),
    };
    let new = new.ok_or_else(|| {
        Error::Conflict(format!(
            "relocation in the pool {pool_name} is {}",
            old.state.name().replace('-', " ")
        ))
    })?;
    let mut catalog = pool.catalog.clone();
    catalog.tiering.relocation = new;
    Ok(Transaction::prepare(pool, Purpose::Command, catalog).await?.draft().then(async move {
        set_relocation(pool, new).await?;
        stop_lanes(pool).await?;
        analyse(pool, now).await?;
        advance(pool, now).await
    }))
}

pub fn status(pool: &Pool, now: u64) -> TieringStatus {
    let (tiers, rate) = (&pool.jobs.relocation, relocation_rate(pool));
    let to_move = bytes_of(&tiers.steps[tiers.steps_done..]);
    let assumed = Duration::from_secs_f64(to_move.total() as f64 / SPEEDS_ASSUMED[rate as usize]);
    let time_left = tiers.running.and_then(|(_, progress)| progress.time_left()).unwrap_or(assumed);
    TieringStatus { analysed: tiers.analysed, to_move, rate, time_left, window: window_at(pool, now) }
}

fn relocation_rate(pool: &Pool) -> Rate {
    let tiering = &pool.catalog.tiering;
    let is_running = tiering.relocation.state.is_under_way();
    tiering.relocation.rate.filter(|_| is_running).unwrap_or(tiering.rate)
}

fn window_at(pool: &Pool, now: u64) -> Option<Range<u64>> {
    pool.catalog.tiering.schedule.window(now, &pool.node.time_zone)
}

fn relocation_at(pool: &Pool, now: u64) -> Relocation {
    let has_work = !pool.jobs.relocation.is_spent && !pool.jobs.relocation.steps.is_empty();
    pool.catalog.tiering.relocation.at(now, window_at(pool, now), has_work)
}

fn is_analysis_due(pool: &Pool, now: u64) -> bool {
    pool.jobs.relocation.analysed.is_none_or(|last| last / HOUR_SECONDS != now / HOUR_SECONDS)
}

pub(crate) fn is_due(pool: &Pool, now: u64) -> bool {
    let relocation = pool.catalog.tiering.relocation;
    pool.catalog.hdd.len() > 1
        && (is_analysis_due(pool, now)
            || relocation.state == State::Active
            || relocation_at(pool, now) != relocation)
}

pub(crate) async fn advance(pool: &mut Pool, now: u64) -> Result<(), Error> {
    if !is_due(pool, now) {
        return Ok(());
    }
    let is_hourly = is_analysis_due(pool, now);
    if is_hourly {
        stop_lanes(pool).await?;
        if pool.jobs.relocation.analysed.is_some() {
            pool.on_lanes(async |lane| lane.cool().await).await?;
        }
        analyse(pool, now).await?;
    }
    set_relocation(pool, relocation_at(pool, now)).await?;
    let (is_active, rate) = (pool.catalog.tiering.relocation.state == State::Active, relocation_rate(pool));
    match pool.jobs.relocation.running {
        Some((old_rate, _)) if is_active && old_rate == rate => follow_lanes(pool).await,
        _ => {
            stop_lanes(pool).await?;
            if pool.jobs.relocation.analysed != Some(now) || pool.jobs.relocation.steps_done > 0 {
                analyse(pool, now).await?;
            }
            if is_active { start_lanes(pool, rate).await } else { Ok(()) }
        }
    }
}

async fn set_relocation(pool: &mut Pool, new: Relocation) -> Result<(), Error> {
    let old = pool.catalog.tiering.relocation;
    if new != old {
        transaction::edit(pool, |catalog| catalog.tiering.relocation = new).await?;
    }
    if new.state != old.state && new.state != State::Failed {
        let (pool_name, state) = (&pool.catalog.name, new.state.name().replace('-', " "));
        tracing::info!(
            event = "relocation.changed",
            pool = pool_name,
            "relocation in the pool {pool_name} is {state}"
        );
    }
    Ok(())
}

async fn analyse(pool: &mut Pool, now: u64) -> Result<(), Error> {
    let mut parts = BTreeMap::<SliceShare, (u32, f32)>::new();
    for shard in pool.catalog.geometry.all_shards() {
        for (part, blocks, ios) in
            pool.on_lanes(async move |lane| lane.parts(shard).await).await?.into_iter().flatten()
        {
            let sum = parts.entry(part).or_default();
            *sum = (sum.0 + blocks, sum.1 + ios);
        }
    }
    let (catalog, layers) = (&pool.catalog, tiering_of_layers(&pool.catalog));
    let shards = u64::from(catalog.geometry.shards);
    let groups: Vec<_> = catalog
        .hdd
        .iter()
        .map(|it| Group { tier: it.tier, mebibytes: u64::from(it.data_rows) * shards })
        .collect();
    let (parts, pieces): (Vec<_>, Vec<_>) = (parts.into_iter())
        .filter_map(|(part, (blocks, ios))| {
            let mebibytes = blocks.div_ceil(CHUNK_BLOCKS as u32);
            Some((
                part,
                Piece { group: part.group.into(), mebibytes, ios, policy: *layers.get(&part.layer)? },
            ))
        })
        .unzip();
    let step = |tiering::Move { piece, to, direction }| {
        let (part, mebibytes): (SliceShare, _) = (parts[piece], pieces[piece].mebibytes);
        Step { part, to, direction, mebibytes }
    };
    let steps =
        tiering::plan(&groups, &pieces, catalog.tiering.relocation.scope()).into_iter().map(step).collect();
    pool.jobs.relocation = Tiers { analysed: Some(now), steps, ..Tiers::default() };
    Ok(())
}

async fn start_lanes(pool: &mut Pool, rate: Rate) -> Result<(), Error> {
    let steps = pool.jobs.relocation.steps.clone();
    pool.jobs.relocation.running = Some((rate, Progress::new(Phase::Copying, 0, bytes_of(&steps).total())));
    pool.on_lanes(async move |lane| lane.relocate(Some((steps, rate)))).await.map(drop)
}

async fn stop_lanes(pool: &mut Pool) -> Result<(), Error> {
    if pool.jobs.relocation.running.is_some() {
        pool.on_lanes(async |lane| lane.relocate(None)).await?;
        pool.jobs.relocation.running = None;
    }
    Ok(())
}

async fn follow_lanes(pool: &mut Pool) -> Result<(), Error> {
    let parts = pool.on_lanes(async |lane| lane.relocation_status().unwrap_or_default()).await?;
    let (tiers, done) =
        (&mut pool.jobs.relocation, parts.iter().map(|part| part.steps_done).min().unwrap_or(0));
    let newly_done = bytes_of(tiers.steps.get(tiers.steps_done..done).unwrap_or_default()).total();
    tiers.running.iter_mut().for_each(|(_, progress)| progress.done_bytes += newly_done);
    tiers.steps_done = tiers.steps_done.max(done);
    if done < tiers.steps.len() {
        return Ok(());
    }
    let failure = parts.iter().find_map(|part| part.failure);
    let state = if failure.is_some() { State::Failed } else { State::Completed };
    set_relocation(pool, Relocation { state, ..pool.catalog.tiering.relocation }).await?;
    (pool.jobs.relocation.is_spent, pool.jobs.relocation.running) = (true, None);
    if let Some(failure) = failure {
        let pool_name = &pool.catalog.name;
        tracing::error!(
            event = "relocation.failed",
            pool = pool_name,
            "relocation in the pool {pool_name} has left some data where it was: {failure}"
        );
    }
    Ok(())
}

/// For each layer, the policy that holds. What only snapshots have gets no precedence.
fn tiering_of_layers(catalog: &Catalog) -> FxHashMap<LayerId, TieringPolicy> {
    let (tree, mut layers) = (Tree::of(catalog), FxHashMap::<_, TieringPolicy>::default());
    for volume in &catalog.volumes {
        let policy = volume.settings.tiering_policy;
        for layer in tree.chain(volume.layer) {
            layers.entry(layer).and_modify(|it| *it = it.shared_with(policy)).or_insert(policy);
        }
    }
    for (snapshot, volume) in catalog.snapshots.iter().filter_map(|it| Some((it, catalog.volume(it.volume)?)))
    {
        let policy = Some(volume.settings.tiering_policy).filter(|policy| *policy != TieringPolicy::Highest);
        let unread: Vec<_> =
            tree.chain(snapshot.layer).take_while(|layer| !layers.contains_key(layer)).collect();
        layers.extend(unread.into_iter().map(|layer| (layer, policy.unwrap_or_default())));
    }
    layers
}

pub(super) struct RelocationDriver;

impl Driver for RelocationDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let tiers = &pool.jobs.relocation;
        let planned = || Progress::new(Phase::Copying, 0, bytes_of(&tiers.steps[tiers.steps_done..]).total());
        let report = || {
            JobReport::new(JobType::Relocation, tiers.running.map_or_else(planned, |(_, progress)| progress))
        };
        Vec::from_iter((pool.catalog.tiering.relocation.state == State::Active).then(report))
    }

    fn is_due(&self, pool: &Pool, now: u64) -> bool {
        is_due(pool, now)
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move { advance(turn.pool, turn.now).await.map(|()| STEP_INTERVAL) })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, now: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(plan_control(pool, Control::Stop, now))
    }
}
