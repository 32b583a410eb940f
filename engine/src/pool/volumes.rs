//! Volumes, their reservations, and exports.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;
use tierline_reactor::random;

use super::create::new_uuid;
use super::{Pool, check_name};
use crate::Error;
use crate::address::{BLOCK_BYTES, CHUNK_BYTES, SECTOR_BYTES};
use crate::engine::Common;
use crate::format::{Export, SyncMode, Volume, VolumeId};

const VOLUME_BYTES_MAX: u64 = 1 << 50;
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
    let fits = (1..=VOLUME_BYTES_MAX).contains(&bytes).then(|| bytes.next_multiple_of(BLOCK_BYTES as u64));
    fits.ok_or_else(|| {
        Error::Invalid(format!("a volume's size is from 4 KiB to {}", ByteSize(VOLUME_BYTES_MAX)))
    })
}

impl Pool {
    pub fn volume(&self, name: &str) -> Result<&Volume, Error> {
        let volume = self.catalog.volumes.iter().find(|volume| volume.name == name);
        volume.ok_or_else(|| {
            Error::NotFound(format!(
                "the pool {} has no volume {name:?}; see `tierline volume list`",
                self.catalog.name
            ))
        })
    }

    pub async fn create_volume(&mut self, options: VolumeOptions) -> Result<Volume, Error> {
        let VolumeOptions { name, size_bytes, sector_bytes, settings, sync } = options;
        let (catalog, geometry) = (&self.catalog, self.catalog.geometry);
        check_name("volume", &name)?;
        let size_bytes = checked_size(size_bytes)?;
        if ![SECTOR_BYTES, BLOCK_BYTES].contains(&(sector_bytes as usize)) {
            return Err(Error::Invalid("a volume's sectors have 512 or 4096 bytes".into()));
        }
        if self.volume(&name).is_ok() {
            return Err(Error::Conflict(format!("the volume {}/{name} exists already", catalog.name)));
        }
        if catalog.volumes.len() >= VOLUMES_MAX || catalog.next_volume.0 == u32::MAX {
            return Err(Error::Conflict(format!("a pool has at most {VOLUMES_MAX} volumes")));
        }

        let row_bytes = u64::from(geometry.shards) * CHUNK_BYTES as u64;
        let after = |last: &Volume| {
            (u64::from(last.home_row) + last.size_bytes.div_ceil(row_bytes)) % u64::from(geometry.data_rows)
        };
        let volume = Volume {
            id: catalog.next_volume,
            name,
            uuid: new_uuid(),
            size_bytes,
            sector_bytes,
            settings,
            sync,
            salt: u32::from_le_bytes(random::bytes()),
            home_row: catalog.volumes.last().map_or(0, after) as u32,
            reservations: Reservations::default(),
        };
        self.check_settings(&volume)?;
        self.change(|catalog| {
            catalog.next_volume.0 += 1;
            catalog.volumes.push(volume.clone());
        })
        .await?;
        self.attach(std::slice::from_ref(&volume)).await?;
        Ok(volume)
    }

    pub(super) async fn attach(&self, volumes: &[Volume]) -> Result<(), Error> {
        let tag = self.tag;
        let volumes: Vec<_> =
            volumes.iter().map(|volume| (volume.clone(), Arc::<Common>::default())).collect();
        let attach = async move |engine: std::rc::Rc<crate::Engine>| {
            volumes.into_iter().for_each(|(volume, common)| engine.attach(tag, volume, common));
        };
        self.node.on_all(attach).await.map(drop)
    }

    pub async fn grow_volume(&mut self, name: &str, size_bytes: u64) -> Result<Volume, Error> {
        self.change_volume(name, size_bytes, self.volume(name)?.settings).await
    }

    /// The volume's space is freed in the background.
    pub async fn delete_volume(&mut self, id: VolumeId) -> Result<(), Error> {
        if let Some(export) = self.catalog.export_of(id) {
            return Err(Error::Conflict(format!(
                "the volume is exported as {}; delete that export first, or remove the volume from it",
                export.name()
            )));
        }
        self.change(|catalog| catalog.volumes.retain(|volume| volume.id != id)).await?;
        let handle = self.handle(id);
        self.node.on_all(async move |engine| engine.delete(handle)).await.map(drop)
    }

    pub async fn store_reservations(&mut self, id: VolumeId, new: &Reservations) -> Result<(), Error> {
        self.change(|catalog| {
            let volume = catalog.volumes.iter_mut().filter(|volume| volume.id == id);
            volume.for_each(|volume| volume.reservations = new.clone());
        })
        .await
    }

    /// Replaces the export with this serial number, adds it, or with `None` removes it. Its names are the
    /// protocols' to check. A volume that leaves an export loses its reservations.
    pub async fn store_export(&mut self, serial: &str, new: Option<Export>) -> Result<(), Error> {
        self.change(|catalog| {
            let place = catalog.exports.iter().position(|export| export.serial == serial);
            let place = place.map_or(catalog.exports.len()..catalog.exports.len(), |place| place..place + 1);
            let kept = new.as_ref().map(|export| export.volumes.clone()).unwrap_or_default();
            let old: Vec<_> = catalog.exports.splice(place, new).flat_map(|export| export.volumes).collect();
            let has_left = |id| old.contains(&Some(id)) && !kept.contains(&Some(id));
            let left = catalog.volumes.iter_mut().filter(|volume| has_left(volume.id));
            left.for_each(|volume| volume.reservations = Reservations::default());
        })
        .await
    }
}
