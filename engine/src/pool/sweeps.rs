//! Rebuilds and scrubs: starting the lanes' sweeps, saving how far they are, and finishing them.

use std::time::Duration;

use bytesize::ByteSize;
use tierline_reactor::device::IoError;
use tierline_reactor::time::{self, Instant};

use super::{Phase, Pool, Progress};
use crate::Error;
use crate::format::{Catalog, GroupId, GroupRecord, Member, Scrubs, Sweep};
use crate::lane::SweepStatus;

/// Progress is saved this often, and at each sixteenth.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
const DAY_SECONDS: u64 = 24 * 3600;

/// A sweep that the lanes have been told to make.
pub(super) struct Running {
    pub progress: Option<Progress>,
    pub error: Option<IoError>,
    saved: (Instant, u64),
    /// The blocks repaired and unrepairable that the catalog counts already.
    counted: (u64, u64),
}

impl Scrubs {
    /// Starts the count if it has not begun, and takes back times that a wrong clock has put in the future.
    pub(super) fn as_of(self, now: u64) -> Self {
        let possible = |time: u64| if time > now.saturating_add(DAY_SECONDS) { now } else { time };
        let counted_from = Some(self.counted_from.map_or(now, possible));
        Self { counted_from, last_finished: self.last_finished.map(possible), ..self }
    }
}

impl Catalog {
    pub fn is_scrubbing(&self) -> bool {
        self.groups().any(|(_, group)| group.sweep.is_some_and(|sweep| sweep.scrubs))
    }

    pub(super) fn is_scrub_due(&self, now: u64) -> bool {
        let interval = u64::from(self.scrubs.interval_days) * DAY_SECONDS;
        let is_time = self.scrubs.counted_from.is_some_and(|from| now >= from.saturating_add(interval));
        interval > 0 && is_time && self.groups().all(|(_, group)| group.sweep.is_none())
    }

    pub(super) fn begin_scrub(&mut self, now: u64) {
        (self.scrubs.counted_from, self.scrubs.repaired, self.scrubs.unrepairable) = (Some(now), 0, 0);
        for group in self.hdd.iter_mut().chain(&mut self.cache) {
            group.sweep = Some(Sweep { scrubs: true, next: 0 });
        }
    }
}

impl Pool {
    /// Fails where [`Self::scrub`] would be refused.
    pub fn check_scrub(&self) -> Result<(), Error> {
        let name = &self.catalog.name;
        if self.catalog.is_scrubbing() {
            return Err(Error::Conflict(format!("the pool {name} is being scrubbed already")));
        } else if self.catalog.groups().any(|(_, group)| group.is_rebuilding()) {
            return Err(Error::Conflict(format!("the pool {name} is being rebuilt; scrub it after that")));
        }
        Ok(())
    }

    /// Begins to verify every block and its redundancy, which [`Self::tend`] follows. `now` is in seconds since 1970.
    pub async fn scrub(&mut self, now: u64) -> Result<(), Error> {
        self.check_scrub()?;
        self.change(|catalog| catalog.begin_scrub(now)).await?;
        let pool = &self.catalog.name;
        tracing::info!(event = "scrub.started", pool, "began to scrub the pool {pool}");
        self.start_sweeps().await
    }

    pub fn check_scrub_cancellation(&self) -> Result<(), Error> {
        if !self.catalog.is_scrubbing() {
            return Err(Error::NotFound(format!("the pool {} is not being scrubbed", self.catalog.name)));
        }
        Ok(())
    }

    pub async fn cancel_scrub(&mut self) -> Result<(), Error> {
        self.check_scrub_cancellation()?;
        let mut catalog = self.catalog.clone();
        for group in catalog.hdd.iter_mut().chain(&mut catalog.cache) {
            group.sweep =
                group.sweep.filter(|_| group.is_rebuilding()).map(|sweep| Sweep { scrubs: false, ..sweep });
        }
        self.rearrange(catalog).await?;
        let pool = &self.catalog.name;
        tracing::info!(event = "scrub.cancelled", pool, "stopped scrubbing the pool {pool}");
        Ok(())
    }

    /// 0 is never.
    pub async fn set_scrub_interval(&mut self, days: u32) -> Result<(), Error> {
        self.change(|catalog| catalog.scrubs.interval_days = days).await
    }

    pub(super) async fn start_sweeps(&mut self) -> Result<(), Error> {
        let wanted: Vec<_> =
            self.catalog.groups().filter_map(|(id, group)| Some((id, group.sweep?))).collect();
        for (group, sweep) in wanted {
            if !self.sweeps.contains_key(&group) {
                self.tell_lanes(group, Some(sweep)).await?;
                self.sweeps.insert(
                    group,
                    Running { progress: None, error: None, saved: (time::now(), 0), counted: (0, 0) },
                );
            }
        }
        Ok(())
    }

