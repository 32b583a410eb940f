//! Deciding whose fault trouble is.
//!
//! A drive is failed only for trouble of its own: the pool can do without all the drives that are in trouble, and enough
//! of the others have been seen to work since. Anything else is an **outage**, with a cause such as a cable, a controller
//! or a full filesystem. An outage fails no drive. Requests wait for its end, and fail once it has lasted too long.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tierline_reactor::device::Device;
use tierline_reactor::time::{self, Instant};
use uuid::Uuid;

use super::condition::Trouble;
use super::probe::Probe;
use super::{Drive, Membership};
use crate::raid::timeouts::DeviceTimeouts;

/// Between the probes that find drives that have died while idle, or have been wiped.
const IDLE_PROBE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Watch {
    probe: Rc<Probe>,
    troubled_since: Option<Instant>,
    /// Since when the trouble has been known to be its own, and to have lasted too long.
    blamed_since: Option<Instant>,
    has_lost_label: bool,
}

pub struct Patrol {
    timeouts: DeviceTimeouts,
    /// Set once the node is stopping, when nothing is worth waiting for.
    is_stopping: Arc<AtomicBool>,
    watches: BTreeMap<Uuid, Watch>,
    probed_at: Instant,
    outage_since: Option<Instant>,
    last_outage: Option<Instant>,
    /// Since when there has been an outage, or no lease.
    waiting_since: Option<Instant>,
}

impl Patrol {
    /// It goes on until the pool is closed or lost.
    pub fn start(membership: &Arc<Membership>, timeouts: DeviceTimeouts, is_stopping: Arc<AtomicBool>) {
        membership.begin_patrol(timeouts);
        let (watches, outage_since, last_outage, waiting_since) = Default::default();
        let patrol = Self {
            timeouts,
            is_stopping,
            watches,
            probed_at: time::now(),
            outage_since,
            last_outage,
            waiting_since,
        };
        tierline_reactor::spawn(patrol.run(Arc::downgrade(membership)));
    }

    async fn run(mut self, membership: Weak<Membership>) {
        loop {
            time::sleep(self.timeouts.retry_interval()).await;
            let Some(membership) = membership.upgrade().filter(|membership| membership.is_patrolled()) else {
                return;
            };
            if membership.lease.is_lost() {
                return membership.end_patrol();
            }
            let is_calm = !membership.has_trouble() && membership.lease.is_valid();
            let is_probe_due = !is_calm || time::now() - self.probed_at >= IDLE_PROBE_INTERVAL;
            if is_probe_due || self.has_open_questions() {
                self.look(&membership, is_probe_due, is_calm);
            }
        }
    }

    fn has_open_questions(&self) -> bool {
        let is_open = |watch: &Watch| {
            watch.troubled_since.is_some()
                || watch.probe.pending_since.get().is_some()
                || watch.probe.lacks_label.get() != watch.has_lost_label
        };
        self.waiting_since.is_some() || self.watches.values().any(is_open)
    }

    fn look(&mut self, membership: &Membership, is_probe_due: bool, is_calm: bool) {
        let (now, timeouts) = (time::now(), self.timeouts);
        let drives: Vec<_> = membership.drives().into_iter().filter(|drive| !drive.is_failed()).collect();
        self.watches.retain(|uuid, _| drives.iter().any(|drive| drive.uuid == *uuid));
        let mut troubled = Vec::new();
        for drive in &drives {
            let watch = self.watches.entry(drive.uuid).or_default();
            match watch.probe.pending_since.get() {
                Some(since) if now - since >= timeouts.suspect_silence() => {
                    drive.condition.report_silence(3 * timeouts.retry_interval())
                }
                None if is_probe_due => {
                    watch.probe.send(drive.clone(), !is_calm && membership.lease.is_valid(), timeouts)
                }
                _ => {}
            }
            watch.follow_label(membership, drive);
            let trouble = drive.condition.trouble();
            watch.troubled_since = trouble.map(|_| watch.troubled_since.unwrap_or(now));
            troubled.extend(trouble.map(|trouble| (&**drive, trouble)));
        }
        if is_probe_due {
            self.probed_at = now;
        }

        let is_outage = troubled.iter().any(|(_, trouble)| *trouble == Trouble::NoSpace)
            || !membership.can_do_without(|drive| troubled.iter().any(|(other, _)| other.uuid == drive.uuid));
        self.follow_outage(membership, is_outage, &troubled);
        // After an outage the drives come back one by one.
        let is_settled = self.last_outage.is_none_or(|last| now - last >= timeouts.silence);
        for drive in &drives {
            let trouble =
                troubled.iter().find(|(other, _)| other.uuid == drive.uuid).map(|(_, trouble)| *trouble);
            let blame =
                trouble.filter(|it| is_settled && self.is_to_blame(membership, drive, *it, troubled.len()));
            let watch = self.watches.entry(drive.uuid).or_default();
            watch.blamed_since = blame.map(|_| watch.blamed_since.unwrap_or(now));
            // It has to fail once more, or the others may only have passed because a common fault has just ended.
            if let Some((trouble, since)) = blame.zip(watch.blamed_since)
                && drive.condition.is_reported_after(since)
            {
                membership.fail(drive, describe(trouble));
            }
        }
    }

