//! Tiering: the hourly analysis, and having the lanes move slices while relocation is active.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::tiering::{self, Group, Piece, Rate, Relocation, Schedule, State, TieringPolicy};

use super::plan::Plan;
use super::{Phase, Pool, Progress};
use crate::Error;
use crate::address::CHUNK_BYTES;
use crate::format::{Catalog, LayerId, Tree, Volume};
use crate::lane::{Part, Step};
use crate::stats::ByDirection;

const HOUR_SECONDS: u64 = 3600;
/// For estimates, until a run has shown its own speed: bytes a second at each rate.
const SPEEDS_ASSUMED: [f64; 3] = [40e6, 10e6, 2.5e6];

/// The last analysis, and how far the lanes are with it.
#[derive(Default)]
pub(super) struct Tiers {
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

impl Catalog {
    /// For each layer, a volume of its family and the policy that holds. What only snapshots have gets no precedence.
    fn tiering_of_layers(&self) -> FxHashMap<LayerId, (&Volume, TieringPolicy)> {
        let (tree, mut layers) = (Tree::of(self), FxHashMap::<_, (_, TieringPolicy)>::default());
        for volume in &self.volumes {
            let policy = volume.settings.tiering_policy;
            for layer in tree.chain(volume.layer) {
                layers
                    .entry(layer)
                    .and_modify(|(_, it)| *it = it.shared_with(policy))
                    .or_insert((volume, policy));
            }
        }
        for (snapshot, volume) in self.snapshots.iter().filter_map(|it| Some((it, self.volume(it.volume)?))) {
            let policy =
                Some(volume.settings.tiering_policy).filter(|policy| *policy != TieringPolicy::Highest);
            let unread: Vec<_> =
                tree.chain(snapshot.layer).take_while(|layer| !layers.contains_key(layer)).collect();
            layers.extend(unread.into_iter().map(|layer| (layer, (volume, policy.unwrap_or_default()))));
        }
        layers
    }
}

impl Pool {
    pub async fn configure_tiering(&mut self, schedule: Schedule, rate: Rate) -> Result<(), Error> {
        self.plan_tiering(schedule, rate)?.apply().await
    }

    pub fn plan_tiering(&mut self, mut schedule: Schedule, rate: Rate) -> Result<Plan<'_>, Error> {
        schedule.days.sort();
        schedule.days.dedup();
        self.plan_edit(|catalog| {
            let tiering = &mut catalog.tiering;
            // A run that the old window began goes on only if the new one is open.
            if tiering.schedule != schedule && tiering.relocation.is_scheduled {
                tiering.relocation.until = Some(0);
            }
            (tiering.schedule, tiering.rate) = (schedule, rate);
        })
    }

    /// `now` is in seconds since 1970, here and below.
    pub async fn control_relocation(&mut self, control: Control, now: u64) -> Result<(), Error> {
        self.plan_relocation(control, now)?.apply().await
    }

