//! Volumes, their reservations, and exports.

use bytesize::ByteSize;
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;
use tierline_reactor::random;

use super::create::new_uuid;
use super::plan::Plan;
use super::{Pool, check_name};
use crate::Error;
use crate::address::SECTOR_BYTES;
use crate::format::{
    Catalog, Export, FamilyId, Moving, SECTOR_SIZES, SyncMode, VOLUME_BYTES_MAX, Volume, VolumeId,
    volume_size,
};

const VOLUMES_MAX: usize = 4096;

#[derive(Clone, Debug)]
pub struct VolumeOptions {
    pub name: String,
    /// Rounded up to whole 4 KiB blocks.
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub settings: VolumeSettings,
    pub sync: SyncMode,
}

impl VolumeOptions {
    pub fn new(name: &str, size_bytes: u64) -> Self {
        let sector_bytes = SECTOR_BYTES as u32;
        Self {
            name: name.into(),
            size_bytes,
            sector_bytes,
            settings: VolumeSettings::default(),
            sync: SyncMode::Always,
        }
    }
}

pub(super) fn checked_size(bytes: u64) -> Result<u64, Error> {
    volume_size(bytes).ok_or_else(|| {
        Error::Invalid(format!("a volume's size is from 4 KiB to {}", ByteSize(VOLUME_BYTES_MAX)))
    })
}

impl Pool {
    pub fn volume(&self, name: &str) -> Result<&Volume, Error> {
        let volume =
            self.catalog.volumes.iter().find(|volume| volume.name == name && volume.subscriber.is_none());
        volume.ok_or_else(|| {
            Error::NotFound(format!(
                "the pool {} has no volume {name:?}; see `tierline volume list`",
                self.catalog.name
            ))
        })
    }

    /// The same, unless it is being moved.
    pub(super) fn settled_volume(&self, name: &str) -> Result<&Volume, Error> {
        Some(self.volume(name)?).filter(|volume| volume.moving.is_none()).ok_or_else(|| being_moved(name))
    }

    pub async fn create_volume(&mut self, options: VolumeOptions) -> Result<Volume, Error> {
        self.plan_volume(options).await?.apply().await
    }

