//! Answering the nodes that cache this one's volumes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_engine::format::{Subscriber, Volume};
use tierline_engine::remote::SubscriberStatus;
use tierline_engine::remote::wire::{Answer, FRAME_BYTES_MAX, Greeting, Message};
use tierline_engine::{Error, Pool};
use tierline_policies::remote::LinkState;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::jobs::now;
use super::{Manager, Pools};
use crate::api::types::RemoteCacheHolder;
use crate::hosts::limits::{Limits, Login};
use crate::peers::{Book, Connection, Grant, HANDSHAKE_TIME_MAX, Key, secret_in_trial};

/// Of a node that is not paired.
const GREETING_BYTES_MAX: usize = 4096;
const REFUSALS_LOGGED_EVERY: Duration = Duration::from_secs(10);
/// A cache that is connected gives up its lease within this.
const RELEASE_TIME: Duration = Duration::from_secs(3);

impl Pools {
    /// The UUIDs of the notes of the caches that `is_meant` picks by their volume's name, and by themselves.
    pub(super) fn subscribers(&self, is_meant: impl Fn(&str, &Subscriber) -> bool) -> Vec<Uuid> {
        self.all_subscribers()
            .filter(|(_, _, of, cache)| is_meant(of, cache))
            .map(|(_, notes, ..)| notes.uuid)
            .collect()
    }

    fn all_subscribers(&self) -> impl Iterator<Item = (&Pool, &Volume, String, &Subscriber)> {
        let volumes =
            self.open.iter().flat_map(|pool| pool.catalog().volumes.iter().map(move |notes| (pool, notes)));
        volumes.filter_map(|(pool, notes)| {
            let (catalog, cache) = (pool.catalog(), notes.subscriber.as_ref()?);
            Some((pool, notes, format!("{}/{}", catalog.name, catalog.volume(cache.volume)?.name), cache))
        })
    }

    pub(super) async fn holders(&self) -> Vec<RemoteCacheHolder> {
        let mut holders = Vec::new();
        for (pool, notes, _, cache) in self.all_subscribers().collect::<Vec<_>>() {
            let status = pool.subscriber_status(cache.volume, notes.id).await.unwrap_or_default();
            holders.push(holder(pool, cache, status));
        }
        holders.extend(
            self.snapshot_caches.values().filter_map(|holder| holder.upgrade().map(Arc::unwrap_or_clone)),
        );
        holders
    }
}

fn holder(pool: &Pool, cache: &Subscriber, status: SubscriberStatus) -> RemoteCacheHolder {
    let (volume, Subscriber { peer, name, uuid, .. }) = (pool.catalog().unit(cache.volume), cache.clone());
    let volume = volume.map(|volume| volume.name).unwrap_or_default();
    RemoteCacheHolder { pool: pool.catalog().name.clone(), volume, peer, cache: name, uuid, status }
}

impl Manager {
    /// Accepts connections until it is dropped. Those it has go on until their pools close.
    pub async fn serve_peers(self: Arc<Self>, listener: TcpListener) {
        let (mut limits, last_logged) = (Limits::default(), Arc::new(std::sync::Mutex::new(None::<Instant>)));
        loop {
            let (stream, address) = crate::hosts::accept(&listener).await;
            let (manager, last_logged) = (self.clone(), last_logged.clone());
            let admitted =
                limits.admit(address, Arc::strong_count(&last_logged)).zip(TcpStream::from_std(stream).ok());
            let Some((login, stream)) = admitted else { continue };
            tokio::spawn(async move {
                if let Err(reason) = manager.receive_peer(stream, address, login).await
                    && let Ok(mut last) = last_logged.lock()
                    && last.is_none_or(|last| last.elapsed() > REFUSALS_LOGGED_EVERY)
                {
                    *last = Some(Instant::now());
                    tracing::warn!(event = "peer.refused", "refused the node at {address}: {reason}");
                }
            });
        }
    }

    async fn receive_peer(
        self: Arc<Self>,
        stream: TcpStream,
        address: SocketAddr,
        login: Login,
    ) -> anyhow::Result<()> {
        let greeted = timeout(HANDSHAKE_TIME_MAX, async {
            let (mut connection, key) = self.peers.accept(stream).await?;
            let is_paired = self.peers.book().guest(key).is_some();
            let greeting =
                connection.receive(if is_paired { FRAME_BYTES_MAX } else { GREETING_BYTES_MAX }).await;
            greeting.map(|greeting| (connection, key, greeting))
        });
        let (mut connection, key, greeting) = greeted.await??;
        drop(login);
        let answer = match greeting {
            Greeting::Attach { volume, cache, name } => {
                return self.carry_for(connection, key, volume, (cache, name)).await;
            }
            Greeting::Join { secret, name } => self.admit_peer(&secret, key, &name, address),
            Greeting::Describe { name } => match secret_in_trial(&name) {
                Some(secret) => self.try_invitation(&secret, key),
                None => self.describe(key, &name).await,
            },
            Greeting::Leave { cache, .. } => {
                let key = String::from(key);
                let caches =
                    self.pools.lock().await.subscribers(|_, own| own.uuid == cache && own.key == key);
                self.forget_subscribers(caches).await;
                Ok(Answer::Done)
            }
            Greeting::Reserve { volume, expected, new, notices } => {
                match self.granted(key, |it| it.uuid == volume) {
                    Ok((_, Grant { read_only: true, name, .. })) => {
                        Err(Error::Conflict(format!("{name} is granted read-only")))
                    }
                    Ok(_) => self.reserve_for_peer(volume, (expected, new), notices).await,
                    Err(error) => Err(error),
                }
            }
        };
        reply(&mut connection, answer).await
    }

