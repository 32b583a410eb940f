//! Keeping this node's remote caches linked to their origins.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tierline_format::{Error, Origin, Volume};
use tierline_remote::wire::{Greeting, Message};
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;
use uuid::Uuid;

use crate::actor::handle::PoolHandle;
use crate::hosts::fencing::follow_origin;
use crate::lock;
use crate::manager::Manager;
use crate::registry::served_volume;

const REDIAL_PAUSE_MIN: Duration = Duration::from_millis(100);
const REDIAL_PAUSE_MAX: Duration = Duration::from_secs(2);
const NEWS_QUEUED_MAX: usize = 256;

#[derive(Default)]
pub struct Dialler {
    /// The remote caches that a task keeps linked, each with why its last attempt failed.
    dialled: Mutex<BTreeMap<Uuid, Option<String>>>,
    has_new_caches: Notify,
}

impl Dialler {
    /// For when a pool's view may have a remote cache that nothing keeps linked.
    pub fn look_for_new_caches(&self) {
        self.has_new_caches.notify_one();
    }

    pub fn error_of(&self, cache: Uuid) -> Option<String> {
        lock(&self.dialled).get(&cache).cloned().flatten()
    }
}

/// Has a task keep each remote cache linked, for as long as its pool has it.
pub async fn dial_origins(manager: Arc<Manager>) {
    loop {
        manager.dialler.has_new_caches.notified().await;
        let views = manager.pools.views();
        for volume in views.iter().flat_map(|pool| &pool.catalog.volumes).filter(|it| it.origin.is_some()) {
            lock(&manager.dialler.dialled).entry(volume.uuid).or_insert_with(|| {
                tokio::spawn(keep_linked(manager.clone(), volume.uuid));
                None
            });
        }
    }
}

async fn keep_linked(manager: Arc<Manager>, cache: Uuid) {
    let mut pause = REDIAL_PAUSE_MIN;
    // This and `dial_origins` share a thread, so that one cannot find the cache between the last look and its removal.
    while let Some((pool, Volume { name, origin: Some(origin), .. })) = manager.pools.find_volume(cache) {
        let began = Instant::now();
        if let Err(error) = link(&manager, &pool, cache, format!("{}/{name}", pool.name), &origin).await {
            lock(&manager.dialler.dialled).insert(cache, Some(error.to_string()));
        }
        pause = if began.elapsed() > REDIAL_PAUSE_MAX {
            REDIAL_PAUSE_MIN
        } else {
            REDIAL_PAUSE_MAX.min(2 * pause)
        };
        sleep(pause).await;
    }
    lock(&manager.dialler.dialled).remove(&cache);
}

/// Returns when the session has ended.
async fn link(
    manager: &Arc<Manager>,
    pool: &PoolHandle,
    cache: Uuid,
    name: String,
    origin: &Origin,
) -> Result<(), Error> {
    let (_, connection) =
        manager.peers.ask(&origin.peer, &Greeting::Attach { volume: origin.uuid, cache, name }).await?;
    let session =
        pool.call(async move |_, pool| pool.link_to_origin(served_volume(pool.catalog(), cache)?.id).await);
    let (link, outgoing) = session.await?;
    lock(&manager.dialler.dialled).insert(cache, None);
    // As a task of its own, news is put in force whole even if the session ends.
    let (follower, outbox, (sender, mut news)) =
        (manager.clone(), link.outbox.clone(), mpsc::channel(NEWS_QUEUED_MAX));
    let follower = tokio::spawn(async move {
        while let Some((number, news)) = news.recv().await {
            follow_origin(&follower, cache, news).await.inspect_err(|_| outbox.close())?;
            outbox.send(Message::Done(number));
        }
        Ok(())
    });
    let look = move |message: &Message| match message {
        Message::News(number, news) => sender.try_send((*number, news.clone())).is_ok(),
        _ => true,
    };
    let release = async {
        let _counted = manager.peers.until_not(|book| book.origins.contains_key(&origin.peer)).await;
        let _ = link.deliver(vec![Message::Dismiss]).await;
        std::future::pending::<()>().await;
    };
    tokio::select! {
        () = connection.carry(&link, outgoing, look) => {}
        () = release => {}
    }
    drop(link);
    follower.await.map_err(|_| Error::Unreachable)?
}
