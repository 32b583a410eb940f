//! Creating, changing and deleting volumes.

use crate::status;
use bytesize::ByteSize;
use tierline_api_types::plans::DryRunReport;
use tierline_api_types::{ChangeVolume, CreateVolume, DeleteVolume, VolumeStatus};
use tierline_format::{Error, Volume, VolumeId};
use tierline_pool::plan::Plan;
use tierline_pool::volumes::space::SpaceRules;
use tierline_pool::volumes::{self, settings, space};
use tierline_pool::{Pool, VolumeChange, VolumeOptions};

use super::remote_caches::{create_remote_cache, leave_origin};
use crate::events::settings_in;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

/// What a dry run says of the volumes and snapshots that are deleted.
pub(super) async fn deletions(
    run: Run,
    pool: &Pool,
    is_doomed: impl Fn(VolumeId) -> bool,
) -> Result<Vec<String>, Error> {
    if run == Run::Real {
        return Ok(Vec::new());
    }
    let (catalog, stats) = (pool.catalog(), pool.stats().await?);
    let volumes = catalog.volumes.iter().filter(|volume| !catalog.hides(volume) && is_doomed(volume.id));
    let volumes = volumes.map(|volume| {
        let status = status::of_volume_in(catalog, volume, &stats, 0);
        let holds =
            (!status.counting).then(|| format!(", which holds {}", ByteSize(status.stats.used_bytes)));
        let shared = Some(ByteSize(status.stats.deduplicated_bytes)).filter(|bytes| bytes.0 > 0);
        let shared = shared.map(|bytes| {
            format!("; it also has {bytes} in shared blocks, of which it may be the last owner")
        });
        format!(
            "delete the volume {}/{}{}{}",
            catalog.name,
            volume.name,
            holds.unwrap_or_default(),
            shared.unwrap_or_default()
        )
    });
    let snapshots =
        catalog.snapshots.iter().filter(|snapshot| is_doomed(snapshot.id)).filter_map(|snapshot| {
            let volume = &catalog.volume(snapshot.volume)?.name;
            let shares = stats.1.get(&snapshot.volume).is_some_and(|it| it.deduplicated_bytes > 0);
            let shared = if shares { "; it may be the last owner of shared blocks too" } else { "" };
            Some(format!("delete the snapshot {}/{volume}@{}{shared}", catalog.name, snapshot.name))
        });
    Ok(volumes.chain(snapshots).collect())
}

/// The same with what that frees, for some of a pool that stays.
pub(super) async fn deletion(run: Run, pool: &Pool, units: &[VolumeId]) -> Result<DryRunReport, Error> {
    if run == Run::Real {
        return Ok(DryRunReport::default());
    }
    let freed_bytes = space::freed_by(pool, units).await?;
    Ok(DryRunReport::from(deletions(run, pool, |id| units.contains(&id)).await?).freeing(freed_bytes))
}

/// What follows from a snapshot limit, if the volume's snapshots have reached it already.
async fn shortfall(pool: &Pool, name: &str, limit_bytes: Option<u64>) -> Result<Option<String>, Error> {
    let Some(limit_bytes @ 1..) = limit_bytes else { return Ok(None) };
    let (id, (_, stats)) = (pool.volume(name)?.id, pool.stats().await?);
    let used_bytes = stats.get(&id).map_or(0, |stats| stats.snapshot_space_bytes);
    Ok((used_bytes >= limit_bytes).then(|| {
        format!(
            "refuse new snapshots of {}/{name}, and writes over what its snapshots share, as they hold {} already",
            pool.catalog().name,
            ByteSize(used_bytes)
        )
    }))
}

