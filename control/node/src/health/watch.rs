//! What the node remembers of its pools' errors and its disks' SMART data, and the verdict that follows from it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures::future::join_all;
use tierline_api_types::{DiskStatus, ProblemCode, SmartState, Status};
use tierline_format::{Catalog, Error, Member};
use tierline_pool::monitor::Monitor;
use tierline_system::smart::Poller;
use tierline_system::state_dir::StateDir;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::device_rules::should_be_replaced;
use super::history_file::HistoryFile;
use super::node_rules::{NodeFacts, node_problems};
use super::pool_rules::assess_pool;
use super::{Observation, Sample};
use crate::claims::Claims;
use crate::manager::Manager;
use crate::node_cache::error_count;
use crate::{events, lock, now};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

const REACTOR_PATIENCE: Duration = Duration::from_secs(2);

struct Watch {
    history: HistoryFile,
    smart: Poller,
    last: Option<(Observation, Instant)>,
    /// The number of the last event that the history has taken in.
    last_event: u64,
    /// The node cache's count, when it was last cleared.
    cleared_node_cache_errors: u64,
}

impl Watch {
    fn new(state_dir: &StateDir) -> Self {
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

pub struct HealthWatch {
    state_dir: Arc<StateDir>,
    claims: Arc<Claims>,
    watch: Mutex<Watch>,
}

impl HealthWatch {
    pub fn new(state_dir: Arc<StateDir>, claims: Arc<Claims>) -> Self {
        Self { watch: Watch::new(&state_dir).into(), state_dir, claims }
    }

    pub fn to_evacuate(&self, catalog: &Catalog) -> Vec<Member> {
        self.watch().to_evacuate(catalog)
    }

    /// Keeps an observation for when no current one can be had.
    pub fn keep(&self, observation: Observation) {
        self.watch().last = Some((observation, Instant::now()));
    }

    /// The one that was kept, and its age.
    pub fn last_observation(&self) -> Option<(Observation, Duration)> {
        self.watch().last.as_ref().and_then(|(last, time)| Some((last.copy()?, time.elapsed())))
    }

    /// Forgets the errors of one device, of one pool, or of the node with its cache's count of `node_cache_errors`.
    pub fn clear(&self, target: Option<(Uuid, Option<Uuid>)>, node_cache_errors: u64) -> Result<(), Error> {
        let watch = &mut *self.watch();
        watch.history.change(&self.state_dir, |history| match target {
            None => history.clear(),
            Some((pool, None)) => history.pool(pool).clear(),
            Some((pool, Some(device))) => history.pool(pool).clear_device(device),
        })?;
        if target.is_none() {
            watch.cleared_node_cache_errors = node_cache_errors;
        }
        watch.smart.ask_again();
        Ok(())
    }

    fn watch(&self) -> MutexGuard<'_, Watch> {
        lock(&self.watch)
    }

    pub fn inherit_errors(&self, pool: Uuid, old: Uuid, new: Uuid) {
        self.watch().history.pools.pool(pool).inherit_errors(old, new);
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
    pub async fn judge(&self, observation: Observation, staleness: Option<Duration>) -> Status {
        let samples = self.sample(observation.monitors()).await;
        let (Observation { mut status, pools, namesakes }, mut problems) = (observation, Vec::new());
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
        // A command that waits for a busy pool has that pool's problem.
        let is_pool_busy = problems.iter().any(|problem| problem.code == ProblemCode::ManagementHeldUp);
        let facts = NodeFacts {
            staleness,
            namesakes,
            oldest_claim: self.claims.oldest().filter(|_| !is_pool_busy),
            do_reactors_answer: samples.values().all(|sample| sample.host_failures.is_some()),
            damaged_files: self.state_dir.damaged_files(),
            unsaved_files: events::storing_failure().into_iter().chain(watch.history.failure()).collect(),
            node_cache_errors: node_cache_errors.saturating_sub(watch.cleared_node_cache_errors),
        };
        status.health = problems.into_iter().chain(node_problems(&status, &facts)).collect();
        status
    }

    /// Has the history and the SMART poller follow a status whose devices are still the node's `members`.
    pub fn follow(&self, members: &[Member], status: &Status) {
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
        watch.smart.watch(members.iter().map(|member| (&*member.name, member.uuid)));
    }
}

/// Stores the pools' error counts as they grow.
pub async fn record_errors_continually(manager: Arc<Manager>) {
    loop {
        sleep(WATCH_INTERVAL).await;
        record_errors(&manager).await;
    }
}

pub async fn record_errors(manager: &Manager) {
    let monitors =
        manager.pools.views().iter().map(|pool| (pool.catalog.uuid, pool.monitor.clone())).collect();
    manager.health.sample(monitors).await;
}
