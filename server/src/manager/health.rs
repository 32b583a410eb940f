//! Keeping the verdict on the node's health current, also while a stalled job holds the pools' lock.

use std::collections::BTreeMap;
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::future::join_all;
use tierline_engine::format::{Catalog, Member};
use tierline_engine::stats::NodeCacheStats;
use tierline_engine::{Error, Monitor, Pool};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::jobs::now;
use super::members::pick;
use super::{Manager, Pools};
use crate::api::run::{Halt, Run};
use crate::api::types::{ClearHealth, DiskStatus, Health, SmartState, Status};
use crate::events;
use crate::health::smart::Poller;
use crate::health::{
    HistoryFile, NodeFacts, Observation, Sample, assess_pool, node_problems, should_be_replaced,
};
use crate::state_dir::StateDir;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A whole status is costly, so unless there is an event, one is taken only this often.
const OBSERVATION_INTERVAL: Duration = Duration::from_secs(30);
/// How long a request waits for a current status, if an older one will do.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
const REACTOR_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Watch {
    history: HistoryFile,
    smart: Poller,
    last: Option<(Observation, Instant)>,
    /// The number of the last event that the history has taken in.
    last_event: u64,
    /// The node cache's count, when it was last cleared.
    cleared_node_cache_errors: u64,
}

impl Watch {
    pub fn new(state_dir: &StateDir) -> Self {
        Self {
            history: HistoryFile::load(state_dir),
            smart: Poller::start(),
            last: None,
            last_event: events::last_number(),
            cleared_node_cache_errors: 0,
        }
    }

    fn complete(&self, device: &str, disk: &mut DiskStatus) {
        if let Some(found) = self.smart.status(device) {
            *disk = DiskStatus { size_bytes: disk.size_bytes.or(found.size_bytes), ..found };
        }
    }

    fn needs_replacing(&self, member: &Member) -> bool {
        self.smart.status(&member.name).is_some_and(|disk| should_be_replaced(&disk))
    }

    /// The working members that should be copied to a spare, those that are failing first.
    fn to_evacuate(&self, catalog: &Catalog) -> Vec<Member> {
        // The pool chooses the spare, so none that it could choose may be in as bad a way.
        let are_sound = |for_cache| {
            let mut spares = catalog.spares.iter().filter(|spare| spare.for_cache == for_cache).peekable();
            spares.peek().is_some()
                && spares
                    .all(|it| !self.smart.is_awaited(&it.member.name) && !self.needs_replacing(&it.member))
        };
        let hdds = catalog.hdd.iter().filter(|_| are_sound(false));
        let groups = hdds.chain(catalog.cache.iter().filter(|_| are_sound(true)));
        let mut members: Vec<_> = (groups.flat_map(|group| &group.members))
            .filter(|member| !member.failed && member.successor.is_none() && self.needs_replacing(member))
            .cloned()
            .collect();
        members.sort_by_key(|it| {
            self.smart.status(&it.name).is_none_or(|disk| disk.smart != SmartState::Failing)
        });
        members
    }
}

fn error_count(stats: &NodeCacheStats) -> u64 {
    stats.checksum_errors + stats.devices.0.iter().map(|device| device.errors).sum::<u64>()
}

