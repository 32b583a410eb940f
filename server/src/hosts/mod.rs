//! Hosts' connections to our own targets. Management accepts each one, and it then lives on one reactor.

mod backend;
pub mod limits;
mod link;

use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::stream::{self, StreamExt};
use rustix::net::sockopt;
use tierline_reactor::Doorbell;
use tierline_target::Protocol;
use tokio::net::TcpListener;

#[cfg(feature = "spdk")]
pub use self::backend::fault_of;
use self::limits::Limits;
use crate::manager::Manager;

/// A host that has vanished is found after this, and three probes 10 seconds apart.
const SILENCE_BEFORE_PROBES: Duration = Duration::from_secs(30);

/// What a connection needs of its reactor. The number of references is how many there are, plus one.
struct Home {
    doorbell: Doorbell,
    manager: Weak<Manager>,
    management: tokio::runtime::Handle,
}

/// Accepts connections until it is dropped.
pub async fn serve(manager: Arc<Manager>, listeners: Vec<(Protocol, TcpListener)>, doorbells: Vec<Doorbell>) {
    let management = tokio::runtime::Handle::current();
    let home =
        |doorbell| Home { doorbell, manager: Arc::downgrade(&manager), management: management.clone() };
    let homes: Vec<_> = doorbells.into_iter().map(home).map(Arc::new).collect();
    let mut arrivals = stream::select_all(listeners.iter().map(|(protocol, listener)| {
        stream::repeat(()).then(async move |()| (*protocol, accept(listener).await)).boxed()
    }));
    let mut limits = Limits::default();
    while let Some((protocol, (stream, peer))) = arrivals.next().await {
        let connections = |home: &Arc<Home>| Arc::strong_count(home) - 1;
        let least_used = homes.iter().enumerate().min_by_key(|(_, home)| connections(home));
        if let Some((login, (reactor, home))) =
            limits.admit(peer, homes.iter().map(connections).sum()).zip(least_used)
        {
            let home = home.clone();
            drop(manager.node.on(reactor, async move |engine| {
                let backend = backend::Storage { engine, home };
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
