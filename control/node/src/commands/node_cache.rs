//! Adding the node's read cache, changing it, and removing it.

use bytesize::ByteSize;
use tierline_api_types::{ChangeNodeCache, CreateNodeCache, NodeCacheStatus};
use tierline_format::Error;
use tierline_pool::NodeCache;
use tierline_system::machine::memory_available;

use crate::claims::Key;
use crate::devices::taking;
use crate::events::settings_in;
use crate::manager::Manager;
use crate::node_cache::{CacheState, status_of};
use crate::request::warn;
use crate::run::{Halt, Run};

fn absent() -> Error {
    Error::NotFound("the node has no read cache; `tierline node-cache add` makes one".into())
}

pub async fn add_node_cache(
    manager: &Manager,
    run: Run,
    request: CreateNodeCache,
) -> Result<NodeCacheStatus, Halt> {
    let check_absent = || match manager.node_cache.state() {
        CacheState::Absent => Ok(()),
        _ => Err(Error::Conflict(
            "the node has a read cache; to replace it, use `tierline node-cache remove` first".into(),
        )),
    };
    let (devices, _claim) =
        taking::for_formatting(manager, &request.devices, vec![Key::NodeCache], check_absent).await?;
    let modes = request.modes.applied_to(Default::default());
    let plan = NodeCache::plan_creation(&manager.node, devices, request.force, modes, memory_available())?;
    let would = format!("give the node a read cache on {} of SSD", ByteSize(plan.outcome().group.bytes()));
    let cache = run.apply(plan, would).await?;
    tracing::info!(event = "node_cache.added", "added the node cache");
    manager.node_cache.publish(&manager.pools, Some(&cache));
    *manager.node_cache.open.lock().await = Some(cache);
    manager.pools.save_or_warn();
    Ok(status_of(manager).await?.ok_or_else(absent)?)
}

pub async fn change_node_cache(
    manager: &Manager,
    run: Run,
    request: ChangeNodeCache,
) -> Result<NodeCacheStatus, Halt> {
    let _claim = manager.claims.claim(vec![Key::NodeCache]).await?;
    if let CacheState::Closed(waiting) = manager.node_cache.state() {
        return Err(Error::Conflict(format!("the node cache is not open: {}", waiting.reason)).into());
    }
    let mut open = manager.node_cache.open.lock().await;
    let cache = open.as_mut().ok_or_else(absent)?;
    run.commit(format!("change the node cache: {}", settings_in(&request)))?;
    let stored = cache.set_modes(request.applied_to(cache.record().modes)).await;
    manager.node_cache.publish(&manager.pools, Some(cache));
    match stored {
        Ok(()) => {}
        Err(Error::Unreachable) => return Err(Error::Unreachable.into()),
        Err(error) => {
            warn(format!("the node cache cannot store its modes, so they last until a restart: {error}"))
        }
    }
    Ok(status_of(manager).await?.ok_or_else(absent)?)
}

/// One that is not open, or whose labels cannot be erased, is only forgotten.
pub async fn remove_node_cache(manager: &Manager, run: Run) -> Result<(), Halt> {
    let _claim = manager.claims.claim(vec![Key::NodeCache]).await?;
    if matches!(manager.node_cache.state(), CacheState::Absent) {
        return Err(absent().into());
    }
    run.commit(String::from("remove the node cache, which loses no data"))?;
    let cache = manager.node_cache.open.lock().await.take();
    manager.node_cache.publish(&manager.pools, None);
    manager.pools.save_or_warn();
    if let Some(cache) = cache
        && let Err(error) = cache.destroy().await
    {
        warn(format!("the node cache's SSDs keep their labels ({error}), so using them again needs --force"));
    }
    tracing::info!(event = "node_cache.removed", "removed the node cache");
    Ok(())
}
