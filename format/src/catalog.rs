//! The description of a pool that every one of its devices carries.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::settings::CacheSettings;
use tierline_policies::tiering::{Rate, Relocation, Schedule, Tier};
use uuid::Uuid;

use crate::annotations::AnnotationRecord;
use crate::compression::{Compression, VolumeCompression};
use crate::dedup::Dedup;
use crate::failover::Failover;
use crate::keys::WrappedKey;
use crate::protection::Protection;
use crate::store::StoreRecord;
use crate::{
    Export, Geometry, GroupId, GroupRecord, Layer, LayerId, Member, RaidLevel, Snapshot, SnapshotLimit,
    Subscriber, Volume, VolumeId,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    pub name: String,
    pub uuid: Uuid,
    /// Drawn when the pool is created, and part of every table sector, so that one from an earlier life of
    /// a device is never believed.
    pub life: u64,
    /// Of an encrypted pool. It comes early, so that the first page of every superblock overwrites the last one's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<WrappedKey>,
    pub geometry: Geometry,
    /// `None` in a pool of format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<StoreRecord>,
    pub hdd: Vec<GroupRecord>,
    pub cache: Option<GroupRecord>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_change: Option<CacheChange>,
    pub spares: Vec<Spare>,
    pub scrubs: Scrubs,
    pub tiering: Tiering,
    /// How full the pool is when it begins to warn.
    pub space_warning_percent: u8,
    #[serde(flatten)]
    pub cache_settings: CacheSettings,
    pub epoch: Epoch,
    /// Drawn when a pool that uses a node cache is closed, and removed before the pool changes again. A node
    /// cache trusts the blocks that it kept only if it has the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<u64>,
    pub next_volume: VolumeId,
    pub volumes: Vec<Volume>,
    pub snapshots: Vec<Snapshot>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub snapshot_limits: Vec<SnapshotLimit>,
    /// Of the volumes that are compressed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub compressions: Vec<VolumeCompression>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dedup: Option<Dedup>,
    /// In the order of their units' ids.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub annotations: Vec<AnnotationRecord>,
    #[serde(default, skip_serializing_if = "Protection::is_empty")]
    pub protection: Protection,
    /// Of a pool that a pair of nodes serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<Failover>,
    pub next_layer: LayerId,
    /// In the order of their ids.
    pub layers: Vec<Layer>,
    pub exports: Vec<Export>,
}

