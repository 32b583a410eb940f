//! NVMe/TCP on the io_uring runtime. Management accepts connections and answers their questions about
//! exports; each connection then lives on one reactor.

mod session;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tierline_engine::VolumeHandle;
use tierline_nvme::{ConnectRequest, Controller, Listing, Refusal};
use tierline_reactor::Doorbell;
use tierline_reactor::mailbox::Mailbox;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::manager::Manager;

const CONNECTIONS_MAX: usize = 8192;

/// A controller, and the volume behind each namespace of its subsystem.
pub type Admission = Result<(Arc<Controller>, Vec<VolumeHandle>), Refusal>;

/// From a connection to management. Each has at most a queue's worth outstanding.
enum Question {
    Connect(ConnectRequest, SocketAddr, Mailbox<Admission>),
    Discover(String, Mailbox<Listing>),
}

/// What a connection needs of its reactor. The number of references is how many there are, plus one.
struct Home {
    doorbell: Doorbell,
    questions: mpsc::UnboundedSender<Question>,
}

pub async fn serve(manager: Arc<Manager>, listeners: Vec<TcpListener>, doorbells: Vec<Doorbell>) {
    let (questions, mut asked) = mpsc::unbounded_channel();
    let homes: Vec<_> = doorbells
        .into_iter()
        .map(|doorbell| Arc::new(Home { doorbell, questions: questions.clone() }))
        .collect();
    let answering = async {
        while let Some(question) = asked.recv().await {
            answer(&manager, question);
        }
    };
    let accepting =
        futures::future::join_all(listeners.iter().map(|listener| accept(&manager, listener, &homes)));
    tokio::join!(answering, accepting);
}

async fn accept(manager: &Manager, listener: &TcpListener, homes: &[Arc<Home>]) {
    loop {
        let (stream, peer) =
            match listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    continue;
                }
            };
        let connections = |home: &Arc<Home>| Arc::strong_count(home) - 1;
        let has_room = homes.iter().map(connections).sum::<usize>() < CONNECTIONS_MAX;
        match homes.iter().enumerate().min_by_key(|(_, home)| connections(home)).filter(|_| has_room) {
            Some((reactor, home)) => {
                let home = home.clone();
                drop(
                    manager
                        .node
                        .on(reactor, async move |engine| session::run(engine, home, stream, peer).await),
                );
            }
            None => tracing::warn!("refused {peer}: there are {CONNECTIONS_MAX} connections already"),
        }
    }
}

fn answer(manager: &Manager, question: Question) {
    // Each mailbox is new, and has room for its one answer.
    match question {
        Question::Discover(host, reply) => _ = reply.send(manager.exports().directory.list(&host)),
        Question::Connect(request, peer, reply) => {
            let admission = manager.exports().connect(&request);
            let ConnectRequest { host_nqn, subsystem_nqn, queue, .. } = request;
            match &admission {
                Ok((controller, _)) if queue != 0 || controller.subsystem.is_discovery() => {}
                Ok(_) => tracing::info!("{host_nqn:?} at {peer} connected to {subsystem_nqn:?}"),
                Err(refusal) => {
                    tracing::warn!("{host_nqn:?} at {peer} may not connect to {subsystem_nqn:?}: {refusal}")
                }
            }
            let _ = reply.send(admission);
        }
    }
}
