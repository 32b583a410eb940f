//! What a pool does without being asked, above all about its failed devices.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tierline_reactor::time;
use uuid::Uuid;

use super::{Pool, sweeps};
use crate::Error;
use crate::format::{Catalog, Geometry, GroupId, GroupRecord, Member, Spare, Tuning};

/// While hosts write, the superblocks are written this often. A copy of a device that is older is known as stale.
const SUPERBLOCK_INTERVAL: Duration = Duration::from_secs(60);

impl Catalog {
    /// Drops the failed devices that hold nothing, and what was to be made of them.
    pub(super) fn drop_failed_extras(&mut self) {
        self.spares.retain(|spare| !spare.member.failed);
        for group in self.hdd.iter_mut().chain(&mut self.cache) {
            group
                .members
                .iter_mut()
                .for_each(|member| _ = member.successor.take_if(|successor| successor.failed));
            group.sweep = group.sweep.filter(|sweep| sweep.scrubs || group.is_rebuilding());
        }
        if self.next_cache().is_some_and(GroupRecord::is_degraded) {
            self.cache_change = None;
        }
    }

    pub(super) fn without_cache(&self) -> Self {
        let cache_change = self.cache_change.clone().filter(|change| change.cache.is_some());
        Self {
            cache: None,
            geometry: self.geometry.with_cache(None, Tuning::default()),
            cache_change,
            ..self.clone()
        }
    }

    pub(super) fn has_lost_its_cache(&self) -> bool {
        self.cache.as_ref().is_some_and(GroupRecord::is_lost)
    }

    /// The group and seat of the first member that is `wanted` and that a spare fits, with the smallest such spare.
    fn assignment(&self, is_wanted: impl Fn(&Member) -> bool) -> Option<(GroupId, usize, usize)> {
        let is_lasting = |(id, group): &(GroupId, &GroupRecord)| {
            *id != GroupId::Cache || (self.cache_change.is_none() && !group.is_lost())
        };
        self.groups().filter(is_lasting).find_map(|(id, group)| {
            let seat =
                group.members.iter().position(|member| is_wanted(member) && member.successor.is_none())?;
            let fits = |(_, spare): &(_, &Spare)| {
                let is_its_kind = if id == GroupId::Cache {
                    spare.for_cache
                } else {
                    !spare.for_cache && spare.tier == group.tier
                };
                is_its_kind && spare.member_bytes >= group.member_bytes
            };
            let (spare, _) =
                self.spares.iter().enumerate().filter(fits).min_by_key(|(_, spare)| spare.member_bytes)?;
            Some((id, seat, spare))
        })
    }

    /// Has a spare begin to take the place of a member that is `wanted`, and says whether there was one.
    fn assign_spare(&mut self, is_wanted: impl Fn(&Member) -> bool) -> bool {
        let Some((id, seat, spare)) = self.assignment(is_wanted) else { return false };
        let spare = self.spares.remove(spare);
        self.group_mut(id).expect("it was just found").begin_rebuild(seat, spare.member);
        true
    }

    fn plan_jobs(&mut self, now: u64) {
        while self.assign_spare(|member| member.failed) {}
        self.scrubs = self.scrubs.as_of(now);
        if self.is_scrub_due(now) {
            self.begin_scrub(now);
        }
    }

    /// Whether the journal has to move, because the cache has lost its redundancy or has it again.
    fn is_journal_misplaced(&self) -> bool {
        self.cache_change.is_none() && self.geometry.write_cache != self.trusts(self.cache.as_ref())
    }
}

impl Pool {
    /// Whether [`Self::tend`] has anything to do.
    pub fn needs_tending(&self, now: u64) -> bool {
        let catalog = &self.catalog;
        self.heads.drives().any(|drive| drive.has_device() && drive.is_failed())
            || catalog.groups().any(|(_, group)| group.sweep.is_some())
            || catalog.is_journal_misplaced()
            || catalog.has_lost_its_cache()
            || catalog.assignment(|member| member.failed).is_some()
            || catalog.scrubs.as_of(now) != catalog.scrubs
            || self.losses.has_news()
            || self.are_superblocks_due()
            || catalog.is_scrub_due(now)
            || self.is_merging
            || self.tiers_need_tending(now)
    }

