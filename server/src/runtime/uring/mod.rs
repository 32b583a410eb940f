//! The io_uring runtime, with our own NVMe/TCP target. Management accepts connections and answers their
//! questions about exports; each connection then lives on one reactor.

mod session;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::ensure;
use async_trait::async_trait;
use tierline_engine::format::{Export, SyncMode};
use tierline_engine::{Error, Node, VolumeHandle};
use tierline_nvme::{ConnectRequest, Controller, Directory, Listing, Namespace, Refusal, Subsystem};
use tierline_reactor::device::Device;
use tierline_reactor::mailbox::Mailbox;
use tierline_reactor::{Doorbell, uring};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::{Plan, Publication, Runtime, Started};

const CONNECTIONS_MAX: usize = 8192;

/// A controller, and the volume behind each namespace of its subsystem.
type Admission = Result<(Arc<Controller>, Vec<VolumeHandle>), Refusal>;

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

#[derive(Default)]
struct Exports {
    directory: Directory,
    /// By NQN, the volume behind each namespace.
    volumes: HashMap<String, Vec<VolumeHandle>>,
}

struct Uring {
    exports: Arc<Mutex<Exports>>,
    accepting: AbortHandle,
}

fn lock(exports: &Mutex<Exports>) -> MutexGuard<'_, Exports> {
    exports.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

pub(super) fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    ensure!(plan.settings.nvme_rdma.is_empty(), "NVMe/RDMA needs --runtime spdk");
    let mut reactors = Vec::new();
    for ((core, doorbell), seed) in plan.cores.iter().zip(&plan.doorbells).zip(plan.seeds) {
        reactors.push(uring::start(Some(*core), doorbell.clone(), || seed.run())?);
    }
    let exports = Arc::<Mutex<Exports>>::default();
    let accepting =
        tokio::spawn(serve(plan.node, exports.clone(), plan.listeners, plan.doorbells)).abort_handle();
    let join = || {
        ensure!(reactors.into_iter().all(|reactor| reactor.join().is_ok()), "a reactor has panicked");
        Ok(())
    };
    Ok(Started { runtime: Box::new(Uring { exports, accepting }), join: Box::new(join) })
}

#[async_trait]
impl Runtime for Uring {
    async fn open_bdev(&self, name: &str) -> Result<Arc<dyn Device>, Error> {
        Err(Error::Invalid(format!("spdk:{name} needs a daemon that runs with --runtime spdk")))
    }

    async fn free_bdevs(&self) -> Result<Vec<String>, Error> {
        Err(Error::Invalid(
            "its devices are SPDK's; use --runtime spdk, or name their paths to `tierline pool open`".into(),
        ))
    }

    async fn publish(&self, Publication { export, volumes, .. }: Publication) -> Result<(), Error> {
        let namespaces = volumes.iter().map(|(volume, _)| Namespace {
            uuid: volume.uuid.into_bytes(),
            size_bytes: volume.size_bytes.into(),
            sector_bytes: volume.sector_bytes,
            volatile: volume.sync == SyncMode::OnFlush,
        });
        let Export { nqn, serial, hosts, any_host, .. } = export;
        let mut exports = lock(&self.exports);
        exports.volumes.insert(nqn.clone(), volumes.iter().map(|(_, handle)| *handle).collect());
        exports.directory.insert(Subsystem {
            nqn,
            serial,
            namespaces: namespaces.collect(),
            hosts,
            any_host,
        });
        Ok(())
    }

    async fn withdraw(&self, nqn: &str) -> Result<(), Error> {
        let mut exports = lock(&self.exports);
        exports.volumes.remove(nqn);
        exports.directory.remove(nqn);
        Ok(())
    }

    async fn grow(&self, nqn: &str, namespace: usize, size_bytes: u64) -> Result<(), Error> {
        lock(&self.exports)
            .directory
            .get(nqn)
            .inspect(|subsystem| subsystem.namespaces[namespace].size_bytes.store(size_bytes, SeqCst));
        Ok(())
    }

    async fn hosts_connected(&self, nqn: &str) -> Result<Vec<String>, Error> {
        Ok(lock(&self.exports).directory.hosts_connected(nqn))
    }

    fn expect_more_exports(&self, expected: bool) {
        lock(&self.exports).directory.incomplete = expected;
    }

    async fn begin_serving(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn stop_accepting(&self) {
        self.accepting.abort();
    }
}

async fn serve(
    node: Node,
    exports: Arc<Mutex<Exports>>,
    listeners: Vec<TcpListener>,
    doorbells: Vec<Doorbell>,
) {
    let (questions, mut asked) = mpsc::unbounded_channel();
    let homes: Vec<_> = doorbells
        .into_iter()
        .map(|doorbell| Arc::new(Home { doorbell, questions: questions.clone() }))
        .collect();
    let answering = async {
        while let Some(question) = asked.recv().await {
            answer(&mut lock(&exports), question);
        }
    };
    let accepting =
        futures::future::join_all(listeners.iter().map(|listener| accept(&node, listener, &homes)));
    tokio::join!(answering, accepting);
}

async fn accept(node: &Node, listener: &TcpListener, homes: &[Arc<Home>]) {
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
                drop(node.on(reactor, async move |engine| session::run(engine, home, stream, peer).await));
            }
            None => tracing::warn!("refused {peer}: there are {CONNECTIONS_MAX} connections already"),
        }
    }
}

fn answer(exports: &mut Exports, question: Question) {
    // Each mailbox is new, and has room for its one answer.
    match question {
        Question::Discover(host, reply) => _ = reply.send(exports.directory.list(&host)),
        Question::Connect(request, peer, reply) => {
            let volumes = exports.volumes.get(&request.subsystem_nqn).cloned().unwrap_or_default();
            let admission = exports.directory.connect(&request).map(|controller| (controller, volumes));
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
