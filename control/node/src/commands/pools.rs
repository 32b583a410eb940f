//! Adding pools to the node, and removing them.

use std::sync::Arc;

use tierline_api_types::{ChangePool, CreatePool, DestroyPool, OpenPool, PoolStatus};
use tierline_format::keys::{Effort, NewKey};
use tierline_format::{Catalog, Error, Tuning};
use tierline_policies::access::Secret;
use tierline_pool::volumes::settings;
use tierline_pool::{Admission, Pool, PoolOptions, create, opening};
use tierline_system::disks::blocking;
use tierline_system::machine::memory_available;
use tierline_system::state_dir::Remembered;

use super::deletions::deletions;
use crate::actor::handle::{PoolHandle, Shown};
use crate::claims::{Claim, Key};
use crate::devices::taking;
use crate::events::settings_in;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::status::pool::of_pool;
use crate::{actor, keys};

pub async fn create_pool(manager: &Arc<Manager>, run: Run, request: CreatePool) -> Result<PoolStatus, Halt> {
    let check_name_is_free = || match manager.pools.get(&request.name) {
        Ok(_) => Err(Error::Conflict(format!("the pool {} exists already", request.name))),
        Err(_) => Ok(()),
    };
    let (names, keys) =
        ([&request.hdd[..], &request.cache].concat(), vec![Key::PoolName(request.name.clone())]);
    let (mut hdd, _claim) = taking::for_formatting(manager, &names, keys, check_name_is_free).await?;
    let wrap = |key: Option<Secret>| key.map(|key| NewKey::under(&key, Effort::USUAL)).transpose();
    let options = PoolOptions {
        key: blocking(move || wrap(request.key)).await??,
        name: request.name,
        cache: hdd.split_off(request.hdd.len()),
        hdd,
        raid: request.raid,
        tier: request.tier,
        cache_raid: request.cache_raid,
        cache_settings: request.cache_settings.applied_to(Default::default()),
        force: request.erase.force,
        discard_dirty_data: request.erase.discard_dirty_data,
        memory_available: memory_available(),
        tuning: Tuning { shards: request.shards, ..Tuning::default() },
    };
    let would =
        format!("create the {}pool {}", if options.key.is_some() { "encrypted " } else { "" }, options.name);
    let pool = run.rearrange(create::plan(&manager.node, options).await?, would).await?;
    let name = &pool.catalog().name;
    tracing::info!(event = "pool.created", pool = name, "created the pool {name}");
    Ok(adopt(manager, pool).await?)
}

/// Opens a pool that this node does not know, or whose devices it cannot find.
pub async fn open_pool(manager: &Arc<Manager>, run: Run, request: OpenPool) -> Result<PoolStatus, Halt> {
    let (devices, mut claim) = taking::members(manager, &request.devices, request.degraded).await?;
    let admission = Admission {
        takes_over: true,
        allows_absence: request.degraded,
        memory_available: memory_available(),
    };
    let advise = |error| match explain_absence(error) {
        error @ Error::Incomplete(_) if !request.degraded => Error::Conflict(format!(
            "{error}; if they are lost and the pool can do without them, pass --degraded"
        )),
        error @ Error::Incomplete(_) => Error::Conflict(format!(
            "{error}; that is more than its redundancy covers, and they may have the only copy of some data, so bring one back"
        )),
        error => error,
    };
    let key = keys::for_devices(manager, &devices, request.key.clone()).await?;
    let plan = opening::plan(&manager.node, devices, admission, key).await.map_err(advise)?;
    let (name, uuid) = (plan.outcome().name.clone(), plan.outcome().uuid);
    let is_taken = !claim.try_extend(&[Key::PoolName(name.clone())])
        || manager.pools.get(&name).is_ok_and(|known| known.uuid != uuid || known.view().is_ok());
    let given = Remembered::from(plan.outcome()).devices;
    let known = manager.pools.with_uuid(uuid).and_then(|known| known.remembered());
    let is_stale = known
        .is_some_and(|pool| pool.devices.iter().all(|known| given.iter().all(|it| it.uuid != known.uuid)));
    if is_taken {
        return Err(Error::Conflict(format!("this node has another pool named {name}")).into());
    } else if is_stale {
        return Err(Error::Conflict(format!(
            "the pool {name} went on without these devices, so they lack its later writes; attach the others \
             or, to give those writes up, run `tierline pool release {name}` first"
        ))
        .into());
    }
    let pool = run.rearrange(plan, format!("open the pool {name}")).await?;
    Ok(adopt(manager, pool).await?)
}

