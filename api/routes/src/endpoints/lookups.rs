//! What the GET routes take from the node's status: the part that is asked for, and that the caller may see.

use std::collections::BTreeSet;

use tierline_api_types::{
    ExportStatus, PeerStatus, PoolStatus, ScheduleStatus, Selection, SnapshotStatus, Status, VolumeStatus,
};
use tierline_control::status::status;
use tierline_format::Error;

use crate::endpoint::Context;

pub async fn part<T>(node: &Context, of: impl FnOnce(Status) -> T) -> Result<T, Error> {
    let mut status = status(node).await?;
    if let Some(scope) = &node.caller.scope {
        status.pools.retain(|it| scope.has_pool(&it.name));
        status.volumes.retain(|it| scope.has(&it.pool, &it.name));
        status.snapshots.retain(|it| scope.has(&it.pool, &it.volume));
        status.schedules.retain(|it| it.volumes.iter().all(|volume| scope.has(&it.pool, volume)));
        status.exports.retain(|it| scope.has_export(it));
    }
    Ok(of(status))
}

/// The first of a list that is the one.
pub fn one<T>(list: Vec<T>, what: String, is_it: impl Fn(&T) -> bool) -> Result<T, Error> {
    list.into_iter().find(is_it).ok_or_else(|| Error::NotFound(format!("there is no {what}")))
}

pub async fn pool(node: &Context, name: &str) -> Result<PoolStatus, Error> {
    one(part(node, |it| it.pools).await?, format!("pool {name:?}"), |it| it.name == name)
}

/// The status, if the node has that pool.
async fn with_pool(node: &Context, pool: &str) -> Result<Status, Error> {
    let status = Some(part(node, |it| it).await?).filter(|it| it.pools.iter().any(|own| own.name == pool));
    status.ok_or_else(|| Error::NotFound(format!("there is no pool {pool:?}")))
}

/// A program would take "not found" to mean that a volume is gone.
async fn of_open_pool(node: &Context, pool: &str) -> Result<Status, Error> {
    let status = with_pool(node, pool).await;
    node.check_is_open(pool).and(status)
}

pub async fn volumes(node: &Context, pool: &str, wish: Selection) -> Result<Vec<VolumeStatus>, Error> {
    let mut all = with_pool(node, pool).await?.volumes;
    all.retain(|it| it.pool == pool && wish.admits(&it.name, &it.annotation));
    Ok(wish.page(all, |it| it.name.clone()))
}

pub async fn volume(node: &Context, pool: &str, name: &str) -> Result<VolumeStatus, Error> {
    let all = of_open_pool(node, pool).await?.volumes;
    one(all, format!("volume {name:?} in {pool:?}"), |it| it.pool == pool && it.name == name)
}

pub async fn snapshots(node: &Context, pool: &str, wish: Selection) -> Result<Vec<SnapshotStatus>, Error> {
    let mut all = with_pool(node, pool).await?.snapshots;
    all.retain(|it| it.pool == pool && wish.admits(&it.full_name(), &it.annotation));
    Ok(wish.page(all, SnapshotStatus::full_name))
}

pub async fn snapshot(node: &Context, pool: &str, name: &str) -> Result<SnapshotStatus, Error> {
    let all = of_open_pool(node, pool).await?.snapshots;
    one(all, format!("snapshot {name:?} in {pool:?}"), |it| it.pool == pool && it.full_name() == name)
}

pub async fn schedules(node: &Context, pool: &str) -> Result<Vec<ScheduleStatus>, Error> {
    Ok(with_pool(node, pool).await?.schedules.into_iter().filter(|it| it.pool == pool).collect())
}

pub async fn exports(node: &Context, wish: Selection) -> Result<Vec<ExportStatus>, Error> {
    let Status { mut exports, volumes, snapshots, .. } = part(node, |it| it).await?;
    if wish.prefix.is_some() || wish.label.is_some() {
        let units = (volumes.iter().map(|it| (&it.pool, it.name.clone(), &it.annotation)))
            .chain(snapshots.iter().map(|it| (&it.pool, it.full_name(), &it.annotation)));
        let units = units.filter(|(_, name, annotation)| wish.admits(name, annotation));
        let wanted = BTreeSet::from_iter(units.map(|(pool, name, _)| format!("{pool}/{name}")));
        exports.retain(|export| export.volumes.iter().any(|it| wanted.contains(&it.volume)));
    }
    Ok(wish.page(exports, |it| it.name().into()))
}

pub async fn export(node: &Context, name: &str) -> Result<ExportStatus, Error> {
    let is_named = |it: &ExportStatus| {
        it.nqn.iter().chain(&it.iqn).chain(it.volumes.iter().map(|it| &it.volume)).any(|own| own == name)
    };
    one(part(node, |it| it.exports).await?, format!("export {name:?}"), is_named)
}

/// The status lists a node twice if it is both an origin and a cache to this one.
pub async fn peer(node: &Context, name: &str) -> Result<PeerStatus, Error> {
    let entries = part(node, |it| it.links.peers).await?.into_iter().filter(|it| it.name == name);
    let whole = entries.reduce(|origin, guest| PeerStatus { may_cache: guest.may_cache, ..origin });
    whole.ok_or_else(|| Error::NotFound(format!("there is no peer {name:?}")))
}
