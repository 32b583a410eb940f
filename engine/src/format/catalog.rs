//! The description of a pool that every one of its devices carries.

use serde::{Deserialize, Serialize};
use tierline_policies::access::Host;
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use uuid::Uuid;

use super::Geometry;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    pub name: String,
    pub uuid: Uuid,
    /// Drawn when the pool is created, and part of every table sector, so that one from an earlier life of
    /// a device is never believed.
    pub life: u64,
    pub geometry: Geometry,
    pub hdd: GroupRecord,
    pub cache: Option<GroupRecord>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_change: Option<CacheChange>,
    #[serde(flatten)]
    pub cache_settings: CacheSettings,
    pub epoch: Epoch,
    /// Drawn when a pool that uses a node cache is closed, and removed before the pool changes again. A node
    /// cache trusts the blocks that it kept only if it has the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<u64>,
    pub next_volume: VolumeId,
    pub volumes: Vec<Volume>,
    pub exports: Vec<Export>,
}

impl Catalog {
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        let cache = self.cache.as_ref().map_or(&[][..], |cache| &cache.members);
        let next = self.cache_change.iter().flat_map(|change| &change.cache).flat_map(|cache| &cache.members);
        let joining = next.filter(|member| cache.iter().all(|old| old.uuid != member.uuid));
        self.hdd.members.iter().chain(cache).chain(joining)
    }

    /// A cache that is being changed takes no dirty blocks.
    pub(crate) fn settings_in_force(&self) -> CacheSettings {
        let percent = if self.cache_change.is_some() { 0 } else { self.cache_settings.dirty_share_percent };
        CacheSettings { dirty_share_percent: percent, ..self.cache_settings }
    }

    pub fn volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.iter().find(|volume| volume.id == id)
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRecord {
    pub raid: RaidLevel,
    /// How much of each member the group uses, after the device's head.
    pub member_bytes: u64,
    pub members: Vec<Member>,
}

impl GroupRecord {
    pub fn bytes(&self) -> u64 {
        self.member_bytes.saturating_mul(self.members.len() as u64)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RaidLevel {
    /// Striped, without redundancy.
    #[default]
    None,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub uuid: Uuid,
    /// What the device was called when last seen, to name it when it is missing.
    pub name: String,
}

/// Never used twice in a pool, and never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

impl VolumeId {
    /// Stands for the pool itself, as the owner of metadata.
    pub(crate) const NONE: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub id: VolumeId,
    pub name: String,
    /// The volume's identity for life. Its other identifiers derive from this.
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    #[serde(flatten)]
    pub settings: VolumeSettings,
    pub sync: SyncMode,
    /// Decides which shard maps each chunk.
    pub salt: u32,
    /// Where the volume's chunks go if there is room, so that they lie in order on the HDDs.
    pub home_row: u32,
    #[serde(default, skip_serializing_if = "Reservations::is_empty")]
    pub reservations: Reservations,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SyncMode {
    /// Every acknowledged write is durable.
    #[default]
    Always,
    /// Writes are durable after a flush, or with FUA.
    OnFlush,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    /// Drawn at random, and the export's identity.
    pub serial: String,
    /// An export is served over each protocol for which it has a name.
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    /// The first is namespace 1 and LUN 0. A removed volume leaves a gap, so that the others keep their numbers.
    pub volumes: Vec<Option<VolumeId>>,
    pub hosts: Vec<Host>,
    pub any_host: bool,
    pub read_only: bool,
}

impl Export {
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.nqn.iter().chain(&self.iqn)
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        self.names().next().unwrap_or(&self.serial)
    }
}