impl Catalog {
    /// The HDD groups in order, and then the cache.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &GroupRecord)> {
        let hdd = self.hdd.iter().enumerate();
        let hdd = hdd.map(|(index, group)| (GroupId::Hdd(group.number().map_or(index, usize::from)), group));
        hdd.chain(self.cache.iter().map(|cache| (GroupId::Cache, cache)))
    }

    /// The groups without which the pool does not open, the SSDs first. Each part of the cache counts as one.
    pub fn vital_groups(&self) -> impl Iterator<Item = Cow<'_, GroupRecord>> {
        let parts = self.cache_parts().into_iter().filter(|(part, _)| part.write_cache);
        parts.map(|(_, group)| Cow::Owned(group)).chain(self.hdd.iter().map(Cow::Borrowed))
    }

    pub fn group_mut(&mut self, id: GroupId) -> Option<&mut GroupRecord> {
        match id {
            GroupId::Hdd(_) => {
                let index = self.groups().position(|(other, _)| other == id)?;
                self.hdd.get_mut(index)
            }
            GroupId::Cache => self.cache.as_mut(),
        }
    }

    pub fn next_cache(&self) -> Option<&GroupRecord> {
        self.cache_change.as_ref()?.cache.as_ref()
    }

    /// Every device, once.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        let is_new = |member: &&Member| {
            self.cache.iter().flat_map(GroupRecord::devices).all(|old| old.uuid != member.uuid)
        };
        let joining = self.next_cache().into_iter().flat_map(GroupRecord::devices).filter(is_new);
        let spares = self.spares.iter().map(|spare| &spare.member);
        self.groups().flat_map(|(_, group)| group.devices()).chain(joining).chain(spares)
    }

    /// Calls `each` wherever a device is named, with the bytes that it must have after its label area.
    pub fn edit_members(&mut self, mut each: impl FnMut(&mut Member, u64)) {
        let next = self.cache_change.iter_mut().flat_map(|change| &mut change.cache);
        self.hdd
            .iter_mut()
            .chain(&mut self.cache)
            .chain(next)
            .for_each(|group| group.edit_members(&mut each));
        self.spares.iter_mut().for_each(|spare| each(&mut spare.member, spare.member_bytes));
    }

    pub fn is_redundant(&self) -> bool {
        self.hdd.iter().all(|group| group.raid != RaidLevel::None)
    }

    /// Whether a cache may hold the journal and dirty blocks without weakening the pool.
    pub fn trusts(&self, cache: Option<&GroupRecord>) -> bool {
        cache.is_some_and(|cache| self.trusts_members(cache.raid, &cache.members))
    }

    pub(crate) fn trusts_members(&self, raid: RaidLevel, members: &[Member]) -> bool {
        !members.iter().any(|member| member.failed) && (raid != RaidLevel::None || !self.is_redundant())
    }

    pub fn volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.iter().find(|volume| volume.id == id)
    }

    pub fn snapshot(&self, id: VolumeId) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.id == id)
    }

    pub fn snapshots_of(&self, volume: VolumeId) -> impl Iterator<Item = &Snapshot> {
        self.snapshots.iter().filter(move |snapshot| snapshot.volume == volume)
    }

    /// In bytes. 0 is no limit.
    pub fn snapshot_limit(&self, volume: VolumeId) -> u64 {
        self.snapshot_limits.iter().find(|limit| limit.volume == volume).map_or(0, |limit| limit.bytes)
    }

    pub fn compression(&self, volume: VolumeId) -> Compression {
        self.compressions.iter().find(|it| it.volume == volume).map_or(Compression::Off, |it| it.codec)
    }

    /// The remote caches of a volume, each with the volume of its notes.
    pub fn subscribers(&self, volume: VolumeId) -> impl Iterator<Item = (VolumeId, &Subscriber)> {
        let all = self.volumes.iter().filter_map(|notes| Some((notes.id, notes.subscriber.as_ref()?)));
        all.filter(move |(_, subscriber)| subscriber.volume == volume)
    }

    /// A volume, or a snapshot as one.
    pub fn unit(&self, id: VolumeId) -> Option<Volume> {
        let of_snapshot = || self.snapshot(id).and_then(|it| Some(it.as_volume(self.volume(it.volume)?)));
        self.volume(id).cloned().or_else(of_snapshot)
    }

    /// The same by its identity, which it keeps in another pool.
    pub fn unit_with(&self, uuid: Uuid) -> Option<Volume> {
        let of_snapshot = || self.snapshots.iter().find(|it| it.uuid == uuid).map(|it| it.id);
        self.unit(self.volumes.iter().find(|it| it.uuid == uuid).map(|it| it.id).or_else(of_snapshot)?)
    }

    pub fn edit_volumes(&mut self, ids: &[VolumeId], edit: impl FnMut(&mut Volume)) {
        self.volumes.iter_mut().filter(|volume| ids.contains(&volume.id)).for_each(edit);
    }

    pub fn new_volume_id(&mut self) -> VolumeId {
        let next = VolumeId(self.next_volume.0 + 1);
        std::mem::replace(&mut self.next_volume, next)
    }

    pub fn has_tier(&self, tier: Tier) -> bool {
        self.hdd.iter().any(|group| group.tier == tier)
    }

    pub fn export_of(&self, volume: VolumeId) -> Option<&Export> {
        self.exports.iter().find(|export| export.volumes.contains(&Some(volume)))
    }
}

/// What a pool is on its way to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheChange {
    pub cache: Option<GroupRecord>,
    pub geometry: Geometry,
}

/// One opening of the pool. Journal pages are believed only in the epoch that wrote them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u64,
    pub nonce: u64,
    /// How many journals there are. Shard `s` writes to that of lane `s % lanes`.
    pub lanes: u32,
}

/// A device that waits to take a failed one's place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spare {
    #[serde(flatten)]
    pub member: Member,
    /// What it has after its label area.
    pub member_bytes: u64,
    pub for_cache: bool,
    /// Of the groups that it is for, unless that is the cache.
    pub tier: Tier,
}

/// Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Scrubs {
    /// 0 for never.
    pub interval_days: u32,
    /// When the last scrub began or, before the first, when the pool was first seen.
    pub counted_from: Option<u64>,
    pub last_finished: Option<u64>,
    /// In blocks, by the scrub that is running or else the last.
    pub repaired: u64,
    pub unrepairable: u64,
}

impl Default for Scrubs {
    fn default() -> Self {
        Self { interval_days: 30, counted_from: None, last_finished: None, repaired: 0, unrepairable: 0 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tiering {
    pub schedule: Schedule,
    pub rate: Rate,
    pub relocation: Relocation,
}
