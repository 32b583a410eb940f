//! What the daemon makes of its settings, and of those that are left out.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use tierline_config::{Address, Settings, Span};
use tierline_datapath::raid::DeviceTimeouts;
use tierline_policies::remote::Patience;
use tierline_reactor::uring;
use tierline_target::Protocol;

use crate::machine::memory_available;

const DEFAULT_NVME: &str = "127.0.0.1:4420";
const DEFAULT_ISCSI: &str = "127.0.0.1:3260";
const DEFAULT_HTTP: &str = "127.0.0.1:9420";
const DEFAULT_CORES_MAX: usize = 4;
const DEFAULT_MEMORY_CACHE: u64 = 256 << 20;

/// Small, so that blocks soon reach the SSD cache and there is something to watch.
const DEMO_MEMORY_CACHE: u64 = 8 << 20;

pub fn http(settings: &Settings) -> Result<SocketAddr> {
    Ok(settings.http.map_or(DEFAULT_HTTP.parse()?, |address| address.0))
}

/// Naming any listener turns the default ones off.
pub fn addresses(settings: &Settings) -> Result<Vec<(Protocol, SocketAddr)>> {
    if [&settings.nvme, &settings.nvme_rdma, &settings.iscsi].iter().all(|addresses| addresses.is_empty()) {
        return Ok(vec![(Protocol::Nvme, DEFAULT_NVME.parse()?), (Protocol::Iscsi, DEFAULT_ISCSI.parse()?)]);
    }
    let nvme = settings.nvme.iter().map(|address| (Protocol::Nvme, address.0));
    Ok(nvme.chain(settings.iscsi.iter().map(|address| (Protocol::Iscsi, address.0))).collect())
}

/// What discovery gives for each of the [`addresses`], where that is another.
pub fn advertised(settings: &Settings) -> Result<Vec<Option<SocketAddr>>> {
    let listeners = Vec::from_iter(addresses(settings)?.into_iter().map(|(_, address)| Address(address)));
    for (listener, Address(address)) in &settings.advertise {
        ensure!(
            listeners.contains(listener),
            "cannot advertise {}, as no --nvme or --iscsi names it",
            listener.0
        );
        ensure!(
            !address.ip().is_unspecified() && address.port() != 0,
            "hosts cannot connect to {address}; advertise another"
        );
    }
    Ok(listeners.iter().map(|listener| settings.advertise.get(listener).map(|it| it.0)).collect())
}

pub fn patience(settings: &Settings) -> Result<Patience> {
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

pub fn device_timeouts(settings: &Settings) -> Result<DeviceTimeouts> {
    let choose = |span: Option<Span>, default, flag| {
        let time = span.map_or(default, |span| span.0);
        ensure!(
            (Duration::from_secs(1)..=Duration::from_secs(24 * 3600)).contains(&time),
            "{flag} is from 1s to 24h"
        );
        Ok(time)
    };
    let default = DeviceTimeouts::default();
    Ok(DeviceTimeouts::new(
        choose(settings.device_timeout, default.silence, "--device-timeout")?,
        choose(settings.device_error_timeout, default.errors, "--device-error-timeout")?,
        choose(settings.outage_timeout, default.outage, "--outage-timeout")?,
    ))
}

pub fn cores(settings: &Settings) -> Result<Vec<usize>> {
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

/// Returns `None` to leave it to the engine.
pub fn map_cache(settings: &Settings) -> Result<Option<u64>> {
    let (bytes, available) = (settings.map_cache.map(|size| size.0), memory_available().unwrap_or(u64::MAX));
    ensure!(
        bytes <= Some(available),
        "only {} of memory is available; lower --map-cache",
        ByteSize(available)
    );
    Ok(bytes)
}

pub fn memory_cache(settings: &Settings, demo: bool) -> Result<u64> {
    let available = memory_available().unwrap_or(u64::MAX);
    let default = if demo { DEMO_MEMORY_CACHE } else { DEFAULT_MEMORY_CACHE };
    let bytes = settings.memory_cache.map_or(default.min(available / 4), |size| size.0);
    ensure!(
        bytes <= available,
        "the DRAM cache needs {} and {} is available; lower --memory-cache",
        ByteSize(bytes),
        ByteSize(available)
    );
    Ok(bytes)
}

pub fn failover_node(settings: &Settings) -> Result<Option<u8>> {
    ensure!(matches!(settings.failover_node, None | Some(1 | 2)), "--failover-node is 1 or 2");
    ensure!(
        settings.failover_partner.is_none() || settings.failover_node.is_some() && !settings.peer.is_empty(),
        "--failover-partner needs --failover-node, and --peer for the partner to call this node"
    );
    Ok(settings.failover_node)
}
