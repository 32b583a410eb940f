//! `tierline serve`: starts the reactors and the listeners, and stops them in order.

mod demo;
mod http;
pub(crate) mod log;

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tierline_config::{Settings, Span};
use tierline_engine::Node;
use tierline_policies::remote::Patience;
use tierline_reactor::{Doorbell, uring};
use tierline_target::Protocol;
use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::task::JoinSet;

use crate::api::types::NodeInfo;
use crate::manager::{Manager, memory_available};
use crate::peers::Peers;
use crate::runtime::{self, Plan, Started};
use crate::state_dir::{self, StateDir};
use crate::{api, hosts};

const DEFAULT_NVME: &str = "127.0.0.1:4420";
const DEFAULT_ISCSI: &str = "127.0.0.1:3260";
const DEFAULT_HTTP: &str = "127.0.0.1:9420";
const DEFAULT_CORES_MAX: usize = 4;
const DEFAULT_MEMORY_CACHE: u64 = 256 << 20;

/// Serves until `stop` completes, then closes every pool. The calling thread does the management.
pub fn serve(settings: Settings, demo: bool, stop: impl Future<Output = ()>) -> Result<()> {
    let default_dir =
        || state_dir::default_path().with_file_name(if demo { "tierline-demo" } else { "tierline" });
    let state_dir = StateDir::claim(&settings.state_dir.clone().unwrap_or_else(default_dir))?;
    let files = getrlimit(Resource::Nofile);
    // If this fails, fewer hosts can connect, and the log says so when that happens.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let management = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (cores, memory_cache_bytes) = (choose_cores(&settings)?, choose_memory_cache(&settings, demo)?);
    let (addresses, patience) = (choose_addresses(&settings)?, choose_patience(&settings)?);
    let peers = Peers::load(&state_dir)?;
    let is_private =
        addresses.iter().all(|(_, address)| address.ip().is_loopback()) && settings.nvme_rdma.is_empty();
    ensure!(!demo || is_private, "the demo admits any host, so it listens only on loopback");

    management.block_on(async {
        let http = listen(settings.http.map_or(DEFAULT_HTTP.parse()?, |address| address.0), "--http")?;
        let (control, remembered) = (listen_for_control(&state_dir)?, state_dir.load_pools()?);
        let mut listeners = Vec::new();
        for (protocol, address) in addresses {
            listeners.push((
                protocol,
                listen(address, if protocol == Protocol::Nvme { "--nvme" } else { "--iscsi" })?,
            ));
        }
        let for_peers =
            settings.peer.iter().map(|address| listen(address.0, "--peer")).collect::<Result<Vec<_>>>()?;
        let bound = |wanted| {
            let listeners = listeners.iter().filter(|(protocol, _)| *protocol == wanted);
            listeners.map(|(_, listener)| listener.local_addr()).collect::<Result<_, _>>()
        };
        let info = NodeInfo {
            version: env!("CARGO_PKG_VERSION").into(),
            runtime: settings.runtime.unwrap_or_default().to_string(),
            cores: cores.clone(),
            memory_cache_bytes,
            nvme: bound(Protocol::Nvme)?,
            iscsi: bound(Protocol::Iscsi)?,
            nvme_rdma: settings.nvme_rdma.iter().map(|address| address.0).collect(),
            http: http.local_addr()?,
            peer: for_peers.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?,
        };

        let doorbells = cores.iter().map(|_| Doorbell::new()).collect::<Result<Vec<_>, _>>()?;
        let (mut node, seeds) =
            Node::new(state_dir.identity(remembered.node)?, &doorbells, memory_cache_bytes);
        (node.time_zone, node.patience) = (jiff::tz::TimeZone::system(), patience);
        let plan = Plan {
            settings: &settings,
            state_dir: &state_dir,
            node: node.clone(),
            cores,
            doorbells: doorbells.clone(),
            seeds,
            listeners,
        };
        let Started { runtime, listeners, join } = runtime::start(plan).await?;
        let manager = Arc::new(Manager::new(node.clone(), runtime, state_dir, remembered, peers, info));
        let mut tasks = JoinSet::new();
        tasks.spawn(http::serve(http, api::public_routes(manager.clone())));
        tasks.spawn(http::serve(control, api::control_routes(manager.clone())));
        tasks.spawn(hosts::serve(manager.clone(), listeners, doorbells));
        tasks.spawn(manager.clone().watch_leases());
        tasks.spawn(manager.clone().run_jobs());
        tasks.spawn(manager.clone().run_moves());
        tasks.spawn(manager.clone().watch_space());
        tasks.spawn(manager.clone().follow_reservations());
        tasks.spawn(manager.clone().dial_origins());
        for_peers.into_iter().for_each(|listener| _ = tasks.spawn(manager.clone().serve_peers(listener)));
        let served = run(manager, tasks, demo, stop).await;
        node.stop();
        served.and(join())
    })
}

