//! What a catalog says of schedules, holds and replicas. Times are in seconds since 1970.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::timetable::Timetable;
use uuid::Uuid;

use crate::stream::Header;
use crate::{Catalog, Snapshot, VolumeId};

pub const KEEP_MAX: u32 = 1000;
pub const REPLICA_VOLUMES_MAX: usize = 64;
const RATE_LIMIT_MIN: u64 = 128 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Protection {
    pub schedules: Vec<Schedule>,
    pub holds: Vec<Hold>,
    /// Of the snapshots that were received.
    pub originals: Vec<Original>,
    pub receptions: Vec<Reception>,
    pub replicas: Vec<Replica>,
}

/// No volume is in two of the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub name: String,
    pub volumes: Vec<VolumeId>,
    #[serde(flatten)]
    pub timetable: Timetable,
    /// For each volume.
    pub keep: u32,
    /// Whether its snapshots are given up when space runs short.
    pub is_expendable: bool,
    /// The time of its timetable for which it last took snapshots.
    pub served: Option<u64>,
    /// The only ones that it deletes, in the order in which it took them.
    pub snapshots: Vec<VolumeId>,
}

/// Keeps a snapshot from being deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub snapshot: VolumeId,
    pub tag: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<User>,
    /// The snapshot was taken for that user, and goes with the hold.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_disposable: bool,
}

/// A remote cache or a replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub peer: String,
    pub uuid: Uuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Original {
    pub snapshot: VolumeId,
    /// Of the snapshot that was taken, of which this is a copy at any remove.
    pub uuid: Uuid,
}

/// A snapshot that is arriving.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reception {
    /// The hidden volume that takes its blocks. It begins as a clone of the base.
    pub staging: VolumeId,
    /// The volume that is to get it, which does not exist yet unless there is a `target`.
    pub name: String,
    pub target: Option<VolumeId>,
    pub header: Header,
    /// The staging volume durably has all chunks before this.
    pub next_chunk: u64,
    /// Only a replica's reception goes on after a break.
    pub replica: Option<Uuid>,
    pub began: u64,
}

/// One end of a link that copies a group of volumes. An origin that has never been the copy has only holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    /// Both ends have the same.
    pub uuid: Uuid,
    pub peer: String,
    pub role: Role,
    /// Whether this end makes the connections, and so keeps to the interval.
    pub calls: bool,
    pub volumes: Vec<Pairing>,
    #[serde(flatten)]
    pub settings: ReplicaSettings,
    /// Those that it has received, in order.
    pub snapshots: Vec<VolumeId>,
    /// The copy has all that was written before this time, by this node's clock.
    pub as_of: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "ReplicaRole")]
pub enum Role {
    /// It follows the other end, and hosts can only read it.
    Copy,
    /// Hosts can write it, and nothing is copied.
    Promoted,
    /// Hosts can write it, and the other end follows.
    Source,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pairing {
    pub name: String,
    /// The volume exists from the end of the first copy.
    pub volume: Option<VolumeId>,
    /// As `pool/volume` at the other end.
    pub remote_name: String,
    /// Only the end that calls needs it.
    pub remote_uuid: Uuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ReplicaSettings {
    pub every_seconds: u64,
    /// How many of the snapshots that it has received the copy keeps.
    pub keep: u32,
    /// In bytes a second on the link. 0 is no limit.
    pub rate_limit: u64,
}

impl Default for ReplicaSettings {
    fn default() -> Self {
        Self { every_seconds: 3600, keep: 24, rate_limit: 0 }
    }
}

pub fn check_keep(keep: u32) -> Result<(), &'static str> {
    (1..=KEEP_MAX).contains(&keep).then_some(()).ok_or("keep from 1 to 1,000 snapshots")
}

impl ReplicaSettings {
    pub fn check(&self) -> Result<(), &'static str> {
        if !(10..=366 * 24 * 3600).contains(&self.every_seconds) {
            Err("a replica's interval is from 10s to 366d; write it with a unit, such as 5min")
        } else if (1..RATE_LIMIT_MIN).contains(&self.rate_limit) {
            Err("a rate limit is at least 128 KiB a second; write it with a unit, such as 50MiB")
        } else {
            check_keep(self.keep)
        }
    }
}

impl Replica {
    pub fn ids(&self) -> Vec<VolumeId> {
        self.volumes.iter().filter_map(|it| it.volume).collect()
    }

