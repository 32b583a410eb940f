//! Creating, changing and deleting volumes.

use tierline_engine::format::Volume;
use tierline_engine::{Error, VolumeChange, VolumeOptions};

use super::{Manager, status};
use crate::api::types::{ChangeVolume, CreateVolume, DeleteVolume, VolumeStatus};
use crate::events::settings_in;

impl Manager {
    pub async fn create_volume(&self, pool: &str, request: CreateVolume) -> Result<VolumeStatus, Error> {
        let defaults = VolumeOptions::new(&request.name, request.size_bytes);
        let options = VolumeOptions {
            sector_bytes: request.sector_bytes.unwrap_or(defaults.sector_bytes),
            settings: request.settings.applied_to(defaults.settings),
            sync: request.sync,
            ..defaults
        };
        let volume = match &request.origin {
            Some(_)
                if request.size_bytes != 0
                    || request.sector_bytes.is_some()
                    || request.sync != defaults.sync =>
            {
                return Err(Error::Invalid(
                    "a remote cache has its origin's size and sectors, and always syncs".into(),
                ));
            }
            Some(origin) => self.create_remote_cache(pool, options, origin, request.remote_cache).await?,
            None if request.remote_cache != Default::default() => {
                return Err(Error::Invalid(
                    "only a remote cache has those settings; name its --origin".into(),
                ));
            }
            None => self.pools.lock().await.get(pool)?.create_volume(options).await?,
        };
        tracing::info!(event = "volume.created", pool, "created the volume {pool}/{}", volume.name);
        Ok(status::of_volume(pool, &volume, Default::default()))
    }

    pub async fn change_volume(
        &self,
        pool_name: &str,
        name: &str,
        request: ChangeVolume,
    ) -> Result<VolumeStatus, Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        let settings = Some(request.settings.applied_to(pool.volume(name)?.settings));
        let mut change = VolumeChange { size_bytes: request.size_bytes, settings, remote: None };
        if request.remote_cache != Default::default() {
            change.remote = Some(request.remote_cache.applied_to(pool.remote_cache(name)?.1.settings));
        }
        let volume = pool.change_volume(name, change).await?;
        tracing::info!(
            event = "volume.changed",
            pool = pool_name,
            "changed the volume {pool_name}/{name}: {}",
            settings_in(&request)
        );
        let export = pool.catalog().export_of(volume.id);
        if let Some(export) =
            export.filter(|export| request.size_bytes.is_some() && self.is_published(export))
        {
            self.publish(pool, export).await?;
        }
        let (_, mut stats) = pool.stats().await?;
        let snapshots = pool.catalog().snapshots_of(volume.id).filter_map(|snapshot| stats.get(&snapshot.id));
        let snapshot_bytes = snapshots.map(|stats| stats.used_bytes).sum();
        Ok(VolumeStatus {
            snapshot_bytes,
            ..status::of_volume(pool_name, &volume, stats.remove(&volume.id).unwrap_or_default())
        })
    }

    pub async fn delete_volume(
        &self,
        pool_name: &str,
        name: &str,
        DeleteVolume { snapshots: with_snapshots, dry_run }: DeleteVolume,
    ) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        let Volume { id, uuid, origin, .. } = pool.volume(name)?.clone();
        if let Some(snapshot) = pool.catalog().snapshots_of(id).next().filter(|_| !with_snapshots) {
            return Err(Error::Conflict(format!(
                "{name} has snapshots, such as {}; delete them first, or pass --snapshots",
                snapshot.name
            )));
        } else if dry_run {
            return pool.check_volume_deletion(id);
        }
        pool.delete_volume(id).await?;
        tracing::info!(event = "volume.deleted", pool = pool_name, "deleted the volume {pool_name}/{name}");
        drop(pools);
        if let Some(origin) = origin.filter(|origin| !origin.is_snapshot) {
            self.leave_origin(pool_name, &origin, uuid).await;
        }
        Ok(())
    }
}
