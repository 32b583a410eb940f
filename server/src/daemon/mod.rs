//! `tierline serve`: starts the reactors and the listeners, and stops them in order.

mod certificate;

mod demo;
mod http;
mod listeners;
pub(crate) mod log;

use crate::runtime;
use std::net::SocketAddr;
use std::sync::Arc;
use tierline_system::choices;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tierline_config::Settings;
use tierline_datapath::Node;
use tierline_reactor::{Doorbell, uring};
use tierline_target::Protocol;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use self::certificate::Certificate;
use self::listeners::{Listeners, listen_for_control};
use tierline_api as api;
use tierline_api_types::NodeInfo;
use tierline_control::events;
use tierline_control::manager::Manager;
use tierline_control::peers::Peers;
use tierline_control::runtime::{Plan, Started};
use tierline_control::tokens::Tokens;
use tierline_sockets as hosts;
use tierline_system::machine;
use tierline_system::state_dir::{self, StateDir};

/// Serves until `stop` completes, then closes every pool. The calling thread does the management.
pub fn serve(settings: Settings, demo: bool, stop: impl Future<Output = ()>) -> Result<()> {
    let default_dir =
        || state_dir::default_path().with_file_name(if demo { "tierline-demo" } else { "tierline" });
    let state_dir = StateDir::claim(&settings.state_dir.clone().unwrap_or_else(default_dir))?;
    let _event_keeper = events::keep_in(&state_dir.path);
    let files = getrlimit(Resource::Nofile);
    // If this fails, fewer hosts can connect, and the log says so when that happens.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let management = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (cores, memory_cache_bytes) = (choices::cores(&settings)?, choices::memory_cache(&settings, demo)?);
    let (addresses, patience) = (choices::addresses(&settings)?, choices::patience(&settings)?);
    let (peers, tokens) = (Peers::load(&state_dir)?, Arc::new(Tokens::load(&state_dir)?));
    let (advertised, failover_node) = (choices::advertised(&settings)?, choices::failover_node(&settings)?);
    let certificate = Certificate::load(&settings)?;
    let is_private =
        addresses.iter().all(|(_, address)| address.ip().is_loopback()) && settings.nvme_rdma.is_empty();
    ensure!(!demo || is_private, "the demo admits any host, so it listens only on loopback");

    let served = management.block_on(async {
        let wanted = addresses.iter().map(|(_, address)| *address).chain(settings.peer.iter().map(|it| it.0));
        let mut sockets = Listeners::new(wanted);
        let http = sockets.listen(choices::http(&settings)?, "--http")?;
        let (control, remembered) = (listen_for_control(&state_dir)?, state_dir.load_pools()?);
        let mut listeners = Vec::new();
        for (protocol, address) in addresses {
            listeners.push((
                protocol,
                sockets.listen(address, if protocol == Protocol::Nvme { "--nvme" } else { "--iscsi" })?,
            ));
        }
        let for_peers = settings
            .peer
            .iter()
            .map(|address| sockets.listen(address.0, "--peer"))
            .collect::<Result<Vec<_>>>()?;
        let bound = |wanted| {
            let listeners = listeners.iter().filter(|(protocol, _)| *protocol == wanted);
            listeners.map(|(_, listener)| listener.local_addr()).collect::<Result<_, _>>()
        };
        let advertised = listeners.iter().zip(advertised);
        let advertised =
            advertised.filter_map(|((_, listener), address)| listener.local_addr().ok().zip(address));
        let info = NodeInfo {
            advertised: advertised.collect(),
            failover_node,
            failover_partner: settings.failover_partner.map(|address| address.0),
            version: env!("CARGO_PKG_VERSION").into(),
            runtime: settings.runtime.unwrap_or_default().to_string(),
            host_name: machine::host_name(),
            warnings: [warnings(http.local_addr()?, certificate.is_some()), sockets.warnings].concat(),
            http_tls: certificate.is_some(),
            cores: cores.clone(),
            memory_cache_bytes,
            nvme: bound(Protocol::Nvme)?,
            iscsi: bound(Protocol::Iscsi)?,
            nvme_rdma: settings.nvme_rdma.iter().map(|address| address.0).collect(),
            http: http.local_addr()?,
            peer: for_peers.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?,
        };

        let doorbells = cores.iter().map(|_| Doorbell::new()).collect::<Result<Vec<_>, _>>()?;
        let (mut node, mut seeds) =
            Node::new(state_dir.identity(remembered.node)?, &doorbells, memory_cache_bytes);
        if let Some(bytes) = choices::map_cache(&settings)? {
            seeds.iter_mut().for_each(|seed| seed.set_map_cache(bytes));
        }
        (node.time_zone, node.patience) = (jiff::tz::TimeZone::system(), patience);
        node.failover_number = failover_node.unwrap_or(0);
        node.device_timeouts = choices::device_timeouts(&settings)?;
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
        let manager = Manager::new(
            node.clone(),
            runtime.into(),
            state_dir,
            remembered,
            peers,
            info,
            settings.keys.clone(),
        )
        .await?;
        // The API outlasts the other tasks, so that it can tell which pool is slow to close.
        let (mut api_tasks, mut tasks) = (JoinSet::new(), JoinSet::new());
        api_tasks.spawn(http::serve(http, api::network_routes(&manager, &tokens), certificate));
        api_tasks.spawn(http::serve(control, api::control_routes(&manager, &tokens), None));
        tasks.spawn(hosts::serve(node.clone(), manager.clone(), listeners, doorbells));
        manager.spawn_tasks(&mut tasks, for_peers);
        let served = run(manager, tasks, demo, stop).await;
        api_tasks.shutdown().await;
        node.stop();
        served.and(join())
    });
    // What is left waits for something outside, such as a key's source.
    management.shutdown_timeout(std::time::Duration::from_secs(1));
    served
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

    manager.info.warnings.iter().for_each(|warning| tracing::warn!(event = "node.warning", "{warning}"));

    // A signal waits for a pool that is half open, and so does not leave one.
    let mut stop = std::pin::pin!(futures::future::maybe_done(stop));
    let _ = futures::poll!(stop.as_mut());
    let started = async {
        manager.open_at_start().await;
        if let Some(target) = manager.runtime.target() {
            target.begin_serving().await?;
        }
        if demo { demo::set_up(&manager).await } else { Ok(()) }
    };
    let started = started.await;
    if started.is_ok() {
        manager.set_ready();
        tell_supervisor(NotifyState::Ready);

        stop.await;
    }

    tracing::info!(event = "node.stopping", "stopping");
    tell_supervisor(NotifyState::Stopping);
    manager.node.stop_waiting();
    tasks.shutdown().await;
    let closed = manager.close().await;
    let _ = std::fs::remove_file(manager.state_dir.socket_path());
    started.and(closed.map_err(Into::into))
}

fn warnings(http: SocketAddr, has_tls: bool) -> Vec<String> {
    let slow = uring::check().err().map(|error| {
        format!("io_uring is not available ({error}), so I/O takes a slower path; `tierline doctor` says how to mend that")
    });
    let exposed = (!http.ip().is_loopback() && !has_tls).then(|| {
        format!(
            "HTTP on {http} is not encrypted, so tokens can be overheard; set http_certificate and http_key"
        )
    });
    slow.into_iter().chain(exposed).collect()
}

/// It does nothing unless systemd has asked for it.
fn tell_supervisor(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