async fn run(
    manager: Arc<Manager>,
    mut tasks: JoinSet<()>,
    demo: bool,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let NodeInfo { runtime, cores, memory_cache_bytes, nvme, iscsi, .. } = &manager.info;
    tracing::info!(
        event = "node.started",
        "NVMe/TCP on {nvme:?}, iSCSI on {iscsi:?}, HTTP on {}, {runtime} on cores {cores:?}, {} of DRAM cache",
        manager.info.http,
        ByteSize(*memory_cache_bytes)
    );

    // A signal waits for a pool that is half open, and so does not leave one.
    let mut stop = std::pin::pin!(futures::future::maybe_done(stop));
    let _ = futures::poll!(stop.as_mut());
    let started = async {
        manager.open_remembered().await;
        if let Some(target) = manager.runtime.target() {
            target.begin_serving().await?;
        }
        if demo { demo::set_up(&manager).await } else { Ok(()) }
    };
    let started = started.await;
    if started.is_ok() {
        manager.set_ready();
        tasks.spawn(manager.clone().open_late_pools());
        stop.await;
    }

    tracing::info!(event = "node.stopping", "stopping");
    tasks.shutdown().await;
    let closed = manager.close().await;
    let _ = std::fs::remove_file(manager.state_dir.socket_path());
    started
        .and(closed.context("a pool did not close cleanly; it recovers from its journal at the next start"))
}

/// Naming any listener turns the default ones off.
fn choose_addresses(settings: &Settings) -> Result<Vec<(Protocol, SocketAddr)>> {
    if [&settings.nvme, &settings.nvme_rdma, &settings.iscsi].iter().all(|addresses| addresses.is_empty()) {
        return Ok(vec![(Protocol::Nvme, DEFAULT_NVME.parse()?), (Protocol::Iscsi, DEFAULT_ISCSI.parse()?)]);
    }
    let nvme = settings.nvme.iter().map(|address| (Protocol::Nvme, address.0));
    Ok(nvme.chain(settings.iscsi.iter().map(|address| (Protocol::Iscsi, address.0))).collect())
}

fn choose_patience(settings: &Settings) -> Result<Patience> {
    let choose = |span: Option<Span>, default, flag| {
        let time = span.map_or(default, |span| span.0);
        ensure!(
            (Duration::from_secs(2)..=Duration::from_secs(3600)).contains(&time),
            "{flag} is from 2s to 1h"
        );
        Ok(time)
    };
    let Patience { disconnect_after, give_up_after } = Patience::default();
    Ok(Patience {
        disconnect_after: choose(
            settings.peer_disconnect_after,
            disconnect_after,
            "--peer-disconnect-after",
        )?,
        give_up_after: choose(settings.peer_give_up_after, give_up_after, "--peer-give-up-after")?,
    })
}

fn choose_cores(settings: &Settings) -> Result<Vec<usize>> {
    let available = uring::available_cores();
    let cores = settings
        .cores
        .as_ref()
        .map_or_else(|| available.iter().copied().take(DEFAULT_CORES_MAX).collect(), |cores| cores.0.clone());
    ensure!(
        !cores.is_empty() && cores.iter().all(|core| available.contains(core)),
        "cannot run on cores {cores:?}; this process may use {available:?}"
    );
    Ok(cores)
}

fn choose_memory_cache(settings: &Settings, demo: bool) -> Result<u64> {
    let available = memory_available().unwrap_or(u64::MAX);
    let default = if demo { demo::MEMORY_CACHE_BYTES } else { DEFAULT_MEMORY_CACHE };
    let bytes = settings.memory_cache.map_or(default.min(available / 4), |size| size.0);
    ensure!(
        bytes <= available,
        "the DRAM cache needs {} and {} is available; lower --memory-cache",
        ByteSize(bytes),
        ByteSize(available)
    );
    Ok(bytes)
}

fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let listener = socket.and_then(|socket| {
        socket.set_reuseaddr(true)?;

        socket.bind(address)?;
        socket.listen(1024)
    });
    listener.with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}

fn listen_for_control(state_dir: &StateDir) -> Result<UnixListener> {
    // We hold the directory's lock, so a socket there is a dead daemon's. Ours gets its name only once
    // nobody else may use it.
    let (path, draft) = (state_dir.socket_path(), state_dir.socket_path().with_extension("new"));
    let _ = std::fs::remove_file(&draft);
    let listener = UnixListener::bind(&draft).and_then(|listener| {
        std::fs::set_permissions(&draft, std::fs::Permissions::from_mode(0o600))?;
        std::fs::rename(&draft, path).map(|()| listener)
    });
    listener.with_context(|| format!("cannot make the control socket in {}", state_dir.path.display()))
}
