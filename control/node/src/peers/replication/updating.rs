//! Keeping to the intervals of the replicas that this node calls for.

use std::sync::Arc;
use std::time::Duration;

use tierline_format::protection::{Replica, Role};
use tierline_format::{Catalog, Error};
use tokio::time::sleep;

use super::{Transfers, call};
use crate::actor::handle::PoolHandle;
use crate::manager::Manager;
use crate::{lock, now};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(10);
const RUNNING_MAX: usize = 16;

/// Once it has made a transfer, it no longer goes by the clock, which may be wrong.
fn is_due(catalog: &Catalog, replica: &Replica, transfers: &Transfers, now: u64) -> bool {
    let every = replica.settings.every_seconds;
    transfers.is_wished
        || match transfers.began_at.zip(transfers.ended_at) {
            Some((_, ended)) if transfers.error.is_some() => ended.elapsed() >= PAUSE_AFTER_ERROR,
            Some((began, _)) => began.elapsed().as_secs() >= every,
            None if catalog.protection.receptions.iter().any(|it| it.replica == Some(replica.uuid)) => true,
            None => replica.as_of.is_none_or(|as_of| !(as_of..as_of.saturating_add(every)).contains(&now)),
        }
}

pub async fn update_continually(manager: Arc<Manager>) {
    loop {
        sleep(LOOK_INTERVAL).await;
        if !manager.pools.has_open(|view| !view.catalog.protection.replicas.is_empty()) {
            continue;
        }
        let (pools, mut due) = (manager.pools.open(), Vec::new());
        for (pool, view) in pools.iter().filter(|(_, view)| view.monitor.outage().is_none()) {
            for replica in
                view.catalog.protection.replicas.iter().filter(|it| it.calls && it.role != Role::Promoted)
            {
                let transfers = manager.replication.transfers((pool.uuid, replica.uuid));
                if transfers.running.is_none() && is_due(&view.catalog, replica, &transfers, now()) {
                    due.push((transfers.began_at, pool, replica));
                }
            }
        }
        due.sort_by_key(|(began_at, ..)| *began_at);
        let running = lock(&manager.replication.transfers).values().filter(|it| it.running.is_some()).count();
        for (_, pool, replica) in due.into_iter().take(RUNNING_MAX.saturating_sub(running)) {
            let progress = manager.replication.begin((pool.uuid, replica.uuid));
            tokio::spawn(update(manager.clone(), pool.clone(), replica.clone(), progress));
        }
    }
}

async fn update(
    manager: Arc<Manager>,
    pool: Arc<PoolHandle>,
    replica: Replica,
    progress: Arc<super::Progress>,
) {
    let (Replica { uuid, role, peer, .. }, key) = (replica.clone(), (pool.uuid, replica.uuid));
    let allowance = {
        let (manager, pool, peer) = (manager.clone(), pool.clone(), peer.clone());
        move || {
            let own = pool
                .view()?
                .catalog
                .protection
                .replica(uuid)
                .filter(|it| it.role == role)
                .map(|it| it.settings);
            let own = own.filter(|_| manager.peers.book().origins.contains_key(&peer));
            own.map(|it| it.rate_limit)
                .ok_or_else(|| Error::Conflict("the replica or its peer has been changed".into()))
        }
    };
    let limits = (progress, Box::new(allowance) as _);
    let outcome =
        call((&manager, &pool), peer.clone(), limits, async move |end| end.update(uuid).await).await;
    let is_outdated =
        pool.view().is_ok_and(|it| it.catalog.protection.replica(uuid).is_none_or(|it| it.role != role));
    let error =
        outcome.as_ref().err().filter(|_| !is_outdated && manager.is_ready()).map(ToString::to_string);
    // What it has finished may be of long ago.
    if matches!(outcome, Ok(true)) {
        manager.replication.wish(key);
    }
    let (before, name) =
        (manager.replication.end(key, error.clone()), format!("{}/{}", pool.name, replica.volumes[0].name));
    match error {
        Some(error) if before.is_none() => {
            tracing::error!(
                event = "replica.failed",
                pool = pool.name,
                "the replica {name} cannot be updated: {error}"
            )
        }
        None if outcome.is_ok() && (before.is_some() || replica.as_of.is_none()) => {
            tracing::info!(
                event = "replica.updated",
                pool = pool.name,
                "the replica {name} has caught up with {peer}"
            )
        }
        _ => {}
    }
}
