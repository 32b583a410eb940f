//! Which of a pool's drives have failed, and which still may.
//!
//! A failed drive misses writes. So before a flush succeeds without it, the others durably name it, and it is
//! never trusted again. Any reactor does that itself, as management may be waiting for that very flush.

use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::future::join_all;
use tierline_format::failed_devices::{FAILED_DEVICES_OFFSETS, encode};
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::time::{self, Instant};

use super::CommitRounds;
use super::{Drive, Fence, Streams};
use crate::ownership::lease::Lease;
use crate::raid::timeouts::DeviceTimeouts;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A drive that has this many is dying, however well it takes their repair.
const UNREADABLE_PAGES_MAX: u64 = 1024;
const NEVER: u64 = u64::MAX;

/// Drives of which the pool can do without `tolerance`.
#[derive(Clone)]
pub struct Set {
    pub drives: Vec<Arc<Drive>>,
    pub tolerance: usize,
}

impl Set {
    pub fn failures(&self) -> usize {
        self.count_missing(|_| false)
    }

    /// The drives that have failed, or are taken as gone.
    fn count_missing(&self, is_gone: impl Fn(&Drive) -> bool) -> usize {
        self.drives.iter().filter(|drive| drive.is_failed() || is_gone(drive)).count()
    }

    fn has(&self, drive: &Drive) -> bool {
        self.drives.iter().any(|member| member.uuid == drive.uuid)
    }
}

#[derive(Default)]
struct Plan {
    drives: Vec<Arc<Drive>>,
    /// A drive that is in none may always fail.
    sets: Vec<Set>,
    /// Only while there is a patrol.
    timeouts: Option<DeviceTimeouts>,
}

impl Plan {
    fn can_do_without(&self, is_gone: impl Fn(&Drive) -> bool) -> bool {
        self.sets.iter().all(|set| set.count_missing(&is_gone) <= set.tolerance)
    }

    fn sets_of(&self, drive: &Drive) -> impl Iterator<Item = &Set> {
        self.sets.iter().filter(|set| set.has(drive))
    }
}

pub struct Membership {
    pub pool: String,
    pub lease: Arc<Lease>,
    /// Reactors take it when a device errs, and for each patrol, but never for I/O that succeeds.
    plan: Mutex<Plan>,
    failures: AtomicU64,
    recorded: AtomicU64,
    is_recording: AtomicBool,
    checksum_errors: AtomicU64,
    repairs: AtomicU64,
    /// How long an outage is waited out, in nanoseconds.
    patience: AtomicU64,
    waiting_since: AtomicU64,
    /// Whether a journal has been written since the superblocks were.
    pub is_ahead_of_superblocks: AtomicBool,
    pub commit_rounds: CommitRounds,
    pub streams: Arc<Streams>,
    /// That of the last superblock that any device may have.
    pub generation: AtomicU64,
}

