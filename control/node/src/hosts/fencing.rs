//! Keeps the pools in step with what hosts reserve, here and at the other sites of a volume.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use tierline_format::{Error, Failure, Origin, VolumeId};
use tierline_link::Connection;
use tierline_policies::reservation::{Notices, Reservations};
use tierline_pool::Pool;
use tierline_remote::News;
use tierline_remote::wire::{Answer, Greeting};
use tierline_sockets::UnitChange;
use tierline_target::{Alert, Fault, Unit, UnitState};
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::publisher::volume_of;
use crate::manager::Manager;
use crate::registry::served_volume;

/// Each fails only if another host has changed the reservations meanwhile.
const ATTEMPTS_MAX: usize = 16;

/// What is left of a change once the pool's actor has dealt with it.
enum Rest {
    /// Waiting until the volume's remote caches have it in force, if they were told.
    Stored(Option<BoxFuture<'static, Result<(), Error>>>),
    AskOrigin(Origin, UnitChange),
    /// The volume is no longer in that pool.
    Moved(UnitChange),
}

/// See [`tierline_target::Backend::change`]. Only the actor of the unit's pool changes its state.
pub async fn change_unit(manager: &Manager, unit: Arc<Unit>, mut change: UnitChange) -> Result<(), Fault> {
    if unit.is_standby() {
        return change_on_standby(manager, &unit, change).await;
    }
    let mut asked = None;
    let told = loop {
        let owner = manager.publisher.owner_of(&unit).filter(|owner| asked.replace(*owner) != Some(*owner));
        let gone = || if unit.is_removed() { Fault::Removed } else { Fault::Gone };
        let pool = owner.and_then(|owner| manager.pools.with_uuid(owner)).ok_or_else(gone)?;
        let own_unit = unit.clone();
        let store = async move |manager: &Manager, pool: &mut Pool| {
            Ok::<_, Error>(store(manager, pool, &own_unit, change).await)
        };
        match pool
            .send(async move |actor| actor.with_pool(store).await)
            .await
            .flatten()
            .map_err(|_| gone())??
        {
            Rest::Stored(told) => break told,
            Rest::AskOrigin(origin, change) => {
                let origin = &origin;
                let ask = |greeting| async move {
                    match origin.read_only {
                        true => Err(Fault::ReadOnly),
                        false => {
                            manager.peers.ask(&origin.peer, &greeting).await.map_err(|_| Fault::Disconnected)
                        }
                    }
                };
                return reserve_elsewhere(origin.uuid, &unit, change, ask).await.map(drop);
            }
            Rest::Moved(unused) => change = unused,
        }
    };
    if let Some(told) = told {
        told.await.map_err(|_| Fault::Gone)?;
    }
    settle(manager, &[unit]).await
}

async fn store(
    manager: &Manager,
    pool: &mut Pool,
    unit: &Unit,
    mut change: UnitChange,
) -> Result<Rest, Fault> {
    if unit.is_removed() {
        return Err(Fault::Removed);
    }
    let Some(volume) = volume_of(pool.catalog(), unit) else { return Ok(Rest::Moved(change)) };
    let (mut state, mut alerts, mut told) = (UnitState::clone(&unit.state()), Vec::new(), None);
    change(&mut state, &mut alerts);
    if state.reservations != unit.state().reservations {
        if let Some(origin) = volume.origin.filter(|_| unit.follows_origin) {
            return Ok(Rest::AskOrigin(origin, change));
        }
        pool.store_reservations(volume.id, &state.reservations).await.map_err(|error| {
            tracing::error!("the pool {} cannot store a reservation: {error}", pool.catalog().name);
            Fault::Unwritable
        })?;
        state.is_from_afar &= !state.reservations.is_empty();
        told =
            Some(Box::pin(pool.announce(volume.id, alerts.iter().filter_map(Alert::notice).collect())) as _);
    }
    manager.publisher.directory().publish_state(unit, state, &alerts);
    Ok(Rest::Stored(told))
}

/// Waits for the writes to these units that have begun.
pub async fn settle(manager: &Manager, units: &[Arc<Unit>]) -> Result<(), Fault> {
    let served = units.iter().filter(|unit| !unit.is_standby());
    manager.node.settle(served.map(|unit| unit.key.into()).collect()).await.map_err(|_| Fault::Gone)
}

/// A SCSI host registers by each of its paths, so the node that stands by passes that on.
async fn change_on_standby(manager: &Manager, unit: &Unit, change: UnitChange) -> Result<(), Fault> {
    let ask = |greeting| async move {
        let partner = manager.info.failover_partner.ok_or(Fault::Disconnected)?;
        manager.peers.ask_partner(partner, &greeting).await.map_err(|_| Fault::Disconnected)
    };
    let (state, alerts) = reserve_elsewhere(Uuid::from_bytes(unit.uuid), unit, change, ask).await?;
    manager.publisher.directory().publish_state(unit, state, &alerts);
    Ok(())
}

/// Has the node that decides a volume's reservations change them, and returns what has come of that. An origin answers
/// once the change is in force at every site, this one included.
async fn reserve_elsewhere<Asking: Future<Output = Result<(Answer, Connection), Fault>>>(
    volume: Uuid,
    unit: &Unit,
    mut change: UnitChange,
    ask: impl Fn(Greeting) -> Asking,
) -> Result<(UnitState, Vec<Alert>), Fault> {
    let mut old = UnitState::clone(&unit.state());
    // What a node that stands by knows may be a second old, so it also asks about what seems to change nothing.
    for _ in 0..ATTEMPTS_MAX {
        let (mut new, mut alerts) = (old.clone(), Vec::new());
        change(&mut new, &mut alerts);
        let is_change = new.reservations != old.reservations;
        if !is_change && !unit.is_standby() {
            return Ok((new, alerts));
        }
        let (expected, notices) =
            (old.reservations.clone(), alerts.iter().filter_map(Alert::notice).collect());
        match ask(Greeting::Reserve { volume, expected, new: new.reservations.clone(), notices }).await {
            Ok((Answer::Reservations(current), _)) => old.reservations = current,
            Ok((Answer::Done, _)) => return Ok((new, alerts)),
            _ if !is_change => return Ok((new, alerts)),
            Ok(_) => break,
            Err(fault) => return Err(fault),
        }
    }
    Err(Fault::Disconnected)
}

/// The other side of [`reserve_elsewhere`].
pub async fn reserve_for_peer(
    manager: &Manager,
    volume: Uuid,
    (expected, new): (Reservations, Reservations),
    notices: Notices,
) -> Result<Answer, Error> {
    let (pool, _) = manager.pools.find_volume(volume).ok_or(Failure::Gone)?;
    let stored = pool.call(async move |manager, pool| {
        let volume = served_volume(pool.catalog(), volume)?;
        if volume.reservations != expected {
            return Ok(Err(Answer::Reservations(volume.reservations)));
        } else if new == expected {
            return Ok(Err(Answer::Done));
        } else if volume.follows_origin() {
            return Err(Error::Conflict("its origin decides that".into()));
        }
        pool.store_reservations(volume.id, &new).await?;
        impose(manager, pool, volume.id, new, notices.clone());
        Ok::<_, Error>(Ok((pool.announce(volume.id, notices), pool.handle(volume.id))))
    });
    let (told, handle) = match stored.await? {
        Ok(stored) => stored,
        Err(answer) => return Ok(answer),
    };
    told.await?;
    manager.node.settle(vec![handle]).await.map(|()| Answer::Done)
}

/// When it returns, no host that the origin has fenced can still change the volume through this cache.
pub async fn follow_origin(manager: &Manager, cache: Uuid, news: News) -> Result<(), Error> {
    let (pool, _) = manager.pools.find_volume(cache).ok_or(Failure::Gone)?;
    let fenced = pool.call(async move |manager, pool| {
        let old = served_volume(pool.catalog(), cache)?;
        pool.follow_origin(old.id, &news).await?;
        let export = pool.catalog().export_of(old.id).filter(|export| manager.publisher.is_published(export));
        if let Some(export) = export.filter(|_| news.size_bytes > old.size_bytes) {
            manager.publisher.publish(pool, export).await?;
        }
        if news.reservations == old.reservations {
            return Ok(None);
        }
        impose(manager, pool, old.id, news.reservations, news.notices);
        Ok::<_, Error>(Some(pool.handle(old.id)))
    });
    match fenced.await? {
        Some(handle) => manager.node.settle(vec![handle]).await,
        None => Ok(()),
    }
}

/// Gives this node's hosts the reservations that were made at another.
fn impose(manager: &Manager, pool: &Pool, id: VolumeId, reservations: Reservations, notices: Notices) {
    let directory = manager.publisher.directory();
    let unit = pool.catalog().export_of(id).and_then(|export| {
        directory.export(&export.serial)?.unit(export.volumes.iter().position(|own| *own == Some(id))?)
    });
    if let Some(unit) = unit {
        let old = UnitState::clone(&unit.state());
        let generation =
            old.generation.wrapping_add((old.reservations.registrants != reservations.registrants).into());
        let state = UnitState { generation, is_from_afar: !reservations.is_empty(), reservations, ..old };
        directory.publish_state(&unit, state, &Vec::from_iter(notices.into_iter().map(Alert::of_notice)));
    }
}

/// Stores what the hosts of the runtime's own target reserve, until it is dropped.
pub async fn follow_reservations(manager: Arc<Manager>) {
    // Each unit's changes are stored in order, and wait for no other unit's.
    let mut last_changes = BTreeMap::<u64, JoinHandle<()>>::new();
    while let Some(target) = manager.runtime.target() {
        let (unit, reservations) = target.changed_reservations().await;
        last_changes.retain(|_, change| !change.is_finished());
        let (manager, key, earlier) = (manager.clone(), unit.key, last_changes.remove(&unit.key));
        let change = async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            // A failure is logged.
            let _ = change_unit(
                &manager,
                unit,
                Box::new(move |state, _| state.reservations = reservations.clone()),
            )
            .await;
        };
        last_changes.insert(key, tokio::spawn(change));
    }
}
