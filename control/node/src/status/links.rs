//! What the node reports of its peers, and of the remote caches at both ends.

use std::sync::Arc;

use tierline_api_types::{GrantStatus, Links, PeerStatus, RemoteCacheStatus};

use crate::actor::handle::{OpenView, PoolHandle};
use crate::manager::Manager;
use crate::peers::origin::holder;
use crate::peers::{Grant, OriginNode};

pub async fn observe(manager: &Manager, pools: &[(Arc<PoolHandle>, Arc<OpenView>)]) -> Links {
    let (mut remote_caches, mut cached_elsewhere) = (Vec::new(), Vec::new());
    for (_, pool) in pools {
        for volume in &pool.catalog.volumes {
            if let Some(origin) = volume.origin.clone() {
                remote_caches.push(RemoteCacheStatus {
                    pool: pool.catalog.name.clone(),
                    volume: volume.name.clone(),
                    peer: origin.peer,
                    origin: origin.name,
                    read_only: origin.read_only,
                    settings: origin.settings,
                    error: manager.dialler.error_of(volume.uuid),
                    status: pool.monitor.remote_cache_status(volume.id).await.unwrap_or_default(),
                });
            } else if let Some(cache) = &volume.subscriber {
                let status =
                    pool.monitor.subscriber_status(cache.volume, volume.id).await.unwrap_or_default();
                cached_elsewhere.push(holder(&pool.catalog, cache, status));
            }
        }
    }
    cached_elsewhere.extend(manager.snapshot_caches.list());
    let book = manager.peers.book();
    let mut peers: Vec<_> = book.origins.iter().map(|(name, origin)| of_origin(name, origin)).collect();
    peers.extend(book.guests.iter().map(|(name, guest)| {
        let grant = |grant: &Grant| GrantStatus { volume: grant.name.clone(), read_only: grant.read_only };
        let may_cache = guest.grants.iter().map(grant).collect();
        PeerStatus { name: name.clone(), key: guest.key.into(), may_cache, ..PeerStatus::default() }
    }));
    Links { peers, remote_caches, cached_elsewhere }
}

pub fn of_origin(name: &str, origin: &OriginNode) -> PeerStatus {
    let OriginNode { key, addresses, volumes } = origin.clone();
    PeerStatus { name: name.into(), key: key.into(), addresses, offers: volumes, may_cache: Vec::new() }
}