    fn admit_peer(
        &self,
        secret: &[u8; 32],
        key: Key,
        own_name: &str,
        address: SocketAddr,
    ) -> Result<Answer, Error> {
        let name = self.peers.change(&self.state_dir, |book| book.redeem(secret, key, own_name, now()))?;
        tracing::info!(event = "peer.admitted", "paired with the node at {address}, as {name}");
        Ok(welcome(&self.peers.book(), key))
    }

    /// Answers as [`Self::admit_peer`] would.
    fn try_invitation(&self, secret: &[u8; 32], key: Key) -> Result<Answer, Error> {
        let mut book = self.peers.book().clone();
        book.redeem(secret, key, "", now()).map(|_| welcome(&book, key))
    }

    /// With the peer's name. A volume that is not granted is refused alike whether or not it exists.
    fn granted(&self, key: Key, is_it: impl Fn(&Grant) -> bool) -> Result<(String, Grant), Error> {
        let refusal = |what| Error::Conflict(format!("{what}; run `tierline peer invite` at the origin"));
        let book = self.peers.book();
        let (name, _) = book.guest(key).ok_or_else(|| refusal("the node is not paired"))?;
        Ok((
            name.clone(),
            book.grant(key, is_it).ok_or_else(|| refusal("the volume has not been granted"))?.clone(),
        ))
    }

    async fn describe(&self, key: Key, name: &str) -> Result<Answer, Error> {
        let (_, grant) = self.granted(key, |grant| grant.name == name)?;
        let mut pools = self.pools.lock().await;
        let (pool, Volume { id, uuid, size_bytes, sector_bytes, .. }) =
            pools.find(grant.uuid).ok_or_else(|| absent(&grant))?;
        let is_snapshot = pool.catalog().snapshot(id).is_some();
        Ok(Answer::Described { uuid, size_bytes, sector_bytes, is_snapshot, read_only: grant.read_only })
    }

    async fn carry_for(
        &self,
        mut connection: Connection,
        key: Key,
        volume: Uuid,
        (uuid, name): (Uuid, String),
    ) -> anyhow::Result<()> {
        let attach = async {
            let mut pools = self.pools.lock().await;
            let (peer, grant) = self.granted(key, |grant| grant.uuid == volume)?;
            let (pool, Volume { id, .. }) = pools.find(volume).ok_or_else(|| absent(&grant))?;
            let cache = Subscriber { volume: id, peer, key: key.into(), name, uuid, promise_millis: 0 };
            let listed = Arc::new(holder(
                pool,
                &cache,
                SubscriberStatus { state: LinkState::Connected, ..Default::default() },
            ));
            let session = pool.link_to_cache(cache, grant.read_only).await?;
            if pool.catalog().snapshot(id).is_some() {
                pools.snapshot_caches.retain(|_, holder| holder.strong_count() > 0);
                pools.snapshot_caches.insert(uuid, Arc::downgrade(&listed));
            }
            Ok((session, grant, listed))
        };
        let ((link, outgoing), grant, _listed) = match attach.await {
            Ok(attached) => attached,
            Err(error) => return reply(&mut connection, Err(error)).await,
        };
        reply(&mut connection, Ok(Answer::Done)).await?;
        let dismiss = async {
            let _counted = self.peers.until_not(|book| book.grant(key, |own| *own == grant).is_some()).await;
            link.outbox.send(Message::Dismiss);
            sleep(RELEASE_TIME / 2).await;
        };
        tokio::select! {
            () = connection.carry(&link, outgoing, |_| true) => {}
            () = dismiss => {}
        }
        Ok(())
    }

    /// By the UUIDs of their notes. It waits a moment, and leaves those that still have leases to a task.
    pub(super) async fn forget_subscribers(self: Arc<Self>, mut caches: Vec<Uuid>) {
        let task = tokio::spawn(async move {
            let began = Instant::now();
            while let Some(uuid) = caches.pop() {
                let mut pools = self.pools.lock().await;
                let Some((pool, notes)) = pools.find(uuid) else { continue };
                match pool.unsubscribe(notes.id).await {
                    Ok(true) => {}
                    // One that is back by then has been invited again.
                    Ok(false) if began.elapsed() > 2 * self.node.patience.give_up_after => {}
                    Ok(false) => {
                        drop(pools);
                        caches.insert(0, uuid);
                        sleep(Duration::from_millis(100)).await;
                    }
                    Err(error) => tracing::error!(
                        "the pool {} cannot forget a remote cache: {error}",
                        pool.catalog().name
                    ),
                }
            }
        });
        let _ = timeout(RELEASE_TIME, task).await;
    }
}

fn welcome(book: &Book, key: Key) -> Answer {
    Answer::Joined(book.guest(key).iter().flat_map(|(_, it)| &it.grants).map(|it| it.name.clone()).collect())
}

fn absent(grant: &Grant) -> Error {
    Error::NotFound(format!("{} has been deleted, or its pool is not open", grant.name))
}

/// A refusal is returned too, for the log.
async fn reply(connection: &mut Connection, answer: Result<Answer, Error>) -> anyhow::Result<()> {
    let sent = answer.as_ref().map_or_else(|error| Answer::Refused(error.to_string()), Clone::clone);
    timeout(HANDSHAKE_TIME_MAX, connection.send(&sent)).await??;
    Ok(answer.map(drop)?)
}
