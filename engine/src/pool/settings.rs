//! Changing how a pool and its volumes are cached and limited, while they serve.

use bytesize::ByteSize;
use tierline_policies::remote::RemoteSettings;
use tierline_policies::settings::{CacheSettings, RESERVED_PERCENT_MAX, VolumeSettings};

use super::Pool;
use super::fullness::check_space_warning;
use super::plan::Plan;
use crate::Error;
use crate::address::BLOCK_BYTES;
use crate::format::{Catalog, Geometry, Origin, Volume};

/// What is `None` stays as it is.
#[derive(Clone, Copy, Default)]
pub struct VolumeChange {
    pub size_bytes: Option<u64>,
    pub settings: Option<VolumeSettings>,
    /// Only a remote cache has these.
    pub remote: Option<RemoteSettings>,
}

impl VolumeChange {
    pub fn size(bytes: u64) -> Self {
        Self { size_bytes: Some(bytes), ..Self::default() }
    }
}

impl Pool {
    /// What is cached stays.
    pub async fn configure_cache(&mut self, settings: CacheSettings) -> Result<(), Error> {
        self.plan_settings(settings, None)?.apply().await
    }

    /// Plans to change the cache's settings and, if it is given, how full the pool is when it warns.
    pub fn plan_settings(
        &mut self,
        cache_settings: CacheSettings,
        space_warning_percent: Option<u8>,
    ) -> Result<Plan<'_>, Error> {
        cache_settings.check().map_err(Error::invalid)?;
        space_warning_percent.map(check_space_warning).transpose()?;
        let space_warning_percent = space_warning_percent.unwrap_or(self.catalog.space_warning_percent);
        let new = Catalog { cache_settings, space_warning_percent, ..self.catalog.clone() };
        Ok(self.draft(&new)?.then(async move {
            self.change(|catalog| *catalog = new).await?;
            self.apply_cache_settings().await
        }))
    }

    pub(super) async fn apply_cache_settings(&self) -> Result<(), Error> {
        let (tag, settings) = (self.tag, self.catalog.settings_in_force());
        self.node.on_all(async move |engine| engine.configure_cache(tag, settings)).await.map(drop)
    }

    /// Makes all of a change, or none of it.
    pub async fn change_volume(&mut self, name: &str, change: VolumeChange) -> Result<Volume, Error> {
        self.plan_volume_change(name, change).await?.apply().await
    }

    pub async fn plan_volume_change(
        &mut self,
        name: &str,
        change: VolumeChange,
    ) -> Result<Plan<'_, Volume>, Error> {
        let old = self.volume(name)?;
        let (id, grows) = (old.id, change.size_bytes.is_some_and(|bytes| bytes != old.size_bytes));
        if grows {
            self.check_not_a_cache(id, "resize")?;
        }
        let (catalog, new) = self.with_changed_volume(name, change)?;
        Ok(self.draft_layers(&catalog).await?.then(async move {
            self.store_changed_volume(catalog, &new, change.remote).await?;
            if grows {
                drop(self.announce(id, Vec::new()));
            }
            Ok(new)
        }))
    }

    /// For a change that comes from a remote cache's origin.
    pub(super) async fn store_volume(&mut self, name: &str, change: VolumeChange) -> Result<(), Error> {
        let (catalog, new) = self.with_changed_volume(name, change)?;
        self.store_changed_volume(catalog, &new, change.remote).await
    }

    fn with_changed_volume(&self, name: &str, change: VolumeChange) -> Result<(Catalog, Volume), Error> {
        let old = self.settled_volume(name)?;
        let size_bytes = super::volumes::checked_size(change.size_bytes.unwrap_or(old.size_bytes))?;
        if size_bytes < old.size_bytes {
            return Err(Error::Invalid(format!(
                "a volume can only grow, and {name} has {}",
                ByteSize(old.size_bytes)
            )));
        }
        let mut new = Volume { size_bytes, settings: change.settings.unwrap_or(old.settings), ..old.clone() };
        if let Some(settings) = change.remote {
            settings.check().map_err(Error::invalid)?;
            new.origin = Some(Origin { settings, ..self.remote_cache(name)?.1.clone() });
        }
        let mut catalog = self.catalog.clone();
        self.check_settings(&new)?;
        catalog.edit_volumes(&[new.id], |volume| *volume = new.clone());
        Ok((catalog, new))
    }

    async fn store_changed_volume(
        &mut self,
        catalog: Catalog,
        new: &Volume,
        remote: Option<RemoteSettings>,
    ) -> Result<(), Error> {
        let reserves_otherwise = catalog.reservations() != self.catalog.reservations();
        self.store_layers(catalog).await?;
        if reserves_otherwise {
            self.apply_layers(&[], &[]).await?;
        }
        if let Some(settings) = remote {
            self.with_cache(new.id, move |cache| cache.configure(settings)).await?;
        }
        self.apply_settings(new).await
    }

    /// For a volume that is about to be added or replaced.
    pub(super) fn check_settings(&self, new: &Volume) -> Result<(), Error> {
        new.settings.check().map_err(Error::invalid)?;
        if new.origin.is_some() && new.settings.reserve_space {
            return Err(Error::Invalid(
                "a remote cache reserves no space; it evicts when its pool is full".into(),
            ));
        }
        let volumes = self.catalog.volumes.iter().filter(|volume| volume.id != new.id).chain([new]);
        let change = self.catalog.cache_change.as_ref();
        self.check_reservations(volumes, change.map_or(&self.catalog.geometry, |change| &change.geometry))
    }

    pub(super) fn check_reservations<'a>(
        &self,
        volumes: impl Iterator<Item = &'a Volume> + Clone,
        geometry: &Geometry,
    ) -> Result<(), Error> {
        let (name, cache_bytes) = (&self.catalog.name, geometry.cache_blocks() * BLOCK_BYTES as u64);
        if let Some(pinned) = volumes.clone().find(|volume| volume.settings.pinned && cache_bytes == 0) {
            return Err(Error::Conflict(format!(
                "the pool {name} would have no SSD cache to pin {} in",
                pinned.name
            )));
        }
        let reserved: u64 =
            volumes.map(|volume| volume.settings.reserved_bytes(volume.size_bytes, cache_bytes)).sum();
        let most = cache_bytes * u64::from(RESERVED_PERCENT_MAX) / 100;
        if reserved > most {
            return Err(Error::Conflict(format!(
                "pinned volumes and minimum shares would take {} of {name}'s cache, and may take {} \
                 ({RESERVED_PERCENT_MAX}%); unpin a volume or lower a share",
                ByteSize(reserved),
                ByteSize(most)
            )));
        }
        Ok(())
    }
}
