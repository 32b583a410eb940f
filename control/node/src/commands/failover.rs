//! Giving a pool to a pair of nodes, and changing which of them serves it. Promoting and demoting can be repeated.

use std::sync::Arc;

use tierline_api_types::{FailoverStatus, JoinFailover};
use tierline_format::Error;
use tierline_pool::{failover, opening};
use tierline_system::machine::memory_available;
use tierline_system::state_dir::Remembered;

use super::pools::{adopt, claim_to_remove, explain_absence};
use crate::actor::handle::{PoolHandle, Shown, Standby};
use crate::actor::standby::{check_is_of_a_pair, check_pair};
use crate::claims::{Claim, Key};
use crate::devices::members::has_volatile_device;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::status::failover::of_pool;
use crate::{actor, keys};

fn stays_put(name: &str) -> Error {
    Error::Conflict(format!("the pool {name} does not fail over; see `tierline failover enable`"))
}

pub async fn status_of(manager: &Manager, name: &str) -> Result<FailoverStatus, Error> {
    of_pool(manager, &*manager.pools.get(name)?).await.ok_or_else(|| stays_put(name))
}

async fn claim(manager: &Manager, name: &str) -> Result<(Arc<PoolHandle>, Remembered, Claim), Error> {
    let (handle, claim) = claim_to_remove(manager, name).await?;
    let pool = handle.remembered().filter(|pool| pool.fails_over).ok_or_else(|| stays_put(name))?;
    Ok((handle, pool, claim))
}

pub async fn enable(manager: &Manager, run: Run, name: String) -> Result<FailoverStatus, Halt> {
    let (handle, would) = (
        manager.pools.get(&name)?,
        format!("let the pool {name} fail over, and no longer open it when the daemon starts"),
    );
    check_is_of_a_pair(manager)?;
    let enabled = handle.command(async move |manager, pool| {
        if has_volatile_device(pool.catalog()) {
            return Err(Error::Conflict(
                "the pool has a device in memory, which no other node can have".into(),
            )
            .into());
        }
        drop(failover::plan(pool, manager.peers.pairings()).await?);
        // The node's key must outlast a restart from now on.
        manager.peers.change(&manager.state_dir, |_| run.commit(would))?;
        Ok(failover::plan(pool, manager.peers.pairings()).await?.apply().await?)
    });
    enabled.await?;
    tracing::info!(event = "failover.enabled", pool = name, "the pool {name} now fails over");
    Ok(status_of(manager, &name).await?)
}

pub async fn disable(manager: &Manager, run: Run, name: String) -> Result<(), Halt> {
    let (handle, would) = (
        manager.pools.get(&name)?,
        format!("keep the pool {name} on this node, and open it when the daemon starts"),
    );
    let disabled = handle.command(async move |_, pool| match pool.catalog().failover {
        Some(_) => run.apply(failover::plan_end(pool).await?, would).await,
        None => Err(stays_put(&pool.catalog().name).into()),
    });
    disabled.await?;
    tracing::info!(event = "failover.disabled", pool = name, "the pool {name} no longer fails over");
    Ok(())
}

/// Has this node stand by for a pool that it does not know. It writes nothing to the devices.
pub async fn join(manager: &Arc<Manager>, run: Run, request: JoinFailover) -> Result<FailoverStatus, Halt> {
    check_is_of_a_pair(manager)?;
    let devices = manager.devices.open_all_to_read(&request.devices).await?;
    let key = keys::for_devices(manager, &devices, request.key).await?;
    let catalog = failover::glance(&manager.node, devices, key.clone()).await.map_err(explain_absence)?;
    let (name, uuid) = (catalog.name.clone(), catalog.uuid);
    let _claim = manager.claims.claim(vec![Key::PoolName(name.clone()), Key::Pool(uuid)]).await?;
    if manager.pools.get(&name).is_ok() || manager.pools.with_uuid(uuid).is_some() {
        return Err(Error::Conflict(format!(
            "this node has a pool named {name} already; see `tierline pool release`"
        ))
        .into());
    }
    check_pair(manager, &catalog)?;
    let pairings = failover::pairings_in(&catalog, key.as_ref()).ok_or_else(|| stays_put(&name))?;
    manager.peers.check_adoption(&pairings)?;
    run.commit(format!("stand by for the pool {name}, and share the other node's key and peers"))?;
    manager.peers.adopt(&manager.state_dir, &pairings)?;

    let standby = Standby::new(Remembered::from(&catalog));
    let handle = actor::spawn(manager, name.clone(), uuid, Shown::Absent)?;
    handle.send(async move |actor| actor.begin_standby(standby, &catalog, key)).await?;
    tracing::info!(event = "failover.joined", pool = name, "standing by for the pool {name}");
    Ok(status_of(manager, &name).await?)
}

/// Opens the pool here once the other node has closed it, or has been silent for long enough.
pub async fn promote(manager: &Arc<Manager>, run: Run, name: String) -> Result<FailoverStatus, Halt> {
    let (handle, pool, mut claim) = claim(manager, &name).await?;
    check_is_of_a_pair(manager)?;
    if handle.view().is_ok() {
        run.commit(format!("go on serving the pool {name}"))?;
        return Ok(status_of(manager, &name).await?);
    }
    let in_use = || Error::Conflict(format!("a command is using the devices of {name}; try again"));
    let devices = manager.devices.find_devices(&pool, &mut claim).await?.ok_or_else(in_use)?;
    let key = match handle.send(async |actor| actor.key()).await? {
        None => keys::for_devices(manager, &devices, None).await?,
        key => key,
    };
    let take_over = async {
        let plan = opening::plan_promotion(&manager.node, devices, memory_available(), key);
        let plan = plan.await.map_err(explain_absence)?;
        check_pair(manager, plan.outcome())?;
        run.rearrange(plan, format!("serve the pool {name} from this node")).await
    };
    let advise = |halt| match halt {
        Halt::Refused(Error::Held(holder)) => Halt::Refused(Error::Conflict(format!(
            "the pool is in use on the node {holder:?}; run `tierline failover demote {name}` there first"
        ))),
        halt => halt,
    };
    adopt(manager, take_over.await.map_err(advise)?).await?;
    // The actor would do this a moment later, after the command has answered.
    handle.send(async |actor| actor.share_pairings().await).await?;
    tracing::info!(event = "failover.promoted", pool = name, "this node now serves the pool {name}");
    Ok(status_of(manager, &name).await?)
}

pub async fn demote(manager: &Manager, run: Run, name: String) -> Result<FailoverStatus, Halt> {
    let (handle, _, _claim) = claim(manager, &name).await?;
    run.commit(format!("close the pool {name}, and have its hosts wait until a node is promoted"))?;
    // What the actor is busy with may be waiting for the very devices that this node has lost.
    handle.view().iter().for_each(|view| view.monitor.stop_waiting());
    if let Err(error) = handle.send(async |actor| actor.stand_by().await).await? {
        warn(format!(
            "the pool {name} did not close cleanly ({error}); the next node recovers it from its journal"
        ));
    }
    Ok(status_of(manager, &name).await?)
}
