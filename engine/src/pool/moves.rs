//! Moving volumes to another pool of the node while hosts use them.
//!
//! The target gets empty copies of them, and then the source's catalog says that they are moving. Once the copies are
//! whole, the source says that the volumes have gone, which decides the move. Then the target takes them, with their
//! exports, and the source lets go.

use std::time::Duration;

use bytesize::ByteSize;
use uuid::Uuid;

use super::plan::Plan;
use super::{Pool, VolumeOptions};
use crate::Error;
use crate::format::{Catalog, Export, Moving, Volume, VolumeId};

impl Catalog {
    pub(super) fn moving(&self, how: Moving) -> Vec<VolumeId> {
        self.volumes.iter().filter(|volume| volume.moving == Some(how)).map(|volume| volume.id).collect()
    }

    /// Whether this pool has any part in a move to the other one.
    pub fn sends_to(&self, target: &Self) -> bool {
        let (to, gone) = (Moving::To(target.uuid), Moving::GoneTo(target.uuid));
        [self.moving(to), self.moving(gone), target.moving(Moving::From(self.uuid))]
            .iter()
            .any(|it| !it.is_empty())
    }

    pub(super) fn with_snapshots(&self, volumes: &[VolumeId]) -> Vec<VolumeId> {
        let snapshots = self.snapshots.iter().filter(|snapshot| volumes.contains(&snapshot.volume));
        snapshots.map(|snapshot| snapshot.id).chain(volumes.iter().copied()).collect()
    }

    /// The copy that is being made here of a volume or a snapshot of `source`.
    pub(super) fn copy_of(&self, source: &Self, id: VolumeId) -> Option<VolumeId> {
        let copy = self.unit_with(source.unit(id)?.uuid)?;
        (copy.moving == Some(Moving::From(source.uuid))).then_some(copy.id)
    }
}

impl Pool {
    /// Begins a move of volumes with their snapshots, which [`Self::advance_move`] carries out.
    pub async fn move_volumes(&mut self, names: &[String], target: &mut Self) -> Result<(), Error> {
        self.plan_move(names, target).await?.apply().await
    }

