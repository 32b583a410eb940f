//! The pool's volumes that are caches of another node's.

use std::rc::Rc;

use tierline_format::{Error, Failure, Origin, SyncMode, Volume, VolumeId};
use tierline_remote::cache::Cache;
use tierline_remote::link::End;
use tierline_remote::{Link, News, Outgoing};

use crate::plan::Plan;
use crate::volumes::{self, exports, settings};
use crate::{Pool, VolumeChange, VolumeOptions};

pub(crate) async fn with_cache<T: Send + 'static>(
    pool: &Pool,
    id: VolumeId,
    job: impl FnOnce(Rc<Cache>) -> T + Send + 'static,
) -> Result<T, Error> {
    pool.monitor()
        .on_coordinator(id, async move |engine, handle| engine.coordinator::<Cache>(handle).map(job))
        .await
}

pub(crate) fn check_not_a_cache(pool: &Pool, id: VolumeId, verb: &str) -> Result<(), Error> {
    let Some(cache) = pool.catalog.volume(id).filter(|volume| volume.origin.is_some()) else {
        return Ok(());
    };
    Err(Error::Conflict(format!(
        "cannot {verb} {}, as it is a remote cache; do that at its origin",
        cache.name
    )))
}

pub async fn plan_creation(
    pool: &mut Pool,
    options: VolumeOptions,
    origin: Origin,
) -> Result<Plan<'_, Volume>, Error> {
    origin.settings.check().map_err(Error::invalid)?;
    let mut catalog = pool.catalog.clone();
    let planned = volumes::new_volume(pool, &mut catalog, options)?;
    let volume = Volume { origin: Some(origin), sync: SyncMode::Always, ..planned };
    volumes::plan_addition(pool, catalog, volume).await
}

/// It does nothing for another kind of volume.
pub(crate) async fn start(pool: &Pool, volume: &Volume) -> Result<(), Error> {
    if volume.origin.is_none() {
        return Ok(());
    }
    let (record, pool_name, patience) = (volume.clone(), pool.catalog.name.clone(), pool.node.patience);
    let chunks = pool.on_lanes(async move |lane| lane.mapped_chunks(&record).await).await?;
    let chunks = chunks.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
    pool.monitor()
        .on_coordinator(volume.id, async move |engine, handle| {
            Cache::start(engine, handle, pool_name, patience, chunks)
        })
        .await
}

/// Begins a session on a connection that the origin has accepted, and ends any other.
pub async fn link_to_origin(pool: &Pool, id: VolumeId) -> Result<(Link, Outgoing), Error> {
    let (outbox, outgoing) = Outgoing::new();
    let own = outbox.clone();
    let session = with_cache(pool, id, move |cache| cache.open(own)).await?;
    Ok((Link::new(&pool.node, pool.handle(id), End::Cache(session), outbox), outgoing))
}

/// Stores what the origin says of itself.
pub async fn follow_origin(pool: &mut Pool, id: VolumeId, news: &News) -> Result<(), Error> {
    let old = pool.catalog.volume(id).filter(|volume| volume.follows_origin()).ok_or(Failure::Gone)?.clone();
    if news.size_bytes > old.size_bytes {
        settings::store_volume(pool, &old.name, VolumeChange::size(news.size_bytes)).await?;
    }
    if news.reservations != old.reservations {
        exports::store_reservations(pool, id, &news.reservations).await?;
    }
    Ok(())
}

/// Ends every session with another node for good, and fails the I/O that waits for one. Caches give up their
/// leases, so that their origins need not wait.
pub async fn hang_up(pool: &Pool) -> Result<(), Error> {
    let tag = pool.tag;
    pool.node.on_all(async move |engine| engine.hang_up(tag)).await.map(drop)
}