impl Manager {
    fn watch(&self) -> MutexGuard<'_, Watch> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn inherit_errors(&self, pool: Uuid, old: Uuid, new: Uuid) {
        self.watch().history.pools.pool(pool).inherit_errors(old, new);
    }

    pub async fn health(&self) -> Result<Health, Error> {
        Ok(self.status_without_hosts().await?.health)
    }

    /// The status that `observe` gives or, if that takes long, the last one. Either has a current verdict.
    pub(super) async fn prompt_status(
        &self,
        observe: impl Future<Output = Result<Observation, Error>>,
    ) -> Result<Status, Error> {
        if let Ok(Ok(observation)) = timeout(STATUS_PATIENCE, observe).await {
            return Ok(self.judge(observation, None).await);
        }
        let last = self.watch().last.as_ref().and_then(|(last, time)| Some((last.copy()?, time.elapsed())));
        let (mut observation, age) = last.ok_or(Error::Unreachable)?;
        observation.status.ready = self.is_ready();
        Ok(self.judge(observation, Some(age)).await)
    }

    /// Adds to the history what the pools have counted.
    async fn sample(&self, monitors: Vec<(Uuid, Monitor)>) -> BTreeMap<Uuid, Sample> {
        let asked = monitors.iter().map(|(_, monitor)| timeout(REACTOR_PATIENCE, monitor.host_failures()));
        let failures = join_all(asked).await.into_iter().map(|answer| answer.ok()?.ok());
        let history = &mut self.watch().history;
        let record = |((uuid, monitor), failures): (&(Uuid, Monitor), _)| {
            let sample = Sample::new(monitor, failures);
            history.pools.pool(*uuid).record(&sample, Instant::now());
            (*uuid, sample)
        };
        let samples = monitors.iter().zip(failures).map(record).collect();
        history.store(&self.state_dir);
        samples
    }

    /// `staleness` is the observation's age, if it is not current.
    pub(super) async fn judge(&self, observation: Observation, staleness: Option<Duration>) -> Status {
        let samples = self.sample(observation.monitors()).await;
        let (Observation { mut status, pools }, mut problems) = (observation, Vec::new());
        let watch = &mut *self.watch();
        for pool in &mut status.pools {
            let Some(((facts, _), sample)) = pools.get(&pool.uuid).zip(samples.get(&pool.uuid)) else {
                continue;
            };
            pool.devices_mut().for_each(|device| watch.complete(&device.name, &mut device.disk));
            let history = watch.history.pools.pool(pool.uuid);
            problems.extend(assess_pool(pool, facts, sample, history, (Instant::now(), now())));
        }
        status
            .node_cache_devices
            .iter_mut()
            .for_each(|device| watch.complete(&device.name, &mut device.disk));
        let node_cache_errors = status.node_cache.as_ref().map_or(0, |cache| error_count(&cache.stats));
        if node_cache_errors < watch.cleared_node_cache_errors && staleness.is_none() {
            // It is another cache.
            watch.cleared_node_cache_errors = 0;
        }
        let facts = NodeFacts {
            staleness,
            do_reactors_answer: samples.values().all(|sample| sample.host_failures.is_some()),
            damaged_files: self.state_dir.damaged_files(),
            unsaved_files: events::storing_failure().into_iter().chain(watch.history.failure()).collect(),
            node_cache_errors: node_cache_errors.saturating_sub(watch.cleared_node_cache_errors),
        };
        status.health = problems.into_iter().chain(node_problems(&status, &facts)).collect();
        status
    }

    /// Has the history and the SMART poller follow a status. The caller's lock on `pools` keeps that current.
    pub(super) fn follow_pools(&self, pools: &Pools, status: &Status) {
        let watch = &mut *self.watch();
        let history = &mut watch.history.pools;
        for event in events::after(watch.last_event) {
            watch.last_event = event.number;
            // The catalog keeps no trace of a cache that the pool has dropped.
            let pool = status.pools.iter().find(|pool| event.pool.as_ref() == Some(&pool.name));
            if let Some(pool) = pool.filter(|_| event.name == "cache.lost") {
                history.pool(pool.uuid).note_lost_cache();
            }
        }
        for pool in status.pools.iter().filter(|pool| !pool.groups.is_empty()) {
            history.pool(pool.uuid).follow(pool, Instant::now());
        }
        history.prune(&status.pools);
        let of_cache = pools.node_cache.iter().flat_map(|cache| &cache.record().group.members);
        let members = pools.open.iter().flat_map(|pool| pool.catalog().members()).chain(of_cache);
        watch.smart.watch(members.map(|member| (&*member.name, member.uuid)));
    }

    /// Keeps a status for when no current one can be had.
    pub async fn keep_observation(&self) {
        if let Ok(observation) = self.observe().await {
            self.watch().last = Some((observation, Instant::now()));
        }
    }

    /// Keeps the last status recent, and moves data off the disks that are about to fail. It waits for the pools' lock.
    pub async fn watch_health(self: Arc<Self>) {
        let (mut observed, mut last_event) = (Instant::now(), 0);
        loop {
            // Every change has an event.
            let newest = events::last_number();
            if newest != last_event || observed.elapsed() >= OBSERVATION_INTERVAL {
                (observed, last_event) = (Instant::now(), newest);
                self.keep_observation().await;
            }
            // As a task of its own, it is finished even if this one is stopped.
            let _ = tokio::spawn(self.clone().evacuate_weak_disks()).await;
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Stores the pools' error counts as they grow. It waits for no lock.
    pub async fn watch_errors(self: Arc<Self>) {
        loop {
            sleep(WATCH_INTERVAL).await;
            self.record_errors().await;
        }
    }

    pub(super) async fn record_errors(&self) {
        let monitors = self.watch().last.as_ref().map(|(last, _)| last.monitors());
        self.sample(monitors.unwrap_or_default()).await;
    }

    async fn evacuate_weak_disks(self: Arc<Self>) {
        let weak = |pool: &Pool| (pool.catalog().name.clone(), self.watch().to_evacuate(pool.catalog()));
        let due: Vec<_> = self.pools.lock().await.open.iter().map(weak).collect();
        for (name, members) in due.iter().filter(|(_, members)| !members.is_empty()) {
            let mut pools = self.pools.lock().await;
            let Ok(pool) = pools.get(name) else { continue };
            let mut has_changed = false;
            for Member { uuid, name: device, .. } in members {
                match pool.evacuate(*uuid).await {
                    Ok(false) => {}
                    Ok(true) => {
                        has_changed = true;
                        tracing::warn!(
                            event = "device.evacuating",
                            pool = name,
                            "{device} of the pool {name} is failing or worn out, and is being copied to a spare"
                        );
                    }
                    Err(error) => tracing::debug!("cannot yet copy {device} to a spare: {error}"),
                }
            }
            if has_changed && let Err(error) = self.remember(&pools) {
                tracing::warn!("{error}");
            }
        }
    }

    /// Forgets the errors that have been counted so far, and has the disks' SMART data read again.
    pub async fn clear_health(&self, run: Run, request: ClearHealth) -> Result<(), Halt> {
        let (ClearHealth { pool, device }, mut pools) = (request, self.pools.lock().await);
        let target = match (&pool, &device) {
            (None, None) => None,
            (None, Some(_)) => return Err(Error::invalid("name the device's pool too").into()),
            (Some(pool), device) => {
                let catalog = pools.get(pool)?.catalog();
                let picked = pick(catalog.members(), device.as_slice(), "is not a device of the pool")?;
                Some((catalog.uuid, picked.first().copied()))
            }
        };
        let node_cache = pools.node_cache_status().await?;
        let what = device.as_ref().or(pool.as_ref()).map_or("the node", String::as_str);
        run.commit(format!("clear the error counts of {what}"))?;
        self.sample(pools.open.iter().map(|pool| (pool.catalog().uuid, pool.monitor())).collect()).await;
        let watch = &mut *self.watch();
        watch.history.change(&self.state_dir, |history| match target {
            None => history.clear(),
            Some((pool, None)) => history.pool(pool).clear(),
            Some((pool, Some(device))) => history.pool(pool).clear_device(device),
        })?;
        if target.is_none() {
            watch.cleared_node_cache_errors = node_cache.map_or(0, |cache| error_count(&cache.stats));
        }
        watch.smart.ask_again();
        tracing::info!(event = "health.cleared", pool, "cleared the error counts of {what}");
        Ok(())
    }
}