impl Membership {
    pub fn new(pool: &str, lease: Arc<Lease>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.into(),
            lease,
            plan: Mutex::default(),
            generation: 0.into(),
            failures: 0.into(),
            recorded: 0.into(),
            is_recording: false.into(),
            checksum_errors: 0.into(),
            repairs: 0.into(),
            patience: 0.into(),
            waiting_since: NEVER.into(),
            is_ahead_of_superblocks: false.into(),
            commit_rounds: CommitRounds::default(),
            streams: Arc::default(),
        })
    }

    fn plan(&self) -> MutexGuard<'_, Plan> {
        self.plan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes nothing, and returns false, if a set has lost too many already.
    #[must_use]
    pub fn arrange(&self, drives: Vec<Arc<Drive>>, sets: Vec<Set>) -> bool {
        let mut plan = self.plan();
        if sets.iter().any(|set| set.failures() > set.tolerance) {
            return false;
        }
        let has_left = |old: &&Arc<Drive>| drives.iter().all(|drive| drive.uuid != old.uuid);
        plan.drives.iter().filter(has_left).for_each(|drive| drive.condition.end_patrol());
        for drive in &drives {
            plan.timeouts.inspect(|timeouts| drive.condition.begin_patrol(*timeouts));
            drive.is_dispensable.store(sets.iter().all(|set| set.tolerance > 0 || !set.has(drive)), SeqCst);
        }
        (plan.drives, plan.sets) = (drives, sets);
        true
    }

    pub fn drives(&self) -> Vec<Arc<Drive>> {
        self.plan().drives.clone()
    }

    pub(super) fn can_do_without(&self, is_gone: impl Fn(&Drive) -> bool) -> bool {
        self.plan().can_do_without(is_gone)
    }

    pub(super) fn has_trouble(&self) -> bool {
        self.plan().drives.iter().any(|drive| drive.condition.trouble().is_some())
    }

    /// Stops using a drive, unless the pool cannot do without it. Says whether it is out of use.
    pub fn fail(&self, drive: &Drive, reason: impl Display) -> bool {
        self.fail_together(&[drive], reason)
    }

    /// The same for all of these or none, and for good: they are not taken back when they answer again.
    pub fn fail_all(&self, drives: &[Arc<Drive>], reason: impl Display) -> bool {
        let have_failed = self.fail_together(&Vec::from_iter(drives.iter().map(Arc::as_ref)), reason);
        if have_failed {
            drives.iter().for_each(|drive| drive.retire());
        }
        have_failed
    }

    fn fail_together(&self, drives: &[&Drive], reason: impl Display) -> bool {
        let plan = self.plan();
        let sound: Vec<_> = drives.iter().filter(|drive| !drive.is_failed()).collect();
        // One that is yet to join the pool has no redundancy behind it.
        let is_known = |drive: &&&Drive| plan.drives.iter().any(|known| known.uuid == drive.uuid);
        let is_bearable = plan.can_do_without(|drive| sound.iter().any(|it| it.uuid == drive.uuid));
        if !(sound.is_empty() || (is_bearable && sound.iter().all(is_known))) {
            return false;
        }
        // Whoever sees a drive as failed must also see that there is something to record.
        self.failures.fetch_add(sound.len() as u64, SeqCst);
        sound.iter().for_each(|drive| drive.condition.is_failed.store(true, SeqCst));
        // Another reactor must not wait while the messages are logged.
        drop(plan);
        sound.iter().for_each(|drive| self.announce(drive.name(), &reason));
        true
    }

    /// For a drive that was found missing or stale when the pool was opened.
    pub fn note_absence(&self, name: &str, reason: impl Display) {
        self.failures.fetch_add(1, SeqCst);
        self.announce(name, reason);
    }

    fn announce(&self, name: &str, reason: impl Display) {
        let pool = &self.pool;
        tracing::error!(event = "device.failed", pool, "the pool {pool} goes on without {name}: {reason}");
    }

    pub fn is_recorded(&self) -> bool {
        self.recorded.load(SeqCst) == self.failures.load(SeqCst)
    }

    /// Returns once every failure so far is durable.
    pub async fn record(&self) -> Result<(), IoError> {
        while !self.is_recorded() {
            if !self.record_unless_begun().await? {
                time::sleep(POLL_INTERVAL).await;
            }
        }
        Ok(())
    }

    /// Returns false if someone else is at it.
    pub async fn record_unless_begun(&self) -> Result<bool, IoError> {
        if self.is_recording.swap(true, SeqCst) {
            return Ok(false);
        }
        let written = self.write().await;
        self.is_recording.store(false, SeqCst);
        written.map(|()| true)
    }

    /// Writes both pages again, for when one may be damaged.
    pub async fn rewrite(&self) -> Result<(), IoError> {
        while !self.record_unless_begun().await? {
            time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    async fn write(&self) -> Result<(), IoError> {
        let (failures, (failed, sound)): (_, (Vec<_>, Vec<_>)) = {
            let plan = self.plan();
            (self.failures.load(SeqCst), plan.drives.iter().cloned().partition(|drive| drive.is_failed()))
        };
        let page = encode(failed.iter().map(|drive| drive.uuid));
        for offset in FAILED_DEVICES_OFFSETS {
            let parts = [(offset, &page[..])];
            let writes = sound.iter().map(|drive| self.write_head(drive, Fence::PartOfLease, &parts));
            join_all(writes).await.into_iter().collect::<Result<(), _>>()?;
        }
        self.recorded.store(failures, SeqCst);
        Ok(())
    }

    pub(super) fn begin_patrol(&self, timeouts: DeviceTimeouts) {
        let mut plan = self.plan();
        plan.timeouts = Some(timeouts);
        plan.drives.iter().for_each(|drive| drive.condition.begin_patrol(timeouts));
    }

    /// From now on, nothing waits for a drive that errs.
    pub fn end_patrol(&self) {
        let mut plan = self.plan();
        plan.timeouts = None;
        plan.drives.iter().for_each(|drive| drive.condition.end_patrol());
        self.set_waiting_since(None);
    }

    pub(super) fn is_patrolled(&self) -> bool {
        self.plan().timeouts.is_some()
    }

    pub(super) fn patience(&self) -> Duration {
        Duration::from_nanos(self.patience.load(SeqCst))
    }

    /// Sets how long an outage is waited out.
    pub fn set_patience(&self, patience: Duration) {
        self.patience.store(patience.as_nanos() as u64, SeqCst);
    }

    pub(super) fn set_waiting_since(&self, since: Option<Instant>) {
        self.waiting_since.store(since.map_or(NEVER, |since| since.0), SeqCst);
    }

    /// For how long the pool has lacked its lease, or devices that it needs.
    pub fn outage(&self) -> Option<Duration> {
        let since = self.waiting_since.load(SeqCst);
        (since != NEVER).then(|| time::now() - Instant(since))
    }

    /// Counts a block that a drive returned wrong, and logs ever fewer of them.
    pub fn note_damage(&self, drive: &Drive) {
        self.checksum_errors.fetch_add(1, SeqCst);
        let (errors, pool, name) =
            (drive.condition.checksum_errors.fetch_add(1, SeqCst) + 1, &self.pool, drive.name());
        if errors.is_power_of_two() {
            tracing::warn!(
                event = "data.damaged",
                pool,
                "a block on {name} failed its checksum; that makes {errors}"
            );
        }
    }

    /// Fails a drive that has too many, unless what it can still read may be needed to repair others.
    pub(super) fn note_bad_sector(&self, drive: &Arc<Drive>) {
        let is_dying = drive.condition.unreadable_pages.fetch_add(1, SeqCst) >= UNREADABLE_PAGES_MAX;
        let has_sound_ones =
            |set: &Set| set.count_missing(|drive| drive.condition.has_had_damage()) <= set.tolerance;
        let may_go = is_dying && self.plan().sets_of(drive).all(has_sound_ones);
        if may_go {
            self.fail_all(std::slice::from_ref(drive), "too many of its blocks are unreadable");
        }
    }

    pub fn note_repairs(&self, blocks: u64) {
        self.repairs.fetch_add(blocks, SeqCst);
    }

    pub fn checksum_errors(&self) -> u64 {
        self.checksum_errors.load(SeqCst)
    }

    pub fn repairs(&self) -> u64 {
        self.repairs.load(SeqCst)
    }
}
