//! Which of a pool's drives have failed, and which still may.
//!
//! A failed drive misses writes. So before a flush succeeds without it, the others durably name it, and it is
//! never trusted again. Any reactor does that itself, as management may be waiting for that very flush.

use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use futures::future::join_all;
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::time;

use super::Drive;
use super::head;
use crate::format::roster::{ROSTER_OFFSETS, encode};
use crate::lease::Lease;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const PATROL_INTERVAL: Duration = Duration::from_secs(5);

/// Drives of which the pool can do without `tolerance`.
#[derive(Clone)]
pub struct Set {
    pub drives: Vec<Arc<Drive>>,
    pub tolerance: usize,
}

impl Set {
    pub fn failures(&self) -> usize {
        self.drives.iter().filter(|drive| drive.is_failed()).count()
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
}

pub struct Roster {
    pub pool: String,
    pub lease: Arc<Lease>,
    /// Reactors take it when a device errs, and for each patrol, but never for I/O that succeeds.
    plan: Mutex<Plan>,
    failures: AtomicU64,
    recorded: AtomicU64,
    is_recording: AtomicBool,
    checksum_errors: AtomicU64,
    repairs: AtomicU64,
}

impl Roster {
    pub fn new(pool: &str, lease: Arc<Lease>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.into(),
            lease,
            plan: Mutex::default(),
            failures: 0.into(),
            recorded: 0.into(),
            is_recording: false.into(),
            checksum_errors: 0.into(),
            repairs: 0.into(),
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
        for drive in &drives {
            drive.is_dispensable.store(sets.iter().all(|set| set.tolerance > 0 || !set.has(drive)), SeqCst);
        }
        *plan = Plan { drives, sets };
        true
    }

    /// Stops using a drive, unless the pool cannot do without it. Says whether it is out of use.
    pub fn fail(&self, drive: &Drive, reason: impl Display) -> bool {
        let plan = self.plan();
        if drive.is_failed() {
            return true;
        }
        if plan.sets.iter().any(|set| set.has(drive) && set.failures() >= set.tolerance) {
            return false;
        }
        // Whoever sees the drive as failed must also see that there is something to record.
        self.failures.fetch_add(1, SeqCst);
        drive.failed.store(true, SeqCst);
        // Another reactor must not wait while the line is logged.
        drop(plan);
        self.announce(drive.name(), reason);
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

    async fn write(&self) -> Result<(), IoError> {
        let (failures, (failed, sound)): (_, (Vec<_>, Vec<_>)) = {
            let plan = self.plan();
            (self.failures.load(SeqCst), plan.drives.iter().cloned().partition(|drive| drive.is_failed()))
        };
        let page = &encode(failed.iter().map(|drive| drive.uuid));
        for offset in ROSTER_OFFSETS {
            self.lease.hold_in_part().await?;
            let writes = sound.iter().filter(|drive| !drive.is_failed()).map(async |drive| {
                head::write(&**drive, &[(offset, page)])
                    .await
                    .err()
                    .is_none_or(|error| self.fail(drive, error))
            });
            if join_all(writes).await.contains(&false) {
                return Err(IoError::IO);
            }
        }
        self.recorded.store(failures, SeqCst);
        Ok(())
    }

    /// Reads the label of each drive that may fail, now and then, until the pool is closed. That finds those that
    /// have died while idle, or have been wiped.
    pub async fn patrol(roster: Weak<Self>) {
        loop {
            time::sleep(PATROL_INTERVAL).await;
            let Some(roster) = roster.upgrade().filter(|roster| !roster.lease.is_lost()) else { return };
            let is_watched = |drive: &&Arc<Drive>| drive.is_dispensable.load(SeqCst) && !drive.is_failed();
            let drives: Vec<_> = roster.plan().drives.iter().filter(is_watched).cloned().collect();
            join_all(drives.iter().map(|drive| roster.inspect(drive))).await;
        }
    }

    async fn inspect(&self, drive: &Drive) {
        let fault = match head::label_of(drive).await {
            Ok(Some(label)) if label.device == drive.uuid => return,
            Ok(_) => "its label is gone".into(),
            Err(error) => error.to_string(),
        };
        if !self.lease.is_lost() && self.plan().drives.iter().any(|ours| ours.uuid == drive.uuid) {
            self.fail(drive, fault);
        }
    }

    /// Counts a block that a drive returned wrong, and logs ever fewer of them.
    pub fn note_damage(&self, drive: &Drive) {
        self.checksum_errors.fetch_add(1, SeqCst);
        let (errors, pool, name) = (drive.checksum_errors.fetch_add(1, SeqCst) + 1, &self.pool, drive.name());
        if errors.is_power_of_two() {
            tracing::warn!(
                event = "data.damaged",
                pool,
                "a block on {name} failed its checksum; that makes {errors}"
            );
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
