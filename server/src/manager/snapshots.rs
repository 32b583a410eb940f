//! Snapshots, clones and rollback.

use tierline_engine::Error;

use super::jobs::now;
use super::{Manager, status};
use crate::api::types::{
    CloneVolume, CreateSnapshots, DeleteSnapshot, RollBack, SnapshotStatus, VolumeStatus,
};

impl Manager {
    pub async fn create_snapshots(
        &self,
        name: &str,
        request: CreateSnapshots,
    ) -> Result<Vec<SnapshotStatus>, Error> {
        if request.names.is_empty() {
            return Err(Error::Invalid("name a snapshot to take".into()));
        }
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let snapshots = pool.create_snapshots(&request.names, now()).await?;
        tracing::info!(
            event = "snapshot.created",
            pool = name,
            "took {} in the pool {name}",
            request.names.join(", ")
        );
        Ok(snapshots.iter().map(|snapshot| status::of_snapshot(pool.catalog(), snapshot, 0)).collect())
    }

    pub async fn delete_snapshot(
        &self,
        pool: &str,
        name: &str,
        request: DeleteSnapshot,
    ) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        if request.dry_run {
            return pools.get(pool)?.check_snapshot_deletion(name);
        }
        pools.get(pool)?.delete_snapshot(name).await?;
        tracing::info!(event = "snapshot.deleted", pool, "deleted the snapshot {pool}/{name}");
        Ok(())
    }

    pub async fn clone_volume(&self, pool: &str, request: CloneVolume) -> Result<VolumeStatus, Error> {
        let (CloneVolume { snapshot, name, settings }, mut pools) = (request, self.pools.lock().await);
        let clone = pools.get(pool)?.clone_volume(&snapshot, &name, |old| settings.applied_to(old)).await?;
        tracing::info!(
            event = "volume.created",
            pool,
            "cloned {pool}/{snapshot} as the volume {pool}/{name}"
        );
        Ok(status::of_volume(pool, &clone, Default::default()))
    }

    pub async fn roll_back(
        &self,
        name: &str,
        RollBack { snapshot, force, dry_run }: RollBack,
    ) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        if let Some(export) = pool.catalog().export_of(pool.snapshot(&snapshot)?.volume).filter(|_| !force)
            && let Some(connected) = self.connected(&export.serial, export.nqn.as_deref()).await.first()
        {
            return Err(Error::Conflict(format!(
                "{} is connected to the volume, and a filesystem that is mounted would be ruined; disconnect it, or \
                 pass --force",
                connected.host
            )));
        } else if dry_run {
            return pool.check_rollback(&snapshot);
        }
        pool.roll_back(&snapshot).await?;
        tracing::info!(
            event = "volume.rolled_back",
            pool = name,
            "rolled back to the snapshot {name}/{snapshot}"
        );
        Ok(())
    }
}
