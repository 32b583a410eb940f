//! Creating, changing and deleting volumes.

use crate::status;
use bytesize::ByteSize;
use tierline_api_types::{ChangeVolume, CreateVolume, DeleteVolume, VolumeStatus};
use tierline_format::{Error, Volume};
use tierline_pool::plan::Plan;
use tierline_pool::volumes::space::SpaceRules;
use tierline_pool::volumes::{self, settings, space};
use tierline_pool::{Pool, VolumeChange, VolumeOptions};

use super::deletions::deletion;
use super::remote_caches::{create_remote_cache, leave_origin};
use super::repeats;
use crate::events::settings_in;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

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

/// The volume that an idempotent request finds.
async fn existing(pool: &Pool, run: Run, request: &CreateVolume) -> Result<Option<VolumeStatus>, Halt> {
    let Some(volume) = pool.volume(&request.name).ok().filter(|_| request.idempotent) else {
        return Ok(None);
    };
    let old = status::of_changed_volume(pool, volume).await;
    repeats::check_volume(request, &old)?;
    run.find_done(format!("the volume {}/{} exists", old.pool, old.name)).map(|()| Some(old))
}

fn options_of(request: &CreateVolume) -> (VolumeOptions, SpaceRules) {
    let defaults = VolumeOptions::new(&request.name, request.size_bytes);
    let options = VolumeOptions {
        sector_bytes: request.sector_bytes.unwrap_or(defaults.sector_bytes),
        settings: request.settings.applied_to(defaults.settings),
        sync: request.sync,
        ..defaults
    };
    let rules = SpaceRules {
        snapshot_limit: Some(request.snapshot_limit_bytes.unwrap_or(0)),
        compression: Some(request.compression.unwrap_or_default()),
        dedup: Some(request.dedup.unwrap_or(false)),
    };
    (options, rules)
}

fn log_creation(pool: &str, name: &str) {
    tracing::info!(event = "volume.created", pool, "created the volume {pool}/{name}");
}

pub async fn create_volume(
    manager: &Manager,
    run: Run,
    pool: String,
    request: CreateVolume,
) -> Result<VolumeStatus, Halt> {
    if let Some(origin) = request.origin.clone() {
        return create_cache(manager, run, pool, &origin, request).await;
    } else if request.remote_cache != Default::default() {
        return Err(Error::invalid("only a remote cache has those settings; name its --origin").into());
    }
    let create = async move |_: &Manager, pool: &mut Pool| {
        if let Some(old) = existing(pool, run, &request).await? {
            return Ok(old);
        }
        let (options, rules) = options_of(&request);
        let plan = volumes::plan_creation(pool, options, rules, &request.annotation).await?;
        let would = format!("create the volume {}", planned(&plan, &request.name));
        let volume = run.apply(plan, would).await?;
        log_creation(&pool.catalog().name, &volume.name);
        Ok(status::of_volume_in(pool.catalog(), &volume, &Default::default(), 0))
    };
    manager.pools.get(&pool)?.command(create).await
}

async fn create_cache(
    manager: &Manager,
    run: Run,
    pool: String,
    origin: &str,
    request: CreateVolume,
) -> Result<VolumeStatus, Halt> {
    let ((options, rules), settings) = (options_of(&request), request.remote_cache);
    if rules.reduce() {
        return Err(space::unreduced_cache().into());
    } else if rules.snapshot_limit != Some(0) {
        return Err(Error::invalid("a remote cache has no snapshots to limit").into());
    } else if request.size_bytes != 0 || request.sector_bytes.is_some() || request.sync != Default::default()
    {
        return Err(
            Error::invalid("a remote cache has its origin's size and sectors, and always syncs").into()
        );
    } else if request.annotation != Default::default() {
        return Err(Error::invalid("label a remote cache once it exists, with `tierline volume set`").into());
    }
    if request.idempotent {
        let find = async move |_: &Manager, pool: &mut Pool| existing(pool, run, &request).await;
        if let Some(old) = manager.pools.get(&pool)?.command(find).await? {
            return Ok(old);
        }
    }
    let volume = create_remote_cache(manager, run, &pool, options, origin, settings).await?;
    log_creation(&pool, &volume.name);
    Ok(status::of_volume(&pool, &volume, Default::default()))
}

pub async fn change_volume(
    manager: &Manager,
    run: Run,
    pool: String,
    name: String,
    request: ChangeVolume,
) -> Result<VolumeStatus, Halt> {
    let owner = manager.pools.get(&pool)?;
    owner.command(async move |manager, pool| change(manager, pool, run, &name, request).await).await
}

async fn change(
    manager: &Manager,
    pool: &mut Pool,
    run: Run,
    name: &str,
    request: ChangeVolume,
) -> Result<VolumeStatus, Halt> {
    let (pool_name, new) =
        (pool.catalog().name.clone(), request.settings.applied_to(pool.volume(name)?.settings));
    let mut change = VolumeChange { size_bytes: request.size_bytes, settings: Some(new), remote: None };
    if request.remote_cache != Default::default() {
        change.remote = Some(request.remote_cache.applied_to(pool.remote_cache(name)?.1.settings));
    }
    let shortfall = shortfall(pool, name, request.snapshot_limit_bytes).await?;
    let ChangeVolume { snapshot_limit_bytes: snapshot_limit, compression, dedup, .. } = request;
    let rules = SpaceRules { snapshot_limit, compression, dedup };
    let effects = Vec::from_iter(shortfall.into_iter().chain(end_of_savings(pool, name, new.reserve_space)?));
    let plan = settings::plan_for_volume(pool, name, change, rules, &request.annotation).await?;
    let would = format!("leave the volume {}, with {}", planned(&plan, name), settings_in(&request));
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
    Ok(status::of_changed_volume(pool, &volume).await)
}

pub async fn delete_volume(
    manager: &Manager,
    run: Run,
    pool_name: String,
    name: String,
    DeleteVolume { snapshots: with_snapshots, idempotent, .. }: DeleteVolume,
) -> Result<(), Halt> {
    let (owner, own_name) = (manager.pools.get(&pool_name)?, format!("{pool_name}/{name}"));
    let deleted = owner.command(async move |_, pool| {
        if idempotent && pool.volume(&name).is_err() {
            return run.find_done(format!("there is no volume {pool_name}/{name}")).map(|()| None);
        }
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
        Ok(origin.map(|origin| (uuid, origin)))
    });
    if let Some((uuid, origin)) = deleted.await? {
        let advice = format!("`tierline peer remove PEER --cache {own_name}`");
        leave_origin(manager, &owner.name, (&origin.peer, origin.uuid), uuid, &advice).await;
    }
    Ok(())
}
