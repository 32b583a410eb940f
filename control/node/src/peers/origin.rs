//! Answering the nodes that cache this one's volumes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tierline_api_types::RemoteCacheHolder;
use tierline_format::protection::{Hold, User};
use tierline_format::{Catalog, Error, Subscriber, Volume};
use tierline_link::{Connection, Key, secret_in_trial};
use tierline_policies::remote::LinkState;
use tierline_pool::backup::holds;
use tierline_remote::SubscriberStatus;
use tierline_remote::wire::{Answer, FRAME_BYTES_MAX, Greeting, Message};
use tierline_sockets::limits::{Limits, Login};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::replication::answering;
use super::{Book, Grant, HANDSHAKE_TIME_MAX};
use crate::hosts::fencing::reserve_for_peer;
use crate::manager::Manager;
use crate::registry::{Registry, served_volume};
use crate::request::warn;
use crate::{lock, now};

/// Of a node that is not paired.
const GREETING_BYTES_MAX: usize = 4096;
const REFUSALS_LOGGED_EVERY: Duration = Duration::from_secs(10);
/// A cache that is connected gives up its lease within this.
const RELEASE_TIME: Duration = Duration::from_secs(3);

/// The UUIDs of the notes of the caches that `is_meant` picks by their volume's name, and by themselves.
pub fn subscribers(pools: &Registry, is_meant: impl Fn(&str, &Subscriber) -> bool) -> Vec<Uuid> {
    let mut found = Vec::new();
    for pool in pools.views() {
        let catalog = &pool.catalog;
        for (notes, cache) in
            catalog.volumes.iter().filter_map(|notes| Some((notes, notes.subscriber.as_ref()?)))
        {
            let volume =
                catalog.volume(cache.volume).map(|volume| format!("{}/{}", catalog.name, volume.name));
            found.extend(volume.is_some_and(|volume| is_meant(&volume, cache)).then_some(notes.uuid));
        }
    }
    found
}

/// The caches of snapshots that are connected, by their UUIDs. The catalogs have only the caches of volumes.
#[derive(Default)]
pub struct SnapshotCaches(Mutex<BTreeMap<Uuid, Weak<RemoteCacheHolder>>>);

impl SnapshotCaches {
    /// It is listed for as long as the caller keeps it.
    fn add(&self, cache: &Arc<RemoteCacheHolder>) {
        let mut caches = lock(&self.0);
        caches.retain(|_, cache| cache.strong_count() > 0);
        caches.insert(cache.uuid, Arc::downgrade(cache));
    }

    pub fn list(&self) -> Vec<RemoteCacheHolder> {
        lock(&self.0).values().filter_map(|cache| cache.upgrade().map(Arc::unwrap_or_clone)).collect()
    }
}

pub fn holder(catalog: &Catalog, cache: &Subscriber, status: SubscriberStatus) -> RemoteCacheHolder {
    let (volume, Subscriber { peer, name, uuid, .. }) = (catalog.unit(cache.volume), cache.clone());
    let volume = volume.map(|volume| volume.name).unwrap_or_default();
    RemoteCacheHolder { pool: catalog.name.clone(), volume, peer, cache: name, uuid, status }
}

