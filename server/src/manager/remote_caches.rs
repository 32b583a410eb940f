//! This node's caches of other nodes' volumes: creating them, and keeping them linked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tierline_engine::format::{Origin, Volume};
use tierline_engine::remote::wire::{Answer, Greeting, Message};
use tierline_engine::{Error, Failure, VolumeOptions};
use tierline_policies::remote::RemoteSettings;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::volumes::planned;
use super::{Manager, Pools};
use crate::api::run::{Halt, Run};
use crate::api::types::{ChangeRemote, Prepopulate, RemoteCacheStatus};
use crate::peers::HANDSHAKE_TIME_MAX;

const REDIAL_PAUSE_MIN: Duration = Duration::from_millis(100);
const REDIAL_PAUSE_MAX: Duration = Duration::from_secs(2);
const NEWS_QUEUED_MAX: usize = 256;

impl Pools {
    pub(super) async fn remote_caches(&self) -> Vec<RemoteCacheStatus> {
        let mut caches = Vec::new();
        for pool in &self.open {
            for volume in &pool.catalog().volumes {
                let Some(origin) = volume.origin.clone() else { continue };
                caches.push(RemoteCacheStatus {
                    pool: pool.catalog().name.clone(),
                    volume: volume.name.clone(),
                    peer: origin.peer,
                    origin: origin.name,
                    read_only: origin.read_only,
                    settings: origin.settings,
                    error: self.dialled.get(&volume.uuid).cloned().flatten(),
                    status: pool.remote_cache_status(volume.id).await.unwrap_or_default(),
                });
            }
        }
        caches
    }
}

impl Manager {
    /// `origin` is `peer:pool/volume`.
    pub(super) async fn create_remote_cache(
        &self,
        run: Run,
        pool: &str,
        options: VolumeOptions,
        origin: &str,
        settings: ChangeRemote,
    ) -> Result<Volume, Halt> {
        let parts = origin.split_once(':').filter(|(_, name)| name.contains('/') && name.len() < 256);
        let (peer, name) = parts.ok_or_else(|| {
            Error::Invalid(format!("{origin:?} names no origin; write it as PEER:POOL/VOLUME"))
        })?;
        self.pools.lock().await.get(pool)?;
        let (answer, _) = self.peers.ask(peer, &Greeting::Describe { name: name.into() }).await?;
        let Answer::Described { uuid, size_bytes, sector_bytes, is_snapshot, read_only } = answer else {
            return Err(Error::Conflict(format!("{peer} gives an answer that is not understood")).into());
        };
        let settings = settings.applied_to(RemoteSettings::for_origin(size_bytes, is_snapshot));
        let origin = Origin { peer: peer.into(), name: name.into(), uuid, is_snapshot, read_only, settings };
        let options = VolumeOptions { size_bytes, sector_bytes, ..options };
        let (own_name, mut pools) = (options.name.clone(), self.pools.lock().await);
        let plan = pools.get(pool)?.plan_remote_cache(options, origin).await?;
        let would = format!("create the volume {}, as a cache of {peer}:{name}", planned(&plan, &own_name));
        let created = run.apply(plan, would).await;
        self.has_new_caches.notify_one();
        created
    }

    /// Tells the origin that a cache has been deleted, if it can be reached.
    pub(super) async fn leave_origin(&self, pool: &str, origin: &Origin, cache: Uuid) {
        let Origin { peer, name, uuid, .. } = origin;
        let told =
            timeout(HANDSHAKE_TIME_MAX, self.peers.ask(peer, &Greeting::Leave { volume: *uuid, cache }))
                .await;
        if !matches!(told, Ok(Ok(_))) {
            tracing::warn!(
                event = "remote.left_behind",
                pool,
                "{peer} could not be told that a cache of {name} is gone; use `tierline peer remove --volume` there"
            );
        }
    }

    /// With `None` it stops.
    pub async fn prepopulate(
        &self,
        run: Run,
        pool: &str,
        name: &str,
        request: Option<Prepopulate>,
    ) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool)?;
        let size_bytes = pool.volume(name)?.size_bytes;
        let bytes = request.map(|Prepopulate { offset, length }| {
            offset..length.map_or(size_bytes, |it| offset.saturating_add(it))
        });
        let would = match &bytes {
            Some(bytes) => {
                format!("fetch up to {} into {name}", ByteSize(bytes.end.saturating_sub(bytes.start)))
            }
            None => format!("stop prepopulating {name}"),
        };
        run.apply(pool.plan_prepopulation(name, bytes)?, would).await
    }

    /// Has a task keep each remote cache linked, for as long as its pool has it.
    pub async fn dial_origins(self: Arc<Self>) {
        loop {
            self.has_new_caches.notified().await;
            let Pools { open, dialled, .. } = &mut *self.pools.lock().await;
            for volume in
                open.iter().flat_map(|pool| &pool.catalog().volumes).filter(|it| it.origin.is_some())
            {
                dialled.entry(volume.uuid).or_insert_with(|| {
                    tokio::spawn(self.clone().keep_linked(volume.uuid));
                    None
                });
            }
        }
    }

    async fn keep_linked(self: Arc<Self>, cache: Uuid) {
        let mut pause = REDIAL_PAUSE_MIN;
        loop {
            let mut pools = self.pools.lock().await;
            let found = pools.find(cache).and_then(|(pool, volume)| {
                Some((format!("{}/{}", pool.catalog().name, volume.name), volume.origin?))
            });
            let Some((name, origin)) = found else {
                pools.dialled.remove(&cache);
                return;
            };
            drop(pools);
            let began = Instant::now();
            if let Err(error) = self.link(cache, name, &origin).await {
                self.pools.lock().await.dialled.insert(cache, Some(error.to_string()));
            }
            pause = if began.elapsed() > REDIAL_PAUSE_MAX {
                REDIAL_PAUSE_MIN
            } else {
                REDIAL_PAUSE_MAX.min(2 * pause)
            };
            sleep(pause).await;
        }
    }

    /// Returns when the session has ended.
    async fn link(self: &Arc<Self>, cache: Uuid, name: String, origin: &Origin) -> Result<(), Error> {
        let (_, connection) =
            self.peers.ask(&origin.peer, &Greeting::Attach { volume: origin.uuid, cache, name }).await?;
        let mut pools = self.pools.lock().await;
        let (pool, volume) = pools.find(cache).ok_or(Failure::Gone)?;
        let (link, outgoing) = pool.link_to_origin(volume.id).await?;
        pools.dialled.insert(cache, None);
        drop(pools);

        // As a task of its own, news is put in force whole even if the session ends.
        let (manager, outbox, (sender, mut news)) =
            (self.clone(), link.outbox.clone(), mpsc::channel(NEWS_QUEUED_MAX));
        let follower = tokio::spawn(async move {
            while let Some((number, news)) = news.recv().await {
                manager.follow_origin(cache, news).await.inspect_err(|_| outbox.close())?;
                outbox.send(Message::Done(number));
            }
            Ok(())
        });
        let look = move |message: &Message| match message {
            Message::News(number, news) => sender.try_send((*number, news.clone())).is_ok(),
            _ => true,
        };
        let release = async {
            let _counted = self.peers.until_not(|book| book.origins.contains_key(&origin.peer)).await;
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
}