    pub async fn plan_volume(&mut self, options: VolumeOptions) -> Result<Plan<'_, Volume>, Error> {
        let mut catalog = self.catalog.clone();
        let volume = self.new_volume(&mut catalog, options)?;
        self.plan_addition(catalog, volume).await
    }

    /// Gives a volume its id and its layer in `catalog`, which does not list it yet.
    pub(super) fn new_volume(&self, catalog: &mut Catalog, options: VolumeOptions) -> Result<Volume, Error> {
        let (VolumeOptions { name, size_bytes, sector_bytes, settings, sync }, geometry) =
            (options, catalog.geometry);
        self.check_new_volume(&name)?;
        let size_bytes = checked_size(size_bytes)?;
        if !SECTOR_SIZES.contains(&sector_bytes) {
            return Err(Error::Invalid("a volume's sectors have 512 or 4096 bytes".into()));
        }
        let last = catalog.volumes.iter().max_by_key(|volume| volume.family);
        let home_row = last.map_or(0, |last| last.home_row.wrapping_add(geometry.rows_of(last.size_bytes)));
        let layer = catalog.add_layer(None);
        Ok(Volume {
            id: catalog.new_volume_id(),
            name,
            uuid: new_uuid(),
            size_bytes,
            sector_bytes,
            settings,
            sync,
            layer,
            family: FamilyId(layer.0),
            salt: u32::from_le_bytes(random::bytes()),
            home_row: home_row % geometry.data_rows,
            reservations: Reservations::default(),
            moving: None,
            origin: None,
            subscriber: None,
        })
    }

    pub(super) fn check_new_volume(&self, name: &str) -> Result<(), Error> {
        check_name("volume", name)?;
        if self.volume(name).is_ok() {
            return Err(Error::Conflict(format!("the volume {}/{name} exists already", self.catalog.name)));
        } else if self.catalog.volumes.len() >= VOLUMES_MAX {
            return Err(Error::Conflict(format!("a pool has at most {VOLUMES_MAX} volumes")));
        }
        self.check_ids(1)
    }

    /// For this many more volumes or snapshots, and layers.
    pub(super) fn check_ids(&self, count: usize) -> Result<(), Error> {
        if self.catalog.next_volume.0.max(self.catalog.next_layer.0).checked_add(count as u32).is_none() {
            return Err(Error::Conflict(
                "the pool has had all the volumes and snapshots that it can number".into(),
            ));
        }
        Ok(())
    }

    /// `catalog` has given the volume its id and its layer.
    pub(super) async fn plan_addition(
        &mut self,
        mut catalog: Catalog,
        volume: Volume,
    ) -> Result<Plan<'_, Volume>, Error> {
        self.check_settings(&volume)?;
        catalog.volumes.push(volume.clone());
        Ok(self.draft_layers(&catalog).await?.then(async move {
            self.store_layers(catalog).await?;
            self.apply_layers(&[volume.id], &[]).await?;
            self.start_cache(&volume).await.map(|()| volume)
        }))
    }

    pub(super) fn check_unexported(&self, id: VolumeId) -> Result<(), Error> {
        let Some((export, unit)) = self.catalog.export_of(id).zip(self.catalog.unit(id)) else {
            return Ok(());
        };
        Err(Error::Conflict(format!(
            "{} is exported as {}; delete that export first, or remove the volume from it",
            unit.name,
            export.name()
        )))
    }

    pub fn check_volume_deletion(&self, id: VolumeId) -> Result<(), Error> {
        if let Some(volume) = self.catalog.volume(id).filter(|it| matches!(it.moving, Some(Moving::To(_)))) {
            return Err(being_moved(&volume.name));
        }
        self.check_no_subscribers(id, "deleted")?;
        self.catalog.with_snapshots(&[id]).into_iter().try_for_each(|id| self.check_unexported(id))
    }

    /// Its snapshots go with it, and its clones stay as they are. Its space is freed in the background.
    pub async fn delete_volume(&mut self, id: VolumeId) -> Result<(), Error> {
        self.plan_volume_deletion(id).await?.apply().await
    }

    pub async fn plan_volume_deletion(&mut self, id: VolumeId) -> Result<Plan<'_>, Error> {
        self.check_volume_deletion(id)?;
        let (mut catalog, gone) = (self.catalog.clone(), self.catalog.with_snapshots(&[id]));
        catalog.snapshots.retain(|snapshot| snapshot.volume != id);
        catalog.volumes.retain(|volume| volume.id != id);
        self.plan_removal(catalog, gone).await
    }

    /// `catalog` lacks the volumes and snapshots that are `gone`.
    pub(super) async fn plan_removal(
        &mut self,
        catalog: Catalog,
        gone: Vec<VolumeId>,
    ) -> Result<Plan<'_>, Error> {
        Ok(self.draft_layers(&catalog).await?.then(async move {
            self.store_layers(catalog).await?;
            self.apply_layers(&[], &gone).await
        }))
    }

    pub async fn store_reservations(&mut self, id: VolumeId, new: &Reservations) -> Result<(), Error> {
        self.change(|catalog| catalog.set_reservations(id, new)).await
    }

    /// Replaces the export with this serial number, adds it, or with `None` removes it. Its names are the
    /// protocols' to check. A volume that leaves an export loses its reservations, unless other nodes share them.
    pub async fn store_export(&mut self, serial: &str, new: Option<Export>) -> Result<(), Error> {
        self.plan_export(serial, new)?.apply().await
    }

    pub fn plan_export(&mut self, serial: &str, new: Option<Export>) -> Result<Plan<'_>, Error> {
        new.iter().try_for_each(|export| self.check_export(export))?;
        self.plan_edit(|catalog| {
            let place = catalog.exports.iter().position(|export| export.serial == serial);
            let place = place.map_or(catalog.exports.len()..catalog.exports.len(), |place| place..place + 1);
            let kept = new.as_ref().map(|export| export.volumes.clone()).unwrap_or_default();
            let old: Vec<_> = catalog.exports.splice(place, new).flat_map(|export| export.volumes).collect();
            for id in old.into_iter().filter(|id| !kept.contains(id)).flatten() {
                if !catalog.shares_reservations(id) {
                    catalog.set_reservations(id, &Reservations::default());
                }
            }
        })
    }

    fn check_export(&self, export: &Export) -> Result<(), Error> {
        let ids = || export.volumes.iter().flatten().copied();
        if let Some(snapshot) = ids().find_map(|id| self.catalog.snapshot(id)).filter(|_| !export.read_only) {
            return Err(Error::Conflict(format!(
                "the snapshot {} can only be in an export that is read-only; clone it to write to it",
                snapshot.name
            )));
        }
        let is_read_only = |volume: &&Volume| volume.origin.as_ref().is_some_and(|origin| origin.read_only);
        if let Some(cache) =
            ids().filter_map(|id| self.catalog.volume(id)).find(is_read_only).filter(|_| !export.read_only)
        {
            return Err(Error::Conflict(format!(
                "{} can only be in an export that is read-only, as its origin lets it only read",
                cache.name
            )));
        }
        let is_moving = |id| self.catalog.unit(id).is_some_and(|volume| volume.moving.is_some());
        let mut volumes = ids().filter_map(|id| self.catalog.unit(id));
        // An export moves with its volumes.
        let astray = volumes.find(|it| !it.is_here() || (it.moving.is_some() && !ids().all(is_moving)));
        astray.map_or(Ok(()), |volume| Err(being_moved(&volume.name)))
    }
}

impl Catalog {
    fn shares_reservations(&self, id: VolumeId) -> bool {
        self.volume(id).is_some_and(Volume::follows_origin) || self.subscribers(id).next().is_some()
    }

    pub(super) fn set_reservations(&mut self, id: VolumeId, new: &Reservations) {
        self.edit_volumes(&[id], |volume| volume.reservations = new.clone());
        self.snapshots
            .iter_mut()
            .filter(|it| it.id == id)
            .for_each(|snapshot| snapshot.reservations = new.clone());
    }
}

pub(super) fn being_moved(volume: &str) -> Error {
    Error::Conflict(format!("the volume {volume} is being moved; wait for that, or cancel the move"))
}