/// Accepts connections until it is dropped. Those it has go on until their pools close.
pub async fn serve_peers(manager: Arc<Manager>, listener: TcpListener) {
    let (mut limits, last_logged) = (Limits::default(), Arc::new(std::sync::Mutex::new(None::<Instant>)));
    loop {
        let (stream, address) = tierline_sockets::accept(&listener).await;
        // A peer calls both nodes of a pair at once, and goes on with the first that answers.
        if manager.pools.only_stands_by(|_| true) {
            continue;
        }
        let (manager, last_logged) = (manager.clone(), last_logged.clone());
        let admitted =
            limits.admit(address, Arc::strong_count(&last_logged)).zip(TcpStream::from_std(stream).ok());
        let Some((login, stream)) = admitted else { continue };
        tokio::spawn(async move {
            if let Err(reason) = receive_peer(manager, stream, address, login).await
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
    manager: Arc<Manager>,
    stream: TcpStream,
    address: SocketAddr,
    login: Login,
) -> anyhow::Result<()> {
    let greeted = timeout(HANDSHAKE_TIME_MAX, async {
        let (mut connection, key) = manager.peers.accept(stream).await?;
        let is_paired = is_partner(&manager, key) || manager.peers.book().guest(key).is_some();
        let greeting = connection.receive(if is_paired { FRAME_BYTES_MAX } else { GREETING_BYTES_MAX }).await;
        greeting.map(|greeting| (connection, key, greeting))
    });
    let (mut connection, key, greeting) = greeted.await??;
    drop(login);
    let answer = match greeting {
        Greeting::Attach { volume, cache, name } => {
            return carry_for(&manager, connection, key, volume, (cache, name)).await;
        }
        Greeting::Join { secret, name } => admit_peer(&manager, &secret, key, &name, address),
        Greeting::Describe { name } => match secret_in_trial(&name) {
            Some(secret) => try_invitation(&manager, &secret, key),
            None => describe(&manager, key, &name).await,
        },
        Greeting::Replicate => {
            reply(&mut connection, answering::check_room(&manager, key).map(|()| Answer::Done)).await?;
            return Ok(answering::answer(manager, connection, key).await?);
        }
        Greeting::Leave { cache, .. } => {
            let user =
                manager.peers.book().guest(key).map(|(peer, _)| User { peer: peer.clone(), uuid: cache });
            release_holds(&manager, move |_, hold| user.is_some() && hold.user == user).await;
            let key = String::from(key);
            let caches = subscribers(&manager.pools, |_, own| own.uuid == cache && own.key == key);
            forget_subscribers(manager, caches).await;
            Ok(Answer::Done)
        }
        Greeting::Reserve { volume, expected, new, notices } if is_partner(&manager, key) => {
            reserve_for_peer(&manager, volume, (expected, new), notices).await
        }
        Greeting::Reserve { volume, expected, new, notices } => {
            match granted(&manager, key, |it| it.uuid == volume) {
                Ok((_, Grant { read_only: true, name, .. })) => {
                    Err(Error::Conflict(format!("{name} is granted read-only")))
                }
                Ok(_) => reserve_for_peer(&manager, volume, (expected, new), notices).await,
                Err(error) => Err(error),
            }
        }
    };
    reply(&mut connection, answer).await
}

fn is_partner(manager: &Manager, key: Key) -> bool {
    manager.info.failover_node.is_some() && key == manager.peers.key()
}

fn admit_peer(
    manager: &Manager,
    secret: &[u8; 32],
    key: Key,
    own_name: &str,
    address: SocketAddr,
) -> Result<Answer, Error> {
    let name = manager.peers.change(&manager.state_dir, |book| book.redeem(secret, key, own_name, now()))?;
    tracing::info!(event = "peer.admitted", "paired with the node at {address}, as {name}");
    Ok(welcome(&manager.peers.book(), key))
}

/// Answers as [`admit_peer`] would.
fn try_invitation(manager: &Manager, secret: &[u8; 32], key: Key) -> Result<Answer, Error> {
    let mut book = manager.peers.book().clone();
    book.redeem(secret, key, "", now()).map(|_| welcome(&book, key))
}

/// With the peer's name. A volume that is not granted is refused alike whether or not it exists.
pub(super) fn granted(
    manager: &Manager,
    key: Key,
    is_it: impl Fn(&Grant) -> bool,
) -> Result<(String, Grant), Error> {
    let refusal = |what| Error::Conflict(format!("{what}; run `tierline peer invite` at the origin"));
    let book = manager.peers.book();
    let (name, _) = book.guest(key).ok_or_else(|| refusal("the node is not paired"))?;
    Ok((
        name.clone(),
        book.grant(key, is_it).ok_or_else(|| refusal("the volume has not been granted"))?.clone(),
    ))
}

async fn describe(manager: &Manager, key: Key, name: &str) -> Result<Answer, Error> {
    let (_, grant) = granted(manager, key, |grant| grant.name == name)?;
    let (pool, Volume { id, uuid, size_bytes, sector_bytes, .. }) =
        manager.pools.find_volume(grant.uuid).ok_or_else(|| absent(&grant))?;
    let is_snapshot = pool.view()?.catalog.snapshot(id).is_some();
    Ok(Answer::Described { uuid, size_bytes, sector_bytes, is_snapshot, read_only: grant.read_only })
}

async fn carry_for(
    manager: &Manager,
    mut connection: Connection,
    key: Key,
    volume: Uuid,
    (uuid, name): (Uuid, String),
) -> anyhow::Result<()> {
    let attach = async {
        let (_, grant) = granted(manager, key, |grant| grant.uuid == volume)?;
        let (pool, _) = manager.pools.find_volume(volume).ok_or_else(|| absent(&grant))?;
        pool.call(async move |manager, pool| {
            // The grant may have been taken back while this waited for the actor.
            let (peer, grant) = granted(manager, key, |grant| grant.uuid == volume)?;
            let Volume { id, .. } = served_volume(pool.catalog(), volume).map_err(|_| absent(&grant))?;
            let cache = Subscriber { volume: id, peer, key: key.into(), name, uuid, promise_millis: 0 };
            let listed = Arc::new(holder(
                pool.catalog(),
                &cache,
                SubscriberStatus { state: LinkState::Connected, ..Default::default() },
            ));
            let session = pool.link_to_cache(cache, grant.read_only).await?;
            if pool.catalog().snapshot(id).is_some() {
                manager.snapshot_caches.add(&listed);
            }
            Ok((session, grant, listed))
        })
        .await
    };
    let ((link, outgoing), grant, _listed) = match attach.await {
        Ok(attached) => attached,
        Err(error) => return reply(&mut connection, Err(error)).await,
    };
    reply(&mut connection, Ok(Answer::Done)).await?;
    let dismiss = async {
        let is_same = |own: &Grant| (own.uuid, own.read_only) == (grant.uuid, grant.read_only);
        let _counted = manager.peers.until_not(|book| book.grant(key, is_same).is_some()).await;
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
pub(crate) async fn forget_subscribers(manager: Arc<Manager>, mut caches: Vec<Uuid>) {
    let task = tokio::spawn(async move {
        let began = Instant::now();
        while let Some(uuid) = caches.pop() {
            let Some((pool, notes)) = manager.pools.find_volume(uuid) else { continue };
            match pool.call(async move |_, pool| pool.unsubscribe(notes.id).await).await {
                Ok(true) => {}
                // One that is back by then has been invited again.
                Ok(false) if began.elapsed() > 2 * manager.node.patience.give_up_after => {}
                Ok(false) => {
                    caches.insert(0, uuid);
                    sleep(Duration::from_millis(100)).await;
                }
                Err(error) => tracing::error!("the pool {} cannot forget a remote cache: {error}", pool.name),
            }
        }
    });
    let _ = timeout(RELEASE_TIME, task).await;
}

/// Ends holds of remote caches and replicas that are gone.
pub(crate) async fn release_holds(
    manager: &Manager,
    is_meant: impl Fn(&Catalog, &Hold) -> bool + Clone + Send + 'static,
) {
    for (pool, view) in manager.pools.open() {
        let is_meant = is_meant.clone();
        if view.catalog.protection.holds.iter().any(|hold| is_meant(&view.catalog, hold))
            && let Err(error) =
                pool.call(async move |_, pool| holds::forget_users(pool, is_meant).await).await
        {
            warn(format!("the pool {} still holds snapshots for the peer: {error}", pool.name));
        }
    }
}

fn welcome(book: &Book, key: Key) -> Answer {
    Answer::Joined(book.guest(key).iter().flat_map(|(_, it)| &it.grants).map(|it| it.name.clone()).collect())
}

pub(super) fn absent(grant: &Grant) -> Error {
    Error::NotFound(format!("{} has been deleted, or its pool is locked or not open", grant.name))
}

/// A refusal is returned too, for the log.
async fn reply(connection: &mut Connection, answer: Result<Answer, Error>) -> anyhow::Result<()> {
    let sent = answer.as_ref().map_or_else(|error| Answer::Refused(error.to_string()), Clone::clone);
    timeout(HANDSHAKE_TIME_MAX, connection.send(&sent)).await??;
    Ok(answer.map(drop)?)
}