pub async fn change_pool(
    manager: &Manager,
    run: Run,
    name: String,
    request: ChangePool,
) -> Result<PoolStatus, Halt> {
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let new = request.cache_settings.applied_to(pool.catalog().cache_settings);
            let plan = settings::plan_for_pool(pool, new, request.space_warning_percent).await?;
            run.apply(plan, format!("change the pool {name}: {}", settings_in(&request))).await?;
            tracing::info!(
                event = "pool.changed",
                pool = name,
                "changed the pool {name}: {}",
                settings_in(&request)
            );
            Ok(of_pool(pool).await?)
        })
        .await
}

/// Gives a pool that has just been opened to its actor. The caller has claimed its name.
pub(super) async fn adopt(manager: &Arc<Manager>, pool: Pool) -> Result<PoolStatus, Error> {
    let (Catalog { name, uuid, .. }, status) = (pool.catalog(), of_pool(&pool).await);
    let handle = manager
        .pools
        .with_uuid(*uuid)
        .map_or_else(|| actor::spawn(manager, name.clone(), *uuid, Shown::Absent), Ok);
    match handle {
        Ok(handle) => handle.send(async |actor| actor.adopt(pool).await).await.and(status),
        Err(error) => pool.close().await.and(Err(error)),
    }
}

/// Claims a pool that is to leave the node.
pub(super) async fn claim_to_remove(
    manager: &Manager,
    name: &str,
) -> Result<(Arc<PoolHandle>, Claim), Error> {
    let pool = manager.pools.get(name)?;
    let claim = manager.claims.claim(vec![Key::PoolName(name.into()), Key::Pool(pool.uuid)]).await?;
    Ok((pool, claim))
}

/// Erases an open pool's labels. One that is not open is only forgotten.
pub async fn destroy_pool(
    manager: &Manager,
    run: Run,
    name: String,
    DestroyPool { force, .. }: DestroyPool,
) -> Result<(), Halt> {
    let (handle, _claim) = claim_to_remove(manager, &name).await?;
    let publisher = manager.publisher.clone();
    handle.send(async move |actor| {
        let (obstacle, would) = match actor.pool() {
            Some(pool) => (
                pool.catalog().volumes.iter().any(|it| !pool.catalog().hides(it)).then(|| format!("the pool {name} has volumes; delete them, or pass --force")),
                [vec![format!("destroy the pool {name}")], deletions(run, pool, |_| true).await?].concat(),
            ),
            None => (
                Some(format!("{}; pass --force to forget it and leave its devices as they are", actor.not_open())),
                vec![format!("forget the pool {name}, and leave its devices as they are")],
            ),
        };
        if let Some(obstacle) = obstacle.filter(|_| !force) {
            return Err(Error::Conflict(obstacle).into());
        }
        run.commit(would)?;
        if let Some(pool) = actor.retire() {
            publisher.withdraw_all(&pool).await;
            if let Err(error) = pool.destroy().await {
                warn(format!("some devices of {name} keep their labels ({error}), so using them again needs --force"));
            }
        }
        tracing::info!(event = "pool.destroyed", pool = name, "destroyed the pool {name}");
        Ok(())
    }).await?
}

/// Adds why a device that is there has been left out.
pub(super) fn explain_absence(mut error: Error) -> Error {
    if let Error::Incomplete(names) = &mut error {
        tierline_system::disks::explain_missing(names);
    }
    error
}
