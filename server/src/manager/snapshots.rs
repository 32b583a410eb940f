//! Snapshots, clones and rollback.

use tierline_engine::Error;

use super::jobs::now;
use super::volumes::{deletions, planned};
use super::{Manager, status};
use crate::api::run::{Halt, Run};
use crate::api::types::{
    CloneVolume, CreateSnapshots, DeleteSnapshot, RollBack, SnapshotStatus, VolumeStatus,
};

impl Manager {
    pub async fn create_snapshots(
        &self,
        run: Run,
        name: &str,
        request: CreateSnapshots,
    ) -> Result<Vec<SnapshotStatus>, Halt> {
        if request.names.is_empty() {
            return Err(Error::Invalid("name a snapshot to take".into()).into());
        }
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let would = Vec::from_iter(request.names.iter().map(|own| format!("take the snapshot {name}/{own}")));
        let snapshots = run.apply(pool.plan_snapshots(&request.names, now()).await?, would).await?;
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
        run: Run,
        pool: &str,
        name: &str,
        _: DeleteSnapshot,
    ) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let owner = pools.get(pool)?;
        let id = owner.snapshot(name)?.id;
        let would = deletions(run, owner, |other, _| other == id).await?;
        run.apply(owner.plan_snapshot_deletion(name).await?, would).await?;
        tracing::info!(event = "snapshot.deleted", pool, "deleted the snapshot {pool}/{name}");
        Ok(())
    }

    pub async fn clone_volume(
        &self,
        run: Run,
        pool: &str,
        request: CloneVolume,
    ) -> Result<VolumeStatus, Halt> {
        let (CloneVolume { snapshot, name, settings }, mut pools) = (request, self.pools.lock().await);
        let plan = pools.get(pool)?.plan_clone(&snapshot, &name, |old| settings.applied_to(old)).await?;
        let would = format!("clone {pool}/{snapshot} as the volume {}", planned(&plan, &name));
        let clone = run.apply(plan, would).await?;
        tracing::info!(
            event = "volume.created",
            pool,
            "cloned {pool}/{snapshot} as the volume {pool}/{name}"
        );
        Ok(status::of_volume(pool, &clone, Default::default()))
    }

    pub async fn roll_back(
        &self,
        run: Run,
        name: &str,
        RollBack { snapshot, force, .. }: RollBack,
    ) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        if let Some(export) = pool.catalog().export_of(pool.snapshot(&snapshot)?.volume).filter(|_| !force)
            && let Some(connected) = self.connected(&export.serial, export.nqn.as_deref()).await.first()
        {
            return Err(Error::Conflict(format!(
                "{} is connected to the volume, and a filesystem that is mounted would be ruined; disconnect it, or \
                 pass --force",
                connected.host
            )).into());
        }
        let would = format!(
            "roll back to {name}/{snapshot}, and lose what was written since the volume's last snapshot"
        );
        run.apply(pool.plan_rollback(&snapshot)?, would).await?;
        tracing::info!(
            event = "volume.rolled_back",
            pool = name,
            "rolled back to the snapshot {name}/{snapshot}"
        );
        Ok(())
    }
}
