//! Snapshots, reservations and moves in a catalog.

use std::collections::BTreeSet;

use tierline_policies::reservation::Reservations;

use crate::compression::{Compression, VolumeCompression};
use crate::{Catalog, LayerId, Moving, Snapshot, SnapshotLimit, Volume, VolumeId};

impl Catalog {
    /// Gives a volume a new layer to write to.
    pub fn cover(&mut self, volume: VolumeId, below: LayerId) {
        let layer = self.add_layer(Some(below));
        self.edit_volumes(&[volume], |volume| volume.layer = layer);
    }

    pub fn cover_all(&mut self, snapshots: &[Snapshot]) {
        snapshots.iter().for_each(|snapshot| self.cover(snapshot.volume, snapshot.layer));
    }

    /// They have the next ids.
    pub fn add_snapshots(&mut self, snapshots: &[Snapshot]) {
        self.next_volume.0 += snapshots.len() as u32;
        self.snapshots.extend(snapshots.iter().cloned());
    }

    /// 0 is no limit.
    pub fn set_snapshot_limit(&mut self, volume: VolumeId, bytes: u64) {
        self.snapshot_limits.retain(|limit| limit.volume != volume);
        self.snapshot_limits.extend((bytes > 0).then_some(SnapshotLimit { volume, bytes }));
    }

    pub fn set_compression(&mut self, volume: VolumeId, codec: Compression) {
        self.compressions.retain(|it| it.volume != volume);
        self.compressions.extend((codec != Compression::Off).then_some(VolumeCompression { volume, codec }));
    }

    /// Takes out volumes and snapshots. A volume's snapshots must be among them.
    pub fn remove_units(&mut self, ids: &[VolumeId]) {
        let ids = BTreeSet::from_iter(ids.iter().copied());
        self.protection.forget(&ids);
        self.volumes.retain(|volume| !ids.contains(&volume.id));
        self.snapshots.retain(|snapshot| !ids.contains(&snapshot.id));
        self.snapshot_limits.retain(|limit| !ids.contains(&limit.volume));
        self.dedup.iter_mut().for_each(|dedup| dedup.volumes.retain(|id| !ids.contains(id)));
        self.compressions.retain(|it| !ids.contains(&it.volume));
        self.annotations.retain(|it| !ids.contains(&it.unit));
    }

    pub fn shares_reservations(&self, id: VolumeId) -> bool {
        self.volume(id).is_some_and(Volume::follows_origin) || self.subscribers(id).next().is_some()
    }

    pub fn set_reservations(&mut self, id: VolumeId, new: &Reservations) {
        self.edit_volumes(&[id], |volume| volume.reservations = new.clone());
        self.snapshots
            .iter_mut()
            .filter(|it| it.id == id)
            .for_each(|snapshot| snapshot.reservations = new.clone());
    }

    pub fn moving(&self, how: Moving) -> Vec<VolumeId> {
        self.volumes.iter().filter(|volume| volume.moving == Some(how)).map(|volume| volume.id).collect()
    }

    /// Whether this pool has any part in a move to the other one.
    pub fn sends_to(&self, target: &Self) -> bool {
        let (to, gone) = (Moving::To(target.uuid), Moving::GoneTo(target.uuid));
        [self.moving(to), self.moving(gone), target.moving(Moving::From(self.uuid))]
            .iter()
            .any(|it| !it.is_empty())
    }

    pub fn with_snapshots(&self, volumes: &[VolumeId]) -> Vec<VolumeId> {
        let snapshots = self.snapshots.iter().filter(|snapshot| volumes.contains(&snapshot.volume));
        snapshots.map(|snapshot| snapshot.id).chain(volumes.iter().copied()).collect()
    }

    /// The copy that is being made here of a volume or a snapshot of `source`.
    pub fn copy_of(&self, source: &Self, id: VolumeId) -> Option<VolumeId> {
        let copy = self.unit_with(source.unit(id)?.uuid)?;
        (copy.moving == Some(Moving::From(source.uuid))).then_some(copy.id)
    }
}
