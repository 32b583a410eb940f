//! The remote caches that other nodes have of the pool's volumes.

use tierline_datapath::io::Quiesce;
use tierline_format::protection::User;
use tierline_format::{Catalog, Error, Failure, Subscriber, Volume, VolumeId};
use tierline_policies::reservation::Notices;
use tierline_remote::link::End;
use tierline_remote::origin::{Hub, NOTES_BYTES};
use tierline_remote::{Link, News, Outgoing};

use super::caches;
use crate::backup::{holds, replicas};
use crate::create::new_uuid;
use crate::volumes::{self, being_moved, layers};
use crate::{Pool, VolumeOptions, transaction};

const SUBSCRIBERS_PER_VOLUME_MAX: usize = 128;

pub(crate) fn check_no_subscribers(pool: &Pool, id: VolumeId, done: &str) -> Result<(), Error> {
    let Some(((_, cache), volume)) = pool.catalog.subscribers(id).next().zip(pool.catalog.volume(id)) else {
        return Ok(());
    };
    Err(Error::Conflict(format!(
        "{0} cannot be {done} while it has remote caches; delete {1} on {peer}, or run `tierline peer remove {peer} \
         --cache {1}`",
        volume.name,
        cache.name,
        peer = cache.peer,
    )))
}

fn news_of(pool: &Pool, id: VolumeId, notices: Notices) -> Result<News, Failure> {
    let Volume { size_bytes, reservations, .. } = pool.catalog.unit(id).ok_or(Failure::Gone)?;
    Ok(News { size_bytes, reservations, notices })
}

/// Begins a session with a cache, and ends any other with it. The pool remembers the caches of a volume, and holds
/// a snapshot for its caches. The promise in `subscriber` is ignored.
pub async fn link_to_cache(
    pool: &mut Pool,
    subscriber: Subscriber,
    read_only: bool,
) -> Result<(Link, Outgoing), Error> {
    let id = subscriber.volume;
    caches::check_not_a_cache(pool, id, "cache")?;
    replicas::check_not_a_copy(pool, id, "cache")?;
    let notes = if pool.catalog.snapshot(id).is_some() {
        let user = User { peer: subscriber.peer, uuid: subscriber.uuid };
        holds::hold_for_cache(pool, id, user, &subscriber.name).await.map(|()| None)?
    } else {
        Some(subscribe(pool, subscriber).await?)
    };
    let ((outbox, outgoing), patience, news) =
        (Outgoing::new(), pool.node.patience, news_of(pool, id, Vec::new())?);
    let own = outbox.clone();
    let open = pool.monitor().on_coordinator(id, async move |engine, handle| {
        Hub::start(engine, handle, patience, news)?.open(notes, own, read_only)
    });
    let (holder, session) = open.await?;
    Ok((Link::new(&pool.node, pool.handle(id), End::Origin(holder, session), outbox), outgoing))
}

/// Returns the volume of its notes.
async fn subscribe(pool: &mut Pool, subscriber: Subscriber) -> Result<VolumeId, Error> {
    let volume = pool.catalog.volume(subscriber.volume).ok_or(Failure::Gone)?;
    let mut new =
        Subscriber { promise_millis: pool.node.patience.give_up_after.as_millis() as u64, ..subscriber };
    let known =
        pool.catalog.subscribers(volume.id).find(|(_, old)| (old.uuid, &old.key) == (new.uuid, &new.key));
    if let Some((notes, old)) = known {
        new.promise_millis = new.promise_millis.max(old.promise_millis);
        if new != *old {
            let update = |catalog: &mut Catalog| {
                catalog.edit_volumes(&[notes], |notes| notes.subscriber = Some(new.clone()))
            };
            transaction::plan(pool, update).await?.apply().await?;
        }
        return Ok(notes);
    } else if volume.moving.is_some() {
        return Err(being_moved(&volume.name));
    } else if pool.catalog.subscribers(volume.id).count() >= SUBSCRIBERS_PER_VOLUME_MAX {
        return Err(Error::Conflict(format!(
            "a volume has at most {SUBSCRIBERS_PER_VOLUME_MAX} remote caches"
        )));
    }
    let mut catalog = pool.catalog.clone();
    let name = new_uuid().to_string();
    let planned = volumes::new_volume(pool, &mut catalog, VolumeOptions::new(&name, NOTES_BYTES))?;
    let notes = Volume { subscriber: Some(new), ..planned };
    let notes = volumes::plan_addition(pool, catalog, notes).await?.apply().await?;
    start(pool, &notes).await.map(|()| notes.id)
}

/// Has every change from now on heed the cache whose notes these are. It does nothing for another kind of volume.
pub(crate) async fn start(pool: &Pool, notes: &Volume) -> Result<(), Error> {
    let Some(subscriber) = notes.subscriber.clone() else { return Ok(()) };
    let (id, notes, pool_name, patience) =
        (subscriber.volume, pool.handle(notes.id), pool.catalog.name.clone(), pool.node.patience);
    let (news, handle) = (news_of(pool, id, Vec::new())?, pool.handle(id));
    let add = pool.monitor().on_coordinator(id, async move |engine, handle| {
        Hub::start(engine, handle, patience, news)?.add(notes, pool_name, subscriber).await
    });
    let shared = async {
        layers::quiesce(pool, &[id], Quiesce::Changes).await?;
        pool.node.on_all(async move |engine| engine.share(handle, true)).await.map(drop)
    };
    let (_, shared) = (add.await?, shared.await);
    shared.and(layers::quiesce(pool, &[id], Quiesce::Nothing).await)?;
    pool.monitor()
        .on_coordinator(id, async move |engine, handle| {
            engine.coordinator::<Hub>(handle)?.welcome(notes.id())
        })
        .await
}

/// Forgets a cache by the volume of its notes, unless it may still have a lease. Says whether it did.
pub async fn unsubscribe(pool: &mut Pool, notes: VolumeId) -> Result<bool, Error> {
    let Some(id) = pool.catalog.volume(notes).and_then(|notes| Some(notes.subscriber.as_ref()?.volume))
    else {
        return Ok(true);
    };
    if !pool
        .monitor()
        .on_coordinator(id, async move |engine, handle| {
            Ok(engine.coordinator::<Hub>(handle)?.has_lapsed(notes))
        })
        .await?
    {
        return Ok(false);
    }
    // Until the catalog has forgotten the cache, what it misses has to be noted.
    let mut catalog = pool.catalog.clone();
    catalog.volumes.retain(|volume| volume.id != notes);
    transaction::commit(pool, catalog).await?;
    pool.monitor()
        .on_coordinator(id, async move |engine, handle| {
            engine.coordinator::<Hub>(handle)?.remove(notes).await
        })
        .await?;
    let (handle, is_shared) = (pool.handle(id), pool.catalog.subscribers(id).next().is_some());
    pool.node.on_all(async move |engine| engine.share(handle, is_shared)).await?;
    layers::apply(pool, &[], &[notes]).await.map(|()| true)
}

/// Tells a volume's caches of its size and reservations. The future, which does not borrow the pool and need not
/// be awaited, ends when each has them in force or serves nothing.
pub fn announce(
    pool: &Pool,
    id: VolumeId,
    notices: Notices,
) -> impl Future<Output = Result<(), Error>> + Send + use<> {
    let news = news_of(pool, id, notices);
    pool.monitor().on_coordinator(id, async move |engine, handle| match engine.coordinator::<Hub>(handle) {
        Ok(hub) => hub.announce(news?).await,
        Err(_) => Ok(()),
    })
}