    /// Ends the sweeps that do not serve the `new` catalog as they are.
    pub(super) async fn end_outdated_sweeps(&mut self, new: &Catalog) -> Result<(), Error> {
        let purpose = |catalog: &Catalog, id| {
            let (_, group) = catalog.groups().find(|(other, _)| *other == id)?;
            let successors: Vec<_> =
                group.members.iter().filter_map(|member| Some(member.successor.as_ref()?.uuid)).collect();
            Some((group.sweep?.scrubs, successors))
        };
        let outdated: Vec<_> = self
            .sweeps
            .keys()
            .copied()
            .filter(|id| purpose(&self.catalog, *id) != purpose(new, *id))
            .collect();
        for group in outdated {
            self.sweeps.remove(&group);
            self.tell_lanes(group, None).await?;
        }
        Ok(())
    }

    async fn tell_lanes(&self, group: GroupId, sweep: Option<Sweep>) -> Result<(), Error> {
        self.on_lanes(async move |lane| lane.sweep(group, sweep)).await.map(drop)
    }

    /// Notes in `catalog` how far the sweeps are, when that is worth saving, and what those that have finished achieved.
    pub(super) async fn follow_sweeps(&mut self, catalog: &mut Catalog, now: u64) -> Result<(), Error> {
        let (tag, lanes) = (self.tag, self.catalog.epoch.lanes as usize);
        for (&group, running) in &mut self.sweeps {
            let parts = self.node.on_all(async move |engine| engine.lane(tag)?.sweep_status(group)).await?;
            let parts: Vec<_> = parts.into_iter().flatten().collect();
            let Some(status) =
                parts.iter().copied().reduce(SweepStatus::with).filter(|_| parts.len() == lanes)
            else {
                continue;
            };
            let fresh = Progress::new(Phase::Copying, status.done_bytes, status.total_bytes);
            let began = running.progress.filter(|progress| progress.total_bytes > 0).unwrap_or(fresh).began;
            (running.progress, running.error) = (Some(Progress { began, ..fresh }), status.error);

            let is_due = time::now() - running.saved.0 >= SAVE_INTERVAL
                || status.done_bytes > running.saved.1 + status.total_bytes / 16;
            let Some(record) = catalog.group_mut(group).filter(|_| is_due || status.is_finished) else {
                continue;
            };
            let Some(sweep) = record.sweep else { continue };
            record.sweep = Some(Sweep { next: status.next, ..sweep }).filter(|_| !status.is_finished);
            if status.is_finished {
                promote_successors(record);
            }
            running.saved = (time::now(), status.done_bytes);
            let counted = std::mem::replace(&mut running.counted, (status.repaired, status.unrepairable));
            if sweep.scrubs {
                catalog.scrubs.repaired += status.repaired - counted.0;
                catalog.scrubs.unrepairable += status.unrepairable - counted.1;
            }
        }
        if self.catalog.is_scrubbing() && !catalog.is_scrubbing() {
            catalog.scrubs.last_finished = Some(now);
            catalog.scrubs.repaired += self.scrub_heads().await?;
        }
        Ok(())
    }
}

fn promote_successors(group: &mut GroupRecord) {
    for member in &mut group.members {
        if let Some(successor) = member.successor.take() {
            *member = *successor;
        }
    }
}

/// Tells the event log what has become of the pool's rebuilds and scrubs.
pub(super) fn announce(old: &Catalog, new: &Catalog) {
    let pool = &new.name;
    let seats =
        old.groups().zip(new.groups()).flat_map(|((_, old), (_, new))| old.members.iter().zip(&new.members));
    for (before, after) in seats {
        let successor = |member: &Member| member.successor.as_ref().map(|successor| successor.uuid);
        if before.uuid != after.uuid {
            tracing::info!(
                event = "rebuild.finished",
                pool,
                "{} has taken the place of {} in the pool {pool}",
                after.name,
                before.name
            );
        } else if let Some(new) = after.successor.as_ref().filter(|_| successor(before) != successor(after)) {
            tracing::info!(
                event = "rebuild.started",
                pool,
                "began to rebuild {} of the pool {pool} onto {}",
                after.name,
                new.name
            );
        }
    }
    let has_finished = old.scrubs.last_finished != new.scrubs.last_finished
        || new.scrubs.last_finished >= new.scrubs.counted_from;
    if old.is_scrubbing() && !new.is_scrubbing() && has_finished {
        let [repaired, lost] = [new.scrubs.repaired, new.scrubs.unrepairable]
            .map(|blocks| ByteSize(blocks * crate::BLOCK_BYTES as u64));
        if lost.0 == 0 {
            tracing::info!(
                event = "scrub.finished",
                pool,
                "scrubbed the pool {pool}, and repaired {repaired}"
            );
        } else {
            tracing::error!(
                event = "scrub.finished",
                pool,
                "scrubbed the pool {pool}: repaired {repaired}, and {lost} is beyond repair"
            );
        }
    }
}