    pub fn user(&self) -> User {
        User { peer: self.peer.clone(), uuid: self.uuid }
    }
}

impl Protection {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn replica(&self, uuid: Uuid) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.uuid == uuid)
    }

    pub fn replica_mut(&mut self, uuid: Uuid) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.uuid == uuid)
    }

    pub fn replica_with(&self, volume: VolumeId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.volumes.iter().any(|it| it.volume == Some(volume)))
    }

    /// Whether a volume follows another node's, so that hosts can only read it.
    pub fn is_copy(&self, volume: VolumeId) -> bool {
        self.replica_with(volume).is_some_and(|replica| replica.role == Role::Copy)
    }

    pub fn holds_on(&self, snapshot: VolumeId) -> impl Iterator<Item = &Hold> {
        self.holds.iter().filter(move |hold| hold.snapshot == snapshot)
    }

    /// What all copies of a snapshot have in common, in any pool.
    pub fn original_of(&self, snapshot: &Snapshot) -> Uuid {
        self.originals.iter().find(|it| it.snapshot == snapshot.id).map_or(snapshot.uuid, |it| it.uuid)
    }

    /// For volumes and snapshots that have been deleted.
    pub(crate) fn forget(&mut self, gone: &BTreeSet<VolumeId>) {
        let stays = |id: &VolumeId| !gone.contains(id);
        for Schedule { volumes, snapshots, .. } in &mut self.schedules {
            volumes.retain(stays);
            snapshots.retain(stays);
        }
        self.schedules.retain(|schedule| !schedule.volumes.is_empty());
        self.holds.retain(|hold| stays(&hold.snapshot));
        self.originals.retain(|original| stays(&original.snapshot));
        self.receptions.retain(|reception| stays(&reception.staging));
        self.replicas.iter_mut().for_each(|replica| replica.snapshots.retain(stays));
    }

    /// Takes over what another pool says of the volumes and snapshots that `copy_of` knows, which move here.
    pub fn adopt(&mut self, other: &Self, copy_of: impl Fn(VolumeId) -> Option<VolumeId>) {
        let copies = |ids: &[VolumeId]| Vec::from_iter(ids.iter().filter_map(|id| copy_of(*id)));
        for schedule in &other.schedules {
            let (volumes, snapshots) = (copies(&schedule.volumes), copies(&schedule.snapshots));
            self.schedules.extend((!volumes.is_empty()).then(|| Schedule {
                volumes,
                snapshots,
                ..schedule.clone()
            }));
        }
        let holds = other.holds.iter();
        self.holds
            .extend(holds.filter_map(|it| Some(Hold { snapshot: copy_of(it.snapshot)?, ..it.clone() })));
        let originals = other.originals.iter();
        self.originals
            .extend(originals.filter_map(|it| Some(Original { snapshot: copy_of(it.snapshot)?, ..*it })));
    }
}

impl Catalog {
    /// The snapshot of a volume that is the `original`, or a copy of it.
    pub fn snapshot_like(&self, volume: VolumeId, original: Uuid) -> Option<&Snapshot> {
        let copies = self.protection.originals.iter().filter(|it| it.uuid == original);
        let copies = Vec::from_iter(copies.map(|it| it.snapshot));
        self.snapshots_of(volume).find(|it| it.uuid == original || copies.contains(&it.id))
    }

    pub(crate) fn check_protection(&self) -> Result<(), &'static str> {
        let Protection { schedules, receptions, replicas, .. } = &self.protection;
        schedules.iter().try_for_each(|it| it.timetable.check().and(check_keep(it.keep)))?;
        replicas.iter().try_for_each(|replica| replica.settings.check())?;
        let volumes = BTreeSet::from_iter(self.volumes.iter().map(|volume| volume.id));
        let mut named = (schedules.iter().flat_map(|it| it.volumes.iter().copied()))
            .chain(receptions.iter().map(|it| it.staging))
            .chain(replicas.iter().flat_map(Replica::ids));
        let is_sound = named.all(|id| volumes.contains(&id))
            && schedules.iter().all(|it| !it.volumes.is_empty())
            && replicas.iter().all(|it| (1..=REPLICA_VOLUMES_MAX).contains(&it.volumes.len()));
        is_sound.then_some(()).ok_or("a schedule or a replica lacks a volume")
    }
}
