//! Snapshots, holds, clones and rollback.

use crate::status;
use tierline_api_types::{
    CloneVolume, CreateSnapshots, DEFAULT_HOLD_TAG, HoldSnapshots, RollBack, SnapshotStatus, VolumeStatus,
};
use tierline_format::Error;
use tierline_pool::Pool;
use tierline_pool::backup::holds;
use tierline_pool::volumes::snapshots;

use super::volumes::{deletion, planned};
use crate::hosts::exporting::check_no_hosts;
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

pub async fn delete_snapshots(
    manager: &Manager,
    run: Run,
    pool: String,
    names: Vec<String>,
) -> Result<(), Halt> {
    check_some(&names, "snapshot")?;
    let delete = async move |_: &Manager, owner: &mut Pool| {
        let ids = names.iter().map(|name| Ok(owner.snapshot(name)?.id)).collect::<Result<Vec<_>, Error>>()?;
        let would = deletion(run, owner, &ids).await?;
        run.apply(snapshots::plan_deletion(owner, &names).await?, would).await?;
        let pool = &owner.catalog().name;
        tracing::info!(event = "snapshot.deleted", pool, "deleted the snapshot {}", listed(pool, &names));
        Ok(())
    };
    manager.pools.get(&pool)?.command(delete).await
}

pub(super) fn check_some(names: &[String], noun: &str) -> Result<(), Error> {
    if names.is_empty() { Err(Error::Invalid(format!("name a {noun}"))) } else { Ok(()) }
}

/// Such as `tank/a, tank/b, tank/c and 5 more`.
pub(super) fn listed(pool: &str, names: &[String]) -> String {
    let first = Vec::from_iter(names.iter().take(3).map(|name| format!("{pool}/{name}"))).join(", ");
    if names.len() > 3 { format!("{first} and {} more", names.len() - 3) } else { first }
}

/// Holds them, or else ends those holds.
pub async fn hold(
    manager: &Manager,
    run: Run,
    pool: String,
    request: HoldSnapshots,
    holds: bool,
) -> Result<(), Halt> {
    let (names, tag) = (request.names, request.tag.unwrap_or_else(|| DEFAULT_HOLD_TAG.into()));
    check_some(&names, "snapshot")?;
    let owner = manager.pools.get(&pool)?;
    let change = async move |_: &Manager, owner: &mut Pool| {
        let all = listed(&pool, &names);
        if holds {
            run.apply(
                holds::plan_holding(owner, &names, &tag).await?,
                format!("hold {all}, with the tag {tag}"),
            )
            .await?;
            tracing::info!(event = "snapshot.held", pool, "held {all}, with the tag {tag}");
        } else {
            run.apply(
                holds::plan_release(owner, &names, &tag).await?,
                format!("end the hold {tag} on {all}"),
            )
            .await?;
            tracing::info!(event = "snapshot.released", pool, "ended the hold {tag} on {all}");
        }
        Ok(())
    };
    owner.command(change).await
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
    let owner = manager.pools.get(&name)?;
    let roll_back = async move |manager: &Manager, pool: &mut Pool| {
        let volume = pool.snapshot(&snapshot)?.volume;
        if !force {
            check_no_hosts(manager, pool.catalog(), &[volume]).await?;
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
    };
    owner.command(roll_back).await
}
