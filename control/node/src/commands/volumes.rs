//! Creating, changing and deleting volumes.

use crate::status;
use bytesize::ByteSize;
use tierline_api_types::{ChangeVolume, CreateVolume, DeleteVolume, VolumeStatus};
use tierline_format::{Error, Volume, VolumeId};
use tierline_pool::plan::Plan;
use tierline_pool::volumes::{self, settings};
use tierline_pool::{Pool, VolumeChange, VolumeOptions};

use super::remote_caches::{create_remote_cache, leave_origin};
use crate::events::settings_in;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

/// What a dry run says of the volumes and snapshots that are deleted. `is_doomed` gets the id of each, and of its volume.
pub(super) async fn deletions(
    run: Run,
    pool: &Pool,
    is_doomed: impl Fn(VolumeId, VolumeId) -> bool,
) -> Result<Vec<String>, Error> {
    if run == Run::Real {
        return Ok(Vec::new());
    }
    let (catalog, (_, stats)) = (pool.catalog(), pool.stats().await?);
    let volumes = catalog.volumes.iter().filter(|volume| volume.subscriber.is_none());
    let volumes = volumes.map(|volume| ("volume", volume.id, volume.id, volume.name.clone()));
    let snapshots = catalog.snapshots.iter().filter_map(|snapshot| {
        let name = format!("{}@{}", catalog.volume(snapshot.volume)?.name, snapshot.name);
        Some(("snapshot", snapshot.id, snapshot.volume, name))
    });
    let sentence = |(kind, id, _, name)| {
        let used = ByteSize(stats.get(&id).map_or(0, |stats| stats.used_bytes));
        format!("delete the {kind} {}/{name}, which holds {used}", catalog.name)
    };
    Ok(volumes.chain(snapshots).filter(|(_, id, volume, _)| is_doomed(*id, *volume)).map(sentence).collect())
}

/// A volume as a plan leaves it, such as `tank/db, of 1.0 GiB`.
pub(super) fn planned(plan: &Plan<'_, Volume>, name: &str) -> String {
    let catalog = plan.outcome();
    let size_bytes =
        catalog.volumes.iter().find(|volume| volume.name == name).map_or(0, |volume| volume.size_bytes);
    format!("{}/{name}, of {}", catalog.name, ByteSize(size_bytes))
}

pub async fn create_volume(
    manager: &Manager,
    run: Run,
    pool: String,
    request: CreateVolume,
) -> Result<VolumeStatus, Halt> {
    let defaults = VolumeOptions::new(&request.name, request.size_bytes);
    let options = VolumeOptions {
        sector_bytes: request.sector_bytes.unwrap_or(defaults.sector_bytes),
        settings: request.settings.applied_to(defaults.settings),
        sync: request.sync,
        ..defaults
    };
    let volume = match &request.origin {
        Some(_)
            if request.size_bytes != 0 || request.sector_bytes.is_some() || request.sync != defaults.sync =>
        {
            return Err(Error::Invalid(
                "a remote cache has its origin's size and sectors, and always syncs".into(),
            )
            .into());
        }
        Some(origin) => {
            create_remote_cache(manager, run, &pool, options, origin, request.remote_cache).await?
        }
        None if request.remote_cache != Default::default() => {
            return Err(
                Error::Invalid("only a remote cache has those settings; name its --origin".into()).into()
            );
        }
        None => {
            manager
                .pools
                .get(&pool)?
                .command(async move |_, pool| {
                    let plan = volumes::plan_creation(pool, options).await?;
                    let would = format!("create the volume {}", planned(&plan, &request.name));
                    run.apply(plan, would).await
                })
                .await?
        }
    };
    tracing::info!(event = "volume.created", pool, "created the volume {pool}/{}", volume.name);
    Ok(status::of_volume(&pool, &volume, Default::default()))
}

pub async fn change_volume(
    manager: &Manager,
    run: Run,
    pool_name: String,
    name: String,
    request: ChangeVolume,
) -> Result<VolumeStatus, Halt> {
    manager.pools.get(&pool_name)?.command(async move |manager, pool| {
    let new = request.settings.applied_to(pool.volume(&name)?.settings);
let mut change = VolumeChange { size_bytes: request.size_bytes, settings: Some(new), remote: None };
    if request.remote_cache != Default::default() {
        change.remote = Some(request.remote_cache.applied_to(pool.remote_cache(&name)?.1.settings));
    }
    let plan = settings::plan_for_volume(pool, &name, change).await?;
    let would = format!("leave the volume {}, with {}", planned(&plan, &name), settings_in(&request));
    let volume = run.apply(plan, would).await?;
    tracing::info!(
        event = "volume.changed",
        pool = pool_name,
        "changed the volume {pool_name}/{name}: {}",
        settings_in(&request)
    );
    let export = pool.catalog().export_of(volume.id);
    if let Some(export) =
        export.filter(|export| request.size_bytes.is_some() && manager.publisher.is_published(export))
        && let Err(error) = manager.publisher.publish(pool, export).await
    {
        warn(format!(
            "hosts may not see the new size of {pool_name}/{name} until the pool is opened again: {error}"
        ));
    }
    let (_, mut stats) = pool.stats().await?;
    let snapshots = pool.catalog().snapshots_of(volume.id).filter_map(|snapshot| stats.get(&snapshot.id));
    let snapshot_bytes = snapshots.map(|stats| stats.used_bytes).sum();
    Ok(VolumeStatus {
        snapshot_bytes,
        ..status::of_volume(&pool_name, &volume, stats.remove(&volume.id).unwrap_or_default())
    })
}).await
}

pub async fn delete_volume(
    manager: &Manager,
    run: Run,
    pool_name: String,
    name: String,
    DeleteVolume { snapshots: with_snapshots, .. }: DeleteVolume,
) -> Result<(), Halt> {
    let owner = manager.pools.get(&pool_name)?;
    let deleted = owner.command(async move |_, pool| {
        let Volume { id, uuid, origin, .. } = pool.volume(&name)?.clone();
        if let Some(snapshot) = pool.catalog().snapshots_of(id).next().filter(|_| !with_snapshots) {
            return Err(Error::Conflict(format!(
                "{name} has snapshots, such as {}; delete them first, or pass --snapshots",
                snapshot.name
            ))
            .into());
        }
        let would = deletions(run, pool, |_, volume| volume == id).await?;
        run.apply(volumes::plan_deletion(pool, id).await?, would).await?;
        tracing::info!(event = "volume.deleted", pool = pool_name, "deleted the volume {pool_name}/{name}");
        Ok((uuid, origin))
    });
    let (uuid, origin) = deleted.await?;
    if let Some(origin) = origin.filter(|origin| !origin.is_snapshot) {
        leave_origin(manager, &owner.name, &origin, uuid).await;
    }
    Ok(())
}