    /// Does a short step of the pool's upkeep. `now` is in seconds since 1970. After an error it may be called again.
    pub async fn tend(&mut self, now: u64) -> Result<(), Error> {
        let has_new_losses = self.losses.has_news() && self.note_losses().await?;
        let mut catalog = self.catalog.clone();
        self.heads.mark_failed(&mut catalog);
        catalog.drop_failed_extras();
        self.follow_sweeps(&mut catalog, now).await?;
        catalog.plan_jobs(now);
        let (pool, begins_scrub) =
            (self.catalog.name.clone(), catalog.is_scrubbing() && !self.catalog.is_scrubbing());
        if catalog != self.catalog || self.heads.drives().any(|drive| drive.has_device() && drive.is_failed())
        {
            self.rearrange(catalog).await?;
        } else if has_new_losses || self.are_superblocks_due() {
            self.store(catalog).await?;
        }
        if begins_scrub {
            tracing::info!(event = "scrub.started", pool, "began the regular scrub of the pool {pool}");
        }
        self.tend_cache().await?;
        self.start_sweeps().await?;
        self.finish_merges().await?;
        self.tend_tiers(now).await
    }

    fn are_superblocks_due(&self) -> bool {
        self.heads.roster.is_ahead_of_superblocks.load(SeqCst)
            && time::now() - self.stored_at >= SUPERBLOCK_INTERVAL
    }

    /// Begins to copy a member that still works to a spare. Returns false if none fits, or it is being replaced already.
    pub async fn evacuate(&mut self, device: Uuid) -> Result<bool, Error> {
        let mut catalog = self.catalog.clone();
        if !catalog.assign_spare(|member| member.uuid == device) {
            return Ok(false);
        }
        self.rearrange(catalog).await?;
        self.start_sweeps().await.map(|()| true)
    }

    pub(super) fn announce_lost_cache(&self) {
        let pool = &self.catalog.name;
        tracing::warn!(event = "cache.lost", pool, "the pool {pool} has lost its read cache, and no data");
    }

    async fn tend_cache(&mut self) -> Result<(), Error> {
        let (pool, Geometry { write_cache, .. }) = (self.catalog.name.clone(), self.catalog.geometry);
        if self.catalog.has_lost_its_cache() {
            self.switch(self.catalog.without_cache()).await?;
            self.announce_lost_cache();
        } else if self.catalog.is_journal_misplaced() && self.check_sound().await? == 0 {
            let geometry = Geometry { write_cache: !write_cache, ..self.catalog.geometry };
            self.switch(Catalog { geometry, ..self.catalog.clone() }).await?;
            match (write_cache, self.catalog.geometry.write_cache) {
                (true, false) => tracing::warn!(
                    event = "cache.drained",
                    pool,
                    "the degraded cache of the pool {pool} now only serves reads"
                ),
                (false, true) => tracing::info!(
                    event = "cache.restored",
                    pool,
                    "the cache of the pool {pool} takes writes again"
                ),
                _ => {}
            }
        }
        Ok(())
    }

    /// Stores a catalog that has the same groups with other devices, and has the lanes use those.
    pub(super) async fn rearrange(&mut self, new: Catalog) -> Result<(), Error> {
        let old = self.catalog.clone();
        self.end_outdated_sweeps(&new).await?;
        if let Err(error) = self.replace_catalog(new, &[]).await {
            let leaving = self.heads.dismiss(&self.catalog);
            self.erase_leavers(leaving).await;
            return Err(error);
        }
        sweeps::announce(&old, &self.catalog);
        let leaving = self.heads.dismiss(&self.catalog);
        let same_devices = |a: &Catalog, b: &Catalog| a.groups().map(seats).eq(b.groups().map(seats));
        if self.heads.release_failed(&self.catalog) || !same_devices(&old, &self.catalog) {
            let (tag, seating) = (self.tag, self.heads.seating(&self.catalog));
            let beating = self.beat_on(self.heads.sets(self.catalog.vital_groups())).await;
            self.node.on_all(async move |engine| engine.reseat(tag, &seating).await).await.and(beating)?;
        }
        self.heads.arrange_for([&self.catalog])?;
        if old.settings_in_force() != self.catalog.settings_in_force() {
            self.apply_cache_settings().await?;
        }
        self.erase_leavers(leaving).await;
        Ok(())
    }
}

fn seats((_, group): (GroupId, &GroupRecord)) -> &[Member] {
    &group.members
}
