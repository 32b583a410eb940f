//! Volumes and their snapshots, as the catalog describes them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::remote::RemoteSettings;
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;
use uuid::Uuid;

use crate::address::{BLOCK_BYTES, SECTOR_BYTES};
use crate::{FamilyId, LayerId};

pub const VOLUME_BYTES_MAX: u64 = 1 << 50;
pub const SECTOR_SIZES: [u32; 2] = [SECTOR_BYTES as u32, BLOCK_BYTES as u32];

/// What a volume of at least `bytes` has, if there can be one.
pub fn volume_size(bytes: u64) -> Option<u64> {
    (1..=VOLUME_BYTES_MAX).contains(&bytes).then(|| bytes.next_multiple_of(BLOCK_BYTES as u64))
}

/// Of a volume or a snapshot. Never used twice in a pool, and never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

impl VolumeId {
    /// Stands for the pool itself, as the owner of metadata.
    pub const NONE: Self = Self(0);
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
    /// The one that takes its writes.
    pub layer: LayerId,
    pub family: FamilyId,
    /// Decides which shard maps each chunk. A family has only one.
    pub salt: u32,
    /// The row that the volume's first chunks get if it is free, so that they lie in order on the HDDs.
    pub home_row: u32,
    #[serde(default, skip_serializing_if = "Reservations::is_empty")]
    pub reservations: Reservations,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving: Option<Moving>,
    /// It is a remote cache.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// It is the pool's own, and holds the notes of what a remote cache has missed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscriber: Option<Subscriber>,
}

/// What a remote cache is a cache of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// This node's name for the other.
    pub peer: String,
    /// As `pool/volume` there, when the cache was created.
    pub name: String,
    pub uuid: Uuid,
    pub is_snapshot: bool,
    pub read_only: bool,
    #[serde(flatten)]
    pub settings: RemoteSettings,
}

/// A remote cache of a volume of this pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscriber {
    pub volume: VolumeId,
    pub peer: String,
    /// The peer's public key.
    pub key: String,
    /// As `pool/volume` there.
    pub name: String,
    pub uuid: Uuid,
    /// The longest that any node has promised to wait for it.
    pub promise_millis: u64,
}

impl Volume {
    /// Whether its size and its reservations are another node's to decide.
    pub fn follows_origin(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| !origin.is_snapshot)
    }

    /// Whether hosts get it from this pool.
    pub fn is_here(&self) -> bool {
        matches!(self.moving, None | Some(Moving::To(_)))
    }
}

/// A volume's part in a move, and the UUID of the other pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Moving {
    To(Uuid),
    /// A copy, which counts only once the original has gone.
    From(Uuid),
    GoneTo(Uuid),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: VolumeId,
    pub volume: VolumeId,
    pub name: String,
    pub uuid: Uuid,
    pub layer: LayerId,
    pub size_bytes: u64,
    /// In seconds since 1970.
    pub created: u64,
    #[serde(default, skip_serializing_if = "Reservations::is_empty")]
    pub reservations: Reservations,
}

impl Snapshot {
    /// As hosts see it. It is cached and limited as its `volume` is, and has nothing set aside.
    pub fn as_volume(&self, volume: &Volume) -> Volume {
        let Self { id, uuid, layer, size_bytes, reservations, .. } = self.clone();
        let settings =
            VolumeSettings { pinned: false, min_share_percent: 0, reserve_space: false, ..volume.settings };
        let (name, sync) = (format!("{}@{}", volume.name, self.name), SyncMode::Always);
        Volume { id, name, uuid, size_bytes, settings, sync, layer, reservations, ..volume.clone() }
    }
}

/// The most that may be kept for a volume's snapshots alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotLimit {
    pub volume: VolumeId,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum SyncMode {
    /// Every acknowledged write is durable.
    #[default]
    Always,
    /// Writes are durable after a flush, or with FUA.
    OnFlush,
}