    /// Its outcome is the target's catalog, with the copies still empty.
    pub async fn plan_move<'a>(
        &'a mut self,
        names: &[String],
        target: &'a mut Self,
    ) -> Result<Plan<'a>, Error> {
        let mut volumes =
            names.iter().map(|name| Ok(self.settled_volume(name)?.id)).collect::<Result<Vec<_>, Error>>()?;
        volumes.sort();
        volumes.dedup();
        self.check_move(&volumes, target).await?;
        let planned = target
            .with_copies(volumes.iter().filter_map(|id| self.catalog.volume(*id)), self.catalog.uuid)?;
        let (copies, to) = (planned.moving(Moving::From(self.catalog.uuid)), Moving::To(planned.uuid));
        let mut ours = self.catalog.clone();
        ours.edit_volumes(&volumes, |volume| volume.moving = Some(to));
        self.draft(&ours)?;
        Ok(target.draft_layers(&planned).await?.then(async move {
            // A copy of nothing is deleted again, so a crash or a failure from here on leaves nothing behind.
            target.store_layers(planned).await?;
            target.apply_layers(&copies, &[]).await?;
            self.change(|catalog| *catalog = ours).await
        }))
    }

    async fn check_move(&self, volumes: &[VolumeId], target: &Self) -> Result<(), Error> {
        let (catalog, pool, units) =
            (&self.catalog, &self.catalog.name, self.catalog.with_snapshots(volumes));
        if let Some(volume) =
            catalog.volumes.iter().find(|it| !matches!(it.moving, None | Some(Moving::From(_))))
        {
            return Err(Error::Conflict(format!("{pool}/{} is being moved; wait for that", volume.name)));
        } else if catalog.sends_to(&target.catalog) {
            return Err(Error::Conflict(format!(
                "the last move from {pool} is being cleared away; try again"
            )));
        }
        for volume in volumes {
            self.check_not_a_cache(*volume, "move")?;
            self.check_no_subscribers(*volume, "moved")?;
        }
        for export in &catalog.exports {
            let first = |moves: bool| {
                catalog.unit(*export.volumes.iter().flatten().find(|id| units.contains(id) == moves)?)
            };
            if let Some((moving, staying)) = first(true).zip(first(false)) {
                return Err(Error::Conflict(format!(
                    "{} shares its export with {}; move them together, or remove one from the export",
                    moving.name, staying.name
                )));
            }
        }
        target.check_snapshot_count(units.len() - volumes.len())?;
        // A clone takes more than this once it shares nothing.
        let ((_, used), (room, _)) = (self.stats().await?, target.stats().await?);
        let needed: u64 = units.iter().filter_map(|id| used.get(id)).map(|stats| stats.used_bytes).sum();
        if needed > room.size_bytes.saturating_sub(room.used_bytes + room.reserved_bytes) {
            return Err(Error::Conflict(format!(
                "the pool {} does not have {} free",
                target.catalog.name,
                ByteSize(needed)
            )));
        }
        Ok(())
    }

    fn with_copies<'a>(
        &self,
        originals: impl Iterator<Item = &'a Volume>,
        source: Uuid,
    ) -> Result<Catalog, Error> {
        let mut catalog = self.catalog.clone();
        for Volume { name, uuid, size_bytes, sector_bytes, settings, sync, .. } in originals.cloned() {
            let copy = self
                .new_volume(&mut catalog, VolumeOptions { name, size_bytes, sector_bytes, settings, sync })?;
            catalog.volumes.push(Volume { uuid, moving: Some(Moving::From(source)), ..copy });
        }
        self.check_reservations(catalog.volumes.iter(), &catalog.geometry).map(|()| catalog)
    }

    /// The volumes stay where they are, and the next [`Self::advance_move`] deletes their copies.
    pub async fn cancel_move(&mut self) -> Result<(), Error> {
        self.plan_move_cancellation()?.apply().await
    }

    pub fn plan_move_cancellation(&mut self) -> Result<Plan<'_>, Error> {
        let moving =
            self.catalog.volumes.iter().filter(|volume| matches!(volume.moving, Some(Moving::To(_))));
        let moving: Vec<_> = moving.map(|volume| volume.id).collect();
        if moving.is_empty() {
            return Err(Error::NotFound(format!(
                "no volume is being copied from the pool {}",
                self.catalog.name
            )));
        }
        let mut new = self.catalog.clone();
        new.edit_volumes(&moving, |volume| volume.moving = None);
        Ok(self.draft(&new)?.then(async move {
            self.change(|catalog| *catalog = new).await?;
            self.mover = None;
            self.take_backlogs(&moving, false).await.map(drop)
        }))
    }

    /// Does a short step of a move to `target`, and returns how long hosts should have before the next. After an error
    /// it may be called again.
    pub async fn advance_move(&mut self, target: &mut Self) -> Result<Duration, Error> {
        let (there, mut pause) = (target.catalog.uuid, Duration::ZERO);
        let leaving = self.catalog.moving(Moving::To(there));
        if leaving.iter().any(|volume| target.catalog.copy_of(&self.catalog, *volume).is_none()) {
            self.cancel_move().await?;
        } else if !leaving.is_empty() {
            pause = self.copy_step(&leaving, target).await?;
        }
        let gone = self.catalog.moving(Moving::GoneTo(there));
        if !gone.is_empty() {
            self.mover = None;
            self.hand_over(&gone, target).await?;
        } else if !self.catalog.moving(Moving::To(there)).is_empty() {
            return Ok(pause);
        }
        for stray in target.catalog.moving(Moving::From(self.catalog.uuid)) {
            target.delete_volume(stray).await?;
        }
        Ok(Duration::ZERO)
    }

    /// Carries out a move that has been decided.
    async fn hand_over(&mut self, gone: &[VolumeId], target: &mut Self) -> Result<(), Error> {
        let (mut ours, mut theirs, units) =
            (self.catalog.clone(), target.catalog.clone(), self.catalog.with_snapshots(gone));
        let copy_of = |id| target.catalog.copy_of(&self.catalog, id);
        for (original, copy) in units.iter().filter_map(|id| self.catalog.unit(*id).zip(copy_of(*id))) {
            theirs.edit_volumes(&[copy], |copy| copy.moving = None);
            theirs.set_reservations(copy, &original.reservations);
        }
        for export in
            ours.exports.extract_if(.., |export| export.volumes.iter().flatten().any(|id| units.contains(id)))
        {
            let volumes: Vec<_> = export.volumes.iter().map(|id| copy_of((*id)?)).collect();
            theirs
                .exports
                .extend(volumes.iter().any(Option::is_some).then_some(Export { volumes, ..export }));
        }
        if theirs != target.catalog {
            target.change(|catalog| *catalog = theirs).await?;
        }
        ours.volumes.retain(|volume| !gone.contains(&volume.id));
        ours.snapshots.retain(|snapshot| !gone.contains(&snapshot.volume));
        self.store_layers(ours).await?;
        self.apply_layers(&[], &[]).await
    }
}
