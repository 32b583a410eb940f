//! Snapshots, clones and rollback.

use crate::status;
use tierline_api_types::{
    CloneVolume, CreateSnapshots, DeleteSnapshot, RollBack, SnapshotStatus, VolumeStatus,
};
use tierline_format::Error;
use tierline_pool::volumes::snapshots;

use super::volumes::{deletion, planned};
use crate::manager::Manager;
use crate::now;
use crate::run::{Halt, Run};

pub async fn create_snapshots(
    manager: &Manager,
    run: Run,
    name: String,
    request: CreateSnapshots,
) -> Result<Vec<SnapshotStatus>, Halt> {
    if request.names.is_empty() {
        return Err(Error::Invalid("name a snapshot to take".into()).into());
    }
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let would =
                Vec::from_iter(request.names.iter().map(|own| format!("take the snapshot {name}/{own}")));
            let taken =
                run.apply(snapshots::plan_creation(pool, &request.names, now()).await?, would).await?;
            tracing::info!(
                event = "snapshot.created",
                pool = name,
                "took {} in the pool {name}",
                request.names.join(", ")
            );
            // They have been taken, whether or not their figures can be had.
            let stats = pool.stats().await.unwrap_or_default();
            Ok(taken.iter().map(|snapshot| status::of_snapshot(pool.catalog(), snapshot, &stats)).collect())
        })
        .await
}

pub async fn delete_snapshot(
    manager: &Manager,
    run: Run,
    pool: String,
    name: String,
    _: DeleteSnapshot,
) -> Result<(), Halt> {
    manager
        .pools
        .get(&pool)?
        .command(async move |_, owner| {
            let id = owner.snapshot(&name)?.id;
            let would = deletion(run, owner, &[id]).await?;
            run.apply(snapshots::plan_deletion(owner, &name).await?, would).await?;
            tracing::info!(event = "snapshot.deleted", pool, "deleted the snapshot {pool}/{name}");
            Ok(())
        })
        .await
}

pub async fn clone_volume(
    manager: &Manager,
    run: Run,
    pool: String,
    request: CloneVolume,
) -> Result<VolumeStatus, Halt> {
    let CloneVolume { snapshot, name, settings } = request;
    manager
        .pools
        .get(&pool)?
        .command(async move |_, owner| {
            let plan = snapshots::plan_clone(owner, &snapshot, &name, |old| settings.applied_to(old)).await?;
            let would = format!("clone {pool}/{snapshot} as the volume {}", planned(&plan, &name));
            let clone = run.apply(plan, would).await?;
            tracing::info!(
                event = "volume.created",
                pool,
                "cloned {pool}/{snapshot} as the volume {pool}/{name}"
            );
            Ok(status::of_volume(&pool, &clone, Default::default()))
        })
        .await
}

pub async fn roll_back(
    manager: &Manager,
    run: Run,
    name: String,
    RollBack { snapshot, force, .. }: RollBack,
) -> Result<(), Halt> {
    manager.pools.get(&name)?.command(async move |manager, pool| {
    if let Some(export) = pool.catalog().export_of(pool.snapshot(&snapshot)?.volume).filter(|_| !force)
        && let Some(connected) = manager.publisher.connected(&export.serial, export.nqn.as_deref()).await.first()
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
    run.apply(snapshots::plan_rollback(pool, &snapshot)?, would).await?;
    tracing::info!(
        event = "volume.rolled_back",
        pool = name,
        "rolled back to the snapshot {name}/{snapshot}"
    );
    Ok(())
}).await
}
