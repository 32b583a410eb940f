//! Failed devices and spares in a catalog.

use uuid::Uuid;

use crate::{Catalog, GroupId, GroupRecord, Member, Spare};

impl Catalog {
    /// Drops the failed devices that hold nothing, and what was to be made of them.
    pub fn drop_failed_extras(&mut self) {
        self.spares.retain(|spare| !spare.member.failed);
        for group in self.hdd.iter_mut().chain(&mut self.cache) {
            group
                .members
                .iter_mut()
                .for_each(|member| _ = member.successor.take_if(|replacement| replacement.failed));
            group.sweep = group.sweep.filter(|scan| scan.scrubs || group.is_rebuilding());
        }
        if self.next_cache().is_some_and(GroupRecord::is_degraded) {
            self.cache_change = None;
        }
    }

    /// The group and member slot of the first member that is `wanted` and that a spare fits, with the smallest such spare.
    pub fn assignment(&self, is_wanted: impl Fn(&Member) -> bool) -> Option<(GroupId, usize, usize)> {
        let is_lasting = |(id, group): &(GroupId, &GroupRecord)| {
            *id != GroupId::Cache || (self.cache_change.is_none() && !group.is_lost())
        };
        self.groups().filter(is_lasting).find_map(|(id, group)| {
            let member_slot =
                group.members.iter().position(|member| is_wanted(member) && member.successor.is_none())?;
            let fits = |(_, spare): &(_, &Spare)| {
                let is_its_kind = if id == GroupId::Cache {
                    spare.for_cache
                } else {
                    !spare.for_cache && spare.tier == group.tier
                };
                is_its_kind && spare.member_bytes >= group.bytes_of_member(member_slot)
            };
            let (spare, _) =
                self.spares.iter().enumerate().filter(fits).min_by_key(|(_, spare)| spare.member_bytes)?;
            Some((id, member_slot, spare))
        })
    }

    /// Has a spare begin to take the place of a member that is `wanted`, and says whether there was one.
    pub fn assign_spare(&mut self, is_wanted: impl Fn(&Member) -> bool) -> bool {
        let Some((id, member_slot, spare)) = self.assignment(is_wanted) else { return false };
        let spare = self.spares.remove(spare);
        self.group_mut(id).expect("it was just found").begin_rebuild(member_slot, spare.member);
        true
    }

    pub fn plan_jobs(&mut self, now: u64) {
        while self.assign_spare(|member| member.failed) {}
        self.scrubs = self.scrubs.as_of(now);
        if self.is_scrub_due(now) {
            self.begin_scrub(now);
        }
    }

    pub fn member(&self, uuid: Uuid) -> Option<&Member> {
        self.members().find(|member| member.uuid == uuid)
    }
}
