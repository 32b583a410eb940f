//! Hosts' connections to our own targets. Management accepts each one, and it then lives on one reactor.

#![forbid(unsafe_code)]

mod backend;
pub mod limits;
mod link;

use futures::future::BoxFuture;
use std::net::{SocketAddr, TcpStream};
use std::sync::MutexGuard;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tierline_datapath::Node;
use tierline_target::{Alert, Directory, Fault, Unit, UnitState, Usage};

use futures::stream::{self, StreamExt};
use rustix::net::sockopt;
use tierline_reactor::Doorbell;
use tierline_target::Protocol;
use tokio::net::TcpListener;

pub use self::backend::fault_of;
use self::limits::Limits;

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
}

/// What a connection needs of its reactor. The number of references is how many there are, plus one.
struct Reactor {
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
    let reactor =
        |doorbell| Reactor { doorbell, manager: Arc::downgrade(&manager), management: management.clone() };
    let reactors: Vec<_> = doorbells.into_iter().map(reactor).map(Arc::new).collect();
    let mut arrivals = stream::select_all(listeners.iter().map(|(protocol, listener)| {
        stream::repeat(()).then(async move |()| (*protocol, accept(listener).await)).boxed()
    }));
    let mut limits = Limits::default();
    while let Some((protocol, (stream, peer))) = arrivals.next().await {
        let connections = |reactor: &Arc<Reactor>| Arc::strong_count(reactor) - 1;
        let least_used = reactors.iter().enumerate().min_by_key(|(_, reactor)| connections(reactor));
        if let Some((login, (index, reactor))) =
            limits.admit(peer, reactors.iter().map(connections).sum()).zip(least_used)
        {
            let reactor = reactor.clone();
            drop(node.on(index, async move |engine| {
                let backend = backend::Storage { engine, reactor };
                match protocol {
                    Protocol::Nvme => {
                        link::run::<tierline_nvme::Connection>(backend, stream, peer, login).await
                    }
                    Protocol::Iscsi => {
                        link::run::<tierline_iscsi::Connection>(backend, stream, peer, login).await
                    }
                }
            }));
        }
    }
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
