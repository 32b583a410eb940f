//! Being the end of a replica that a peer calls.

use std::sync::Arc;

use tierline_format::Error;
use tierline_link::{Connection, Key};
use tierline_pool::backup::transfer::{Channel, End};
use tierline_remote::replication::{Call, Note, Purpose};

use super::channel::PeerChannel;
use crate::actor::handle::PoolHandle;
use crate::hosts::exporting::{ExportingPool, check_no_hosts};
use crate::manager::Manager;
use crate::now;
use crate::peers::origin::{absent, granted};

/// With those that this node has begun.
const CONNECTIONS_MAX: usize = 128;

/// Returns the peer's name. Only a peer that may write the volumes may make them its copy.
fn check_grants(manager: &Manager, key: Key, call: &Call) -> Result<String, Error> {
    let (writes, mut peer) =
        (matches!(call.purpose, Purpose::Push(_) | Purpose::Demote { .. }), String::new());
    for (volume, _) in &call.volumes {
        let grant;
        (peer, grant) = granted(manager, key, |grant| grant.uuid == *volume)?;
        if writes && grant.read_only {
            let name = grant.name;
            return Err(Error::Conflict(format!(
                "{name} is granted read-only; invite the node again without --read-only"
            )));
        }
    }
    Ok(peer)
}

async fn admit(manager: &Manager, key: Key, call: &Call) -> Result<(String, Arc<PoolHandle>), Error> {
    let peer = check_grants(manager, key, call)?;
    let (_, grant) =
        granted(manager, key, |grant| call.volumes.first().is_some_and(|it| it.0 == grant.uuid))?;
    let (pool, _) = manager.pools.find_volume(grant.uuid).ok_or_else(|| absent(&grant))?;
    if let Purpose::Demote { force: false, .. } = call.purpose {
        let catalog = &pool.view()?.catalog;
        let volumes = call.volumes.iter().filter_map(|(uuid, _)| Some(catalog.unit_with(*uuid)?.id));
        check_no_hosts(manager, catalog, &Vec::from_iter(volumes)).await?;
    }
    Ok((peer, pool))
}

/// For before the greeting is answered.
pub fn check_room(manager: &Manager, key: Key) -> Result<(), Error> {
    granted(manager, key, |_| true)?;
    let has_room = manager.replication.is_stopping.receiver_count() < CONNECTIONS_MAX;
    has_room
        .then_some(())
        .ok_or_else(|| Error::Conflict(format!("it has {CONNECTIONS_MAX} transfers already")))
}

pub async fn answer(manager: Arc<Manager>, connection: Connection, key: Key) -> Result<(), Error> {
    let own = manager.clone();
    let converse = async move |is_stopping| {
        let channel = &mut PeerChannel::new(connection, "the peer".into(), is_stopping, Box::new(|| Ok(0)));
        let Note::Call(call) = channel.receive().await? else {
            return Err(Error::invalid("it has not said what it wants"));
        };
        let (peer, pool) = match admit(&manager, key, &call).await {
            Ok(admitted) => admitted,
            Err(error) => return channel.send(Note::Failed(error.to_string())).await.and(Err(error)),
        };
        let (guard, wanted) = (manager.clone(), call.clone());
        channel.set_allowance(Box::new(move || check_grants(&guard, key, &wanted).map(|_| 0)));
        let (replica, is_transfer) =
            ((pool.uuid, call.replica), matches!(call.purpose, Purpose::Pull | Purpose::Push(_)));
        let is_listed = is_transfer && pool.view()?.catalog.protection.replica(call.replica).is_some();
        let is_demotion = matches!(call.purpose, Purpose::Demote { is_dry_run: false, .. });
        let (progress, pool) = (
            if is_listed { manager.replication.begin(replica) } else { Arc::default() },
            ExportingPool(pool),
        );
        let outcome = End { pool: &pool, channel, peer: peer.clone(), progress: &progress, now: now() }
            .answer(call)
            .await;
        if is_listed {
            manager.replication.end(replica, outcome.as_ref().err().map(ToString::to_string));
        } else if is_demotion && outcome.is_ok() {
            let pool = &pool.0.name;
            tracing::warn!(
                event = "replica.reversed",
                pool,
                "{peer} has made volumes of the pool {pool} its replica"
            );
        }
        // The caller reports what has gone wrong from here on.
        Ok(())
    };
    own.replication.on_own_thread(converse).await
}