/// What follows if a volume that is compressed or deduplicated comes to reserve its space.
fn end_of_savings(pool: &Pool, name: &str, reserves: bool) -> Result<Option<String>, Error> {
    let (catalog, id) = (pool.catalog(), pool.volume(name)?.id);
    let saves = catalog.compression(id) != Default::default() || catalog.deduplicates(id);
    Ok((saves && reserves).then(|| {
        format!(
            "turn off compression and deduplication for {}/{name}, as it reserves its space",
            catalog.name
        )
    }))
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
    let snapshot_limit_bytes = request.snapshot_limit_bytes.unwrap_or(0);
    let (compression, dedup) = (request.compression.unwrap_or_default(), request.dedup.unwrap_or(false));
    let rules = SpaceRules {
        snapshot_limit: Some(snapshot_limit_bytes),
        compression: Some(compression),
        dedup: Some(dedup),
    };
    let volume = match &request.origin {
        Some(_) if rules.reduce() => return Err(space::unreduced_cache().into()),
        Some(_) if snapshot_limit_bytes > 0 => {
            return Err(Error::invalid("a remote cache has no snapshots to limit").into());
        }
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
                    let plan = volumes::plan_creation(pool, options, rules).await?;
                    let would = format!("create the volume {}", planned(&plan, &request.name));
                    run.apply(plan, would).await
                })
                .await?
        }
    };
    tracing::info!(event = "volume.created", pool, "created the volume {pool}/{}", volume.name);
    Ok(VolumeStatus {
        snapshot_limit_bytes,
        compression,
        dedup,
        ..status::of_volume(&pool, &volume, Default::default())
    })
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
    let shortfall = shortfall(pool, &name, request.snapshot_limit_bytes).await?;
    let rules = SpaceRules { snapshot_limit: request.snapshot_limit_bytes, compression: request.compression, dedup: request.dedup };
    let effects = Vec::from_iter(shortfall.into_iter().chain(end_of_savings(pool, &name, new.reserve_space)?));
    let plan = settings::plan_for_volume(pool, &name, change, rules).await?;
    let would = format!("leave the volume {}, with {}", planned(&plan, &name), settings_in(&request));
    let volume = run.apply(plan, Vec::from_iter([would].into_iter().chain(effects.clone()))).await?;
    for effect in effects {
        warn(format!("the pool will {effect}"));
    }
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
    let stats = pool.stats().await?;
    let snapshots = pool.catalog().snapshots_of(volume.id).filter_map(|snapshot| stats.1.get(&snapshot.id));
    let snapshot_bytes = snapshots.map(|stats| stats.used_bytes).sum();
    Ok(status::of_volume_in(pool.catalog(), &volume, &stats, snapshot_bytes))
}).await
}

pub async fn delete_volume(
    manager: &Manager,
    run: Run,
    pool_name: String,
    name: String,
    DeleteVolume { snapshots: with_snapshots, .. }: DeleteVolume,
) -> Result<(), Halt> {
    let (owner, own_name) = (manager.pools.get(&pool_name)?, format!("{pool_name}/{name}"));
    let deleted = owner.command(async move |_, pool| {
        let Volume { id, uuid, origin, .. } = pool.volume(&name)?.clone();
        if let Some(snapshot) = pool.catalog().snapshots_of(id).next().filter(|_| !with_snapshots) {
            return Err(Error::Conflict(format!(
                "{name} has snapshots, such as {}; delete them first, or pass --snapshots",
                snapshot.name
            ))
            .into());
        }
        let would = deletion(run, pool, &pool.catalog().with_snapshots(&[id])).await?;
        run.apply(volumes::plan_deletion(pool, id).await?, would).await?;
        tracing::info!(event = "volume.deleted", pool = pool_name, "deleted the volume {pool_name}/{name}");
        Ok((uuid, origin))
    });
    let (uuid, origin) = deleted.await?;
    if let Some(origin) = origin {
        let advice = format!("`tierline peer remove PEER --cache {own_name}`");
        leave_origin(manager, &owner.name, (&origin.peer, origin.uuid), uuid, &advice).await;
    }
    Ok(())
}
