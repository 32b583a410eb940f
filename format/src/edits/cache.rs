//! Which parts a catalog's cache has, and which of them take writes.

use tierline_policies::settings::CacheSettings;

use crate::cache_parts::{CachePart, PARTS_MAX};
use crate::{CacheChange, Catalog, GroupId, GroupRecord, Scan, Tuning};

type Parts = Vec<(CachePart, GroupRecord)>;

/// The set of those that are `wanted`.
fn set_of(parts: &Parts, is_wanted: impl Fn(&CachePart, &GroupRecord) -> bool) -> u16 {
    parts.iter().filter(|(part, group)| is_wanted(part, group)).fold(0, |set, (part, _)| set | part.bit())
}

impl Catalog {
    pub fn cache_parts(&self) -> Parts {
        self.cache.as_ref().map(|cache| cache.split(&self.geometry)).unwrap_or_default()
    }

    /// The same with a cache of these parts. A scan of it starts over, as it counts through the slots of all.
    pub fn with_cache_parts(&self, parts: Parts) -> Self {
        let (geometry, cache) = self.geometry.with_parts(parts);
        let scan = self.cache.as_ref().and_then(|old| old.sweep).map(|scan| Scan { next: 0, ..scan });
        let cache = cache.map(|cache| GroupRecord {
            sweep: scan.filter(|it| it.scrubs || cache.is_rebuilding()),
            ..cache
        });
        Self { geometry, cache, ..self.clone() }
    }

    /// Makes each of some groups a part, beside the parts that are `kept`. Returns `None` if they would be too many, or too small.
    /// `tuning` limits the slots of the new ones together.
    pub fn plan_cache_parts(&self, mut kept: Parts, new: Vec<GroupRecord>, tuning: Tuning) -> Option<Parts> {
        // A number that is given up in a change is not used again in the same one.
        let in_use = if kept.is_empty() { 0 } else { set_of(&self.cache_parts(), |_, _| true) };
        let mut numbers = (0..PARTS_MAX as u8).filter(|number| in_use >> number & 1 == 0);
        let slots_max = tuning.slots_max.map(|slots| slots / new.len().max(1) as u32);
        for group in new {
            let part = self.geometry.plan_part(numbers.next()?, &group, Tuning { slots_max, ..tuning });
            (part.slots > 0).then(|| kept.push((part, group)))?;
        }
        Some(self.trusting(kept))
    }

    fn trusting(&self, mut parts: Parts) -> Parts {
        parts.iter_mut().for_each(|(part, group)| part.write_cache = self.trusts(Some(group)));
        parts
    }

    pub fn without_cache(&self) -> Self {
        let cache_change = self.cache_change.clone().filter(|change| change.cache.is_some());
        Self { cache_change, ..self.with_cache_parts(Vec::new()) }
    }

    /// Whether it has lost any part.
    pub fn has_lost_its_cache(&self) -> bool {
        self.cache.as_ref().is_some_and(GroupRecord::is_lost)
    }

    pub fn without_lost_cache(&self) -> Self {
        let left = Vec::from_iter(self.cache_parts().into_iter().filter(|(_, group)| !group.is_lost()));
        match (self.has_lost_its_cache(), left.is_empty()) {
            (false, _) => self.clone(),
            (true, true) => self.without_cache(),
            (true, false) => self.with_cache_parts(left),
        }
    }

    /// Whether a part of the cache has lost its redundancy, or has it again. The journal may then have to move.
    pub fn is_journal_misplaced(&self) -> bool {
        // It is asked several times a second, so it makes no list of the parts.
        let Some(cache) = self.cache.as_ref().filter(|_| self.cache_change.is_none()) else { return false };
        let (mut members, whole) = (&cache.members[..], (cache.members.len(), self.geometry.write_cache));
        let parts = cache.parts.iter().map(|part| (part.width, part.write_cache));
        parts.chain(cache.parts.is_empty().then_some(whole)).any(|(width, write_cache)| {
            write_cache != self.trusts_members(cache.raid, members.split_off(..width).unwrap_or_default())
        })
    }

    /// The catalog in which that has been dealt with.
    pub fn with_journal_placed(&self) -> Self {
        Self { cache: None, ..self.clone() }
            .with_cache_parts(self.trusting(self.cache_parts()))
            .with_scan_of(self)
    }

    fn with_scan_of(mut self, other: &Self) -> Self {
        self.cache.iter_mut().zip(&other.cache).for_each(|(cache, other)| cache.sweep = other.sweep);
        self
    }

    pub fn with_next_cache(&self, CacheChange { cache, geometry }: CacheChange) -> Self {
        let parts = cache.map(|cache| cache.split(&geometry)).unwrap_or_default();
        Self { cache_change: None, ..self.with_cache_parts(parts) }
    }

    /// The set of the parts that may have dirty blocks.
    pub fn writing_parts(&self) -> u16 {
        set_of(&self.cache_parts(), |part, _| part.write_cache)
    }

    /// The set of the parts that a change of cache leaves as they are.
    pub fn staying_parts(&self) -> u16 {
        let Some(change) = &self.cache_change else { return u16::MAX };
        let next = change.cache.as_ref().map(|cache| cache.split(&change.geometry)).unwrap_or_default();
        let identity = |part: &CachePart, group: &GroupRecord| {
            let members = Vec::from_iter(group.members.iter().map(|member| member.uuid));
            (CachePart { write_cache: false, ..*part }, group.raid, members)
        };
        let old = self.cache_parts();
        let staying =
            set_of(&old, |part, group| next.iter().any(|it| identity(&it.0, &it.1) == identity(part, group)));
        // A part that joins is formatted while the old ones serve, so it can share nothing with them.
        let is_in_use = |uuid| old.iter().flat_map(|(_, group)| group.devices()).any(|it| it.uuid == uuid);
        let overlaps = |part: &CachePart, group: &GroupRecord| {
            set_of(&old, |_, _| true) & part.bit() != 0 || group.members.iter().any(|it| is_in_use(it.uuid))
        };
        if set_of(&next, overlaps) == staying { staying } else { 0 }
    }

    fn open_parts(&self) -> u16 {
        set_of(&self.cache_parts(), |part, group| part.write_cache && self.trusts(Some(group)))
            & self.staying_parts()
    }

    /// Whether any part takes dirty blocks now.
    pub fn caches_writes(&self) -> bool {
        self.open_parts() != 0
    }

    /// The set of the parts that take no new blocks, and give their dirty ones to the HDDs. If none takes writes, it is only those
    /// that a dirty block must never get to.
    pub fn closed_parts(&self) -> u16 {
        [self.open_parts(), self.writing_parts()].into_iter().find(|set| *set != 0).map_or(0, |set| !set)
    }

    /// Without a part that takes writes, the dirty share is 0.
    pub fn settings_in_force(&self) -> CacheSettings {
        let percent = if self.caches_writes() { self.cache_settings.dirty_share_percent } else { 0 };
        CacheSettings { dirty_share_percent: percent, ..self.cache_settings }
    }

    /// How many more of a group's members may fail. Of a cache that holds writes, only the parts count that do.
    pub fn tolerance_left(&self, id: GroupId, group: &GroupRecord) -> usize {
        let parts =
            self.cache_parts().into_iter().filter(|(part, _)| id == GroupId::Cache && part.write_cache);
        parts.map(|(_, group)| group.tolerance_left()).min().unwrap_or(group.tolerance_left())
    }
}