    fn is_to_blame(
        &self,
        membership: &Membership,
        drive: &Drive,
        trouble: Trouble,
        drives_in_trouble: usize,
    ) -> bool {
        let limit = match trouble {
            Trouble::Errors(_) if drives_in_trouble == 1 => self.timeouts.errors,
            Trouble::Silence => self.timeouts.silence - self.timeouts.suspect_silence(),
            // Several at once probably have one cause, which deserves more time.
            _ => self.timeouts.silence.max(self.timeouts.errors),
        };
        let Some(since) =
            self.watches[&drive.uuid].troubled_since.filter(|since| time::now() - *since >= limit)
        else {
            return false;
        };
        let is_in_doubt = |other: &Drive| {
            self.watches.get(&other.uuid).is_none_or(|watch| {
                watch.troubled_since.is_some() || watch.probe.passed_at.get() < Some(since)
            })
        };
        membership.can_do_without(is_in_doubt)
    }

    fn follow_outage(&mut self, membership: &Membership, is_outage: bool, troubled: &[(&Drive, Trouble)]) {
        let (now, pool) = (time::now(), &membership.pool);
        match (self.outage_since, troubled.first()) {
            (None, Some((_, trouble))) if is_outage => {
                let names = Vec::from_iter(troubled.iter().map(|(drive, _)| drive.name())).join(", ");
                let cause = describe(*trouble);
                tracing::error!(event = "pool.waiting", pool, "the pool {pool} waits for {names}: {cause}");
            }
            (Some(since), _) if !is_outage => tracing::info!(
                event = "pool.resumed",
                pool,
                "the pool {pool} has waited {} s for its devices, and goes on",
                (now - since).as_secs()
            ),
            _ => {}
        }
        self.outage_since = is_outage.then(|| self.outage_since.unwrap_or(now));
        self.last_outage = is_outage.then_some(now).or(self.last_outage);
        let is_waiting = is_outage || !membership.lease.is_valid();
        self.waiting_since = is_waiting.then(|| self.waiting_since.unwrap_or(now));
        membership.set_waiting_since(self.waiting_since);

        let patience = if self.is_stopping.load(SeqCst) { Duration::ZERO } else { membership.patience() };
        let has_lasted = |since: Option<Instant>, limit| since.is_some_and(|since| now - since >= limit);
        // Without an outage, the lease is back once the drive that holds it up has been failed.
        let lease_patience = patience + 3 * self.timeouts.silence.max(self.timeouts.errors);
        membership.lease.set_overdue(
            has_lasted(self.outage_since, patience) || has_lasted(self.waiting_since, lease_patience),
        );
    }
}

impl Watch {
    /// A drive that the pool needs stays in use without its label, which is written again when the pool is closed.
    fn follow_label(&mut self, membership: &Membership, drive: &Drive) {
        let is_news = self.probe.lacks_label.get() && !self.has_lost_label;
        self.has_lost_label = self.probe.lacks_label.get();
        if is_news && !membership.fail(drive, "its label is gone") {
            membership.note_damage(drive);
        }
    }
}

fn describe(trouble: Trouble) -> String {
    match trouble {
        Trouble::Silence => "there is no answer".into(),
        Trouble::Errors(error) => format!("requests fail with {error}"),
        Trouble::NoSpace => "there is no space left underneath, as when a filesystem is full".into(),
    }
}