    pub fn plan_relocation(&mut self, control: Control, now: u64) -> Result<Plan<'_>, Error> {
        let (old, pool) = (self.catalog.tiering.relocation, &self.catalog.name);
        let new = match control {
            _ if self.catalog.hdd.len() == 1 => {
                return Err(Error::Conflict(format!(
                    "the pool {pool} has one RAID group, so its data has nowhere to go; `tierline pool grow` adds a tier"
                )));
            }
            Control::Start { rate, seconds } => {
                Some(Relocation::by_hand(rate, seconds.map(|seconds| now.saturating_add(seconds))))
            }
            Control::Stop => old.stopped(now, self.window(now)),
            Control::Pause => old.paused(),
            Control::Resume => old.resumed(),
        };
        let new = new.ok_or_else(|| {
            Error::Conflict(format!(
                "relocation in the pool {pool} is {}",
                old.state.name().replace('-', " ")
            ))
        })?;
        let mut catalog = self.catalog.clone();
        catalog.tiering.relocation = new;
        Ok(self.draft(&catalog)?.then(async move {
            self.set_relocation(new).await?;
            self.stop_lanes().await?;
            self.analyse(now).await?;
            self.tend_tiers(now).await
        }))
    }

    pub fn tiering_status(&self, now: u64) -> TieringStatus {
        let (tiers, rate) = (&self.tiers, self.relocation_rate());
        let to_move = bytes_of(&tiers.steps[tiers.steps_done..]);
        let assumed = Duration::from_secs_f64(to_move.total() as f64 / SPEEDS_ASSUMED[rate as usize]);
        let time_left = tiers.running.and_then(|(_, progress)| progress.time_left()).unwrap_or(assumed);
        TieringStatus { analysed: tiers.analysed, to_move, rate, time_left, window: self.window(now) }
    }

    fn relocation_rate(&self) -> Rate {
        let tiering = &self.catalog.tiering;
        let is_running = tiering.relocation.state.is_under_way();
        tiering.relocation.rate.filter(|_| is_running).unwrap_or(tiering.rate)
    }

    fn window(&self, now: u64) -> Option<Range<u64>> {
        self.catalog.tiering.schedule.window(now, &self.node.time_zone)
    }

    fn relocation_at(&self, now: u64) -> Relocation {
        let has_work = !self.tiers.is_spent && !self.tiers.steps.is_empty();
        self.catalog.tiering.relocation.at(now, self.window(now), has_work)
    }

    fn is_analysis_due(&self, now: u64) -> bool {
        self.tiers.analysed.is_none_or(|last| last / HOUR_SECONDS != now / HOUR_SECONDS)
    }

    pub(super) fn tiers_need_tending(&self, now: u64) -> bool {
        let relocation = self.catalog.tiering.relocation;
        self.catalog.hdd.len() > 1
            && (self.is_analysis_due(now)
                || relocation.state == State::Active
                || self.relocation_at(now) != relocation)
    }

    pub(super) async fn tend_tiers(&mut self, now: u64) -> Result<(), Error> {
        if !self.tiers_need_tending(now) {
            return Ok(());
        }
        let is_hourly = self.is_analysis_due(now);
        if is_hourly {
            self.stop_lanes().await?;
            if self.tiers.analysed.is_some() {
                self.on_lanes(async |lane| lane.cool().await).await?;
            }
            self.analyse(now).await?;
        }
        self.set_relocation(self.relocation_at(now)).await?;
        let (is_active, rate) =
            (self.catalog.tiering.relocation.state == State::Active, self.relocation_rate());
        match self.tiers.running {
            Some((old_rate, _)) if is_active && old_rate == rate => self.follow_lanes().await,
            _ => {
                self.stop_lanes().await?;
                if self.tiers.analysed != Some(now) || self.tiers.steps_done > 0 {
                    self.analyse(now).await?;
                }
                if is_active { self.start_lanes(rate).await } else { Ok(()) }
            }
        }
    }

    async fn set_relocation(&mut self, new: Relocation) -> Result<(), Error> {
        let old = self.catalog.tiering.relocation;
        if new != old {
            self.change(|catalog| catalog.tiering.relocation = new).await?;
        }
        if new.state != old.state && new.state != State::Failed {
            let (pool, state) = (&self.catalog.name, new.state.name().replace('-', " "));
            tracing::info!(event = "relocation.changed", pool, "relocation in the pool {pool} is {state}");
        }
        Ok(())
    }

    async fn analyse(&mut self, now: u64) -> Result<(), Error> {
        let mut parts = BTreeMap::<Part, (u32, f32)>::new();
        for shard in self.catalog.geometry.all_shards() {
            for (part, chunks, ios) in
                self.on_lanes(async move |lane| lane.parts(shard).await).await?.into_iter().flatten()
            {
                let sum = parts.entry(part).or_default();
                *sum = (sum.0 + chunks, sum.1 + ios);
            }
        }
        let (catalog, layers) = (&self.catalog, self.catalog.tiering_of_layers());
        let shards = u64::from(catalog.geometry.shards);
        let groups: Vec<_> = catalog
            .hdd
            .iter()
            .map(|it| Group { tier: it.tier, mebibytes: u64::from(it.data_rows) * shards })
            .collect();
        let (parts, pieces): (Vec<_>, Vec<_>) = (parts.into_iter())
            .filter_map(|(part, (mebibytes, ios))| {
                Some((
                    part,
                    Piece { group: part.group.into(), mebibytes, ios, policy: layers.get(&part.layer)?.1 },
                ))
            })
            .unzip();
        let step = |tiering::Move { piece, to, direction }| {
            let (part, mebibytes): (Part, _) = (parts[piece], pieces[piece].mebibytes);
            let Volume { family, home_row, .. } = *layers[&part.layer].0;
            Step { part, family, home_row, to, direction, mebibytes }
        };
        let steps = tiering::plan(&groups, &pieces, catalog.tiering.relocation.scope())
            .into_iter()
            .map(step)
            .collect();
        self.tiers = Tiers { analysed: Some(now), steps, ..Tiers::default() };
        Ok(())
    }

    async fn start_lanes(&mut self, rate: Rate) -> Result<(), Error> {
        let steps = self.tiers.steps.clone();
        self.tiers.running = Some((rate, Progress::new(Phase::Copying, 0, bytes_of(&steps).total())));
        self.on_lanes(async move |lane| lane.relocate(Some((steps, rate)))).await.map(drop)
    }

    async fn stop_lanes(&mut self) -> Result<(), Error> {
        if self.tiers.running.is_some() {
            self.on_lanes(async |lane| lane.relocate(None)).await?;
            self.tiers.running = None;
        }
        Ok(())
    }

    async fn follow_lanes(&mut self) -> Result<(), Error> {
        let parts = self.on_lanes(async |lane| lane.relocation_status().unwrap_or_default()).await?;
        let (tiers, done) = (&mut self.tiers, parts.iter().map(|part| part.steps_done).min().unwrap_or(0));
        let newly_done = bytes_of(tiers.steps.get(tiers.steps_done..done).unwrap_or_default()).total();
        tiers.running.iter_mut().for_each(|(_, progress)| progress.done_bytes += newly_done);
        tiers.steps_done = tiers.steps_done.max(done);
        if done < tiers.steps.len() {
            return Ok(());
        }
        let failure = parts.iter().find_map(|part| part.failure);
        let state = if failure.is_some() { State::Failed } else { State::Completed };
        self.set_relocation(Relocation { state, ..self.catalog.tiering.relocation }).await?;
        (self.tiers.is_spent, self.tiers.running) = (true, None);
        if let Some(failure) = failure {
            let pool = &self.catalog.name;
            tracing::error!(
                event = "relocation.failed",
                pool,
                "relocation in the pool {pool} has left some data where it was: {failure}"
            );
        }
        Ok(())
    }
}
