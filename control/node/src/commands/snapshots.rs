//! Snapshots, holds, clones and rollback.

use crate::status;
use tierline_api_types::{
    CloneVolume, CreateSnapshots, DEFAULT_HOLD_TAG, DeleteSnapshots, HoldSnapshots, RollBack, SnapshotStatus,
    VolumeStatus,
};
use tierline_format::Error;
use tierline_pool::Pool;
use tierline_pool::backup::holds;
use tierline_pool::volumes::{clones, snapshots};

use super::deletions::deletion;
use super::repeats;
use super::volumes::planned;
use crate::hosts::exporting::{check_no_hosts, connected_hosts};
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
    let CreateSnapshots { names, annotation, idempotent } = request;
    let owner = manager.pools.get(&name)?;
    let take = async move |_: &Manager, pool: &mut Pool| {
        let found = names.iter().map(|own| pool.snapshot(own).ok().cloned()).collect::<Option<Vec<_>>>();
        let taken = if let Some(found) = found.filter(|_| idempotent) {
            for (own, old) in names.iter().zip(&found) {
                repeats::check_snapshot(
                    &format!("{name}/{own}"),
                    &annotation,
                    &pool.catalog().annotation(old.id),
                )?;
            }
            run.find_done(format!("the pool has {}", listed(&name, &names))).map(|()| found)?
        } else {
            let would = Vec::from_iter(names.iter().map(|own| format!("take the snapshot {name}/{own}")));
            let plan = snapshots::plan_creation(pool, &names, &annotation, now()).await?;
            let taken = run.apply(plan, would).await?;
            tracing::info!(
                event = "snapshot.created",
                pool = name,
                "took {} in the pool {name}",
                names.join(", ")
            );
            taken
        };
        // They have been taken, whether or not their figures can be had.
        let stats = pool.stats().await.unwrap_or_default();
        Ok(taken.iter().map(|snapshot| status::of_snapshot(pool.catalog(), snapshot, &stats)).collect())
    };
    owner.command(take).await
}

pub async fn delete_snapshots(
    manager: &Manager,
    run: Run,
    pool: String,
    DeleteSnapshots { mut names, idempotent }: DeleteSnapshots,
) -> Result<(), Halt> {
    check_some(&names, "snapshot")?;
    let delete = async move |_: &Manager, owner: &mut Pool| {
        let all = listed(&owner.catalog().name, &names);
        names.retain(|name| !(idempotent && matches!(owner.snapshot(name), Err(Error::NotFound(_)))));
        if names.is_empty() {
            return run.find_done(format!("there is no snapshot {all}"));
        }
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
    let owner = manager.pools.get(&pool)?;
    let clone = async move |_: &Manager, owner: &mut Pool| {
        let CloneVolume { snapshot: source, name, settings, annotation, idempotent } = &request;
        if let Some(old) = owner.volume(name).ok().filter(|_| *idempotent) {
            let old = status::of_changed_volume(owner, old).await;
            repeats::check_clone(&request, &old)?;
            return run.find_done(format!("the volume {pool}/{name} exists")).map(|()| old);
        }
        let plan = clones::plan(owner, source, name, |old| settings.applied_to(old), annotation).await?;
        let would = format!("clone {pool}/{source} as the volume {}", planned(&plan, name));
        let clone = run.apply(plan, would).await?;
        tracing::info!(event = "volume.created", pool, "cloned {pool}/{source} as the volume {pool}/{name}");
        Ok(status::of_volume_in(owner.catalog(), &clone, &Default::default(), 0))
    };
    owner.command(clone).await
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
        let hosts = connected_hosts(manager, run, pool.catalog().export_of(volume)).await;
        let hosts =
            hosts.map(|hosts| format!("change the data under {hosts}, which ruins a mounted filesystem"));
        let would = Vec::from_iter([would].into_iter().chain(hosts));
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
