//! Hosts' connections to our own targets. Management accepts each one, and it then lives on one reactor.

#![forbid(unsafe_code)]

mod backend;
mod channel;
pub mod limits;
mod link;
mod tls;

use futures::future::{BoxFuture, ready};
use std::convert::identity;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::MutexGuard;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tierline_datapath::Node;
use tierline_target::{Alert, Directory, Fault, Unit, UnitState, Usage};

use futures::stream::{self, StreamExt};
use rustix::net::sockopt;
use tierline_reactor::Doorbell;
use tierline_target::{LOGIN_TIME_MAX, Protocol};
use tokio::net::TcpListener;

pub use self::backend::fault_of;
use self::channel::Plain;
use self::limits::Limits;
use self::link::Arrival;
use self::tls::{Encrypted, Opening};

/// A host that has vanished is found after this, and three probes 10 seconds apart.
const SILENCE_BEFORE_PROBES: Duration = Duration::from_secs(30);

/// Changes a copy of a unit's state. It is called again if another host has changed the state meanwhile.
pub type UnitChange = Box<dyn FnMut(&mut UnitState, &mut Vec<Alert>) + Send>;

/// What connections need of the control plane. [`tierline_target::Backend`] explains each.
pub trait Management: Send + Sync {
    fn directory(&self) -> MutexGuard<'_, Directory>;
    fn change_unit(&self, unit: Arc<Unit>, change: UnitChange) -> BoxFuture<'_, Result<(), Fault>>;
    fn settle(&self, units: Vec<Arc<Unit>>) -> BoxFuture<'_, Result<(), Fault>>;
    fn usage(&self, units: Vec<Arc<Unit>>) -> BoxFuture<'_, Result<Usage, Fault>>;
    fn written_bytes(&self, unit: Arc<Unit>) -> BoxFuture<'_, Result<u64, Fault>>;
}

/// What a connection needs of its reactor. The number of references is how many there are, plus one.
struct Reactor {
    index: usize,
    doorbell: Doorbell,
    manager: Weak<dyn Management>,
    management: tokio::runtime::Handle,
}

/// Accepts connections until it is dropped.
pub async fn serve(
    node: Node,
    manager: Arc<dyn Management>,
    listeners: Vec<(Protocol, TcpListener)>,
    doorbells: Vec<Doorbell>,
) {
    let management = tokio::runtime::Handle::current();
    let reactor = |(index, doorbell)| Reactor {
        index,
        doorbell,
        manager: Arc::downgrade(&manager),
        management: management.clone(),
    };
    let reactors: Vec<_> = doorbells.into_iter().enumerate().map(reactor).map(Arc::new).collect();
    let accepted = stream::select_all(listeners.iter().map(|(protocol, listener)| {
        stream::repeat(()).then(async move |()| (*protocol, accept(listener).await)).boxed()
    }));
    let mut limits = Limits::default();
    let admit = |(protocol, (stream, peer))| {
        let connections = |reactor: &Arc<Reactor>| Arc::strong_count(reactor) - 1;
        let login = limits.admit(peer, reactors.iter().map(connections).sum())?;
        let least_used = reactors.iter().min_by_key(|reactor| connections(reactor))?;
        Some((protocol, Arrival { stream, peer, login, accepted: Instant::now() }, least_used.clone()))
    };
    let (node, manager) = (&node, &*manager);
    let admitted = accepted.map(admit).filter_map(ready);
    let started = admitted.for_each_concurrent(None, async |(protocol, arrival, reactor)| {
        let peer = arrival.peer;
        if let Err(error) = start(node, manager, protocol, arrival, reactor).await {
            tracing::warn!("cannot take the connection from {peer}: {error}");
        }
    });
    started.await;
}

/// Hands a connection to its reactor, after any TLS handshake.
async fn start(
    node: &Node,
    manager: &dyn Management,
    protocol: Protocol,
    mut arrival: Arrival,
    reactor: Arc<Reactor>,
) -> io::Result<()> {
    let mut opening = Opening::Plain;
    if protocol == Protocol::Nvme {
        let mut stream = tokio::net::TcpStream::from_std(arrival.stream)?;
        opening =
            tls::open(manager, &mut stream, arrival.peer, (arrival.accepted + LOGIN_TIME_MAX).into()).await;
        arrival.stream = stream.into_std()?;
    }
    let encrypted = match opening {
        Opening::Plain => None,
        Opening::Encrypted(session, proof) => Some((Encrypted::new(session, arrival.peer), proof)),
        Opening::Refused => return Ok(()),
    };
    drop(node.on(reactor.index, async move |engine| {
        let storage = backend::Storage { engine, reactor };
        match (protocol, encrypted) {
            (Protocol::Iscsi, _) => {
                link::run::<tierline_iscsi::Connection>(storage, arrival, Plain, identity).await
            }
            (Protocol::Nvme, None) => {
                link::run::<tierline_nvme::Connection>(storage, arrival, Plain, identity).await
            }
            (Protocol::Nvme, Some((channel, proof))) => {
                link::run(storage, arrival, channel, |nvme: tierline_nvme::Connection| nvme.over_tls(proof))
                    .await
            }
        }
    }));
    Ok(())
}

pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        let accepted = listener.accept().await.and_then(|(stream, peer)| {
            sockopt::set_socket_keepalive(&stream, true)?;
            sockopt::set_tcp_keepidle(&stream, SILENCE_BEFORE_PROBES)?;
            sockopt::set_tcp_keepintvl(&stream, Duration::from_secs(10))?;
            sockopt::set_tcp_keepcnt(&stream, 3)?;
            Ok((stream.into_std()?, SocketAddr::new(peer.ip().to_canonical(), peer.port())))
        });
        match accepted {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
