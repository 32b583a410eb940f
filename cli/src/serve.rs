//! `tierline serve`.

use std::path::PathBuf;

use anyhow::Result;
use tierline_config::{Address, Cores, LogLevel, NvmeTarget, Runtime, Settings, Size, Span};

use crate::Daemon;

#[derive(clap::Args)]
pub struct Options {
    /// A TOML file of these settings. Flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// uring or spdk [default: uring]
    #[arg(long)]
    runtime: Option<Runtime>,
    /// Run a reactor on each of these cores, such as 0-3 [default: the first four]
    #[arg(long)]
    cores: Option<Cores>,
    /// The DRAM cache; 0 turns it off [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    memory_cache: Option<Size>,
    /// The memory for each pool's maps [default: 3/8 of the DRAM cache, and at least 48MiB for each core]
    #[arg(long, value_name = "SIZE")]
    map_cache: Option<Size>,
    /// Listen for NVMe/TCP; may be repeated [default, if no listener is named: 127.0.0.1:4420]
    #[arg(long, value_name = "ADDR")]
    nvme: Vec<Address>,
    /// Listen for NVMe/RDMA, on the SPDK runtime; may be repeated
    #[arg(long, value_name = "ADDR")]
    nvme_rdma: Vec<Address>,
    /// On the SPDK runtime, whose target serves NVMe hosts: tierline or spdk [default: tierline, or spdk with RDMA]
    #[arg(long, value_name = "TARGET")]
    nvme_target: Option<NvmeTarget>,
    /// Listen for iSCSI; may be repeated [default, if no listener is named: 127.0.0.1:3260]
    #[arg(long, value_name = "ADDR")]
    iscsi: Vec<Address>,
    /// Have discovery give hosts another address for a listener, as behind NAT; may be repeated
    #[arg(long, value_name = "LISTENER=ADDR", value_parser = advertisement)]
    advertise: Vec<(Address, Address)>,
    /// Serve the dashboard, the API, /metrics and /readyz [default: 127.0.0.1:9420]
    #[arg(long, value_name = "ADDR")]
    http: Option<Address>,
    /// Speak only HTTPS there, with the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    http_certificate: Option<PathBuf>,
    /// Their private key, as PEM
    #[arg(long, value_name = "FILE")]
    http_key: Option<PathBuf>,
    /// Listen for other nodes that cache this one's volumes; may be repeated
    #[arg(long, value_name = "ADDR")]
    peer: Vec<Address>,
    /// A remote cache here is disconnected after this much silence [default: 60s]
    #[arg(long, value_name = "TIME")]
    peer_disconnect_after: Option<Span>,
    /// Writes here stop waiting for a silent remote cache after this [default: 120s]
    #[arg(long, value_name = "TIME")]
    peer_give_up_after: Option<Span>,
    /// This node's number in a failover pair: 1 or 2
    #[arg(long, value_name = "NUMBER")]
    failover_node: Option<u8>,
    /// Where the pair's other node listens for peers
    #[arg(long, value_name = "ADDR")]
    failover_partner: Option<Address>,
    /// A device that its pool can do without is failed after this much silence [default: 45s]
    #[arg(long, value_name = "TIME")]
    device_timeout: Option<Span>,
    /// The same after this long of errors, while the others work [default: 3s]
    #[arg(long, value_name = "TIME")]
    device_error_timeout: Option<Span>,
    /// Hosts wait this long for devices that a pool cannot do without, and then get errors [default: 5min]
    #[arg(long, value_name = "TIME")]
    outage_timeout: Option<Span>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log: Option<LogLevel>,
    /// Serve a demo volume from sparse files in the state directory
    #[arg(long)]
    demo: bool,
}

fn advertisement(text: &str) -> Result<(Address, Address), String> {
    let (listener, address) = text.split_once('=').ok_or("write it like 0.0.0.0:4420=203.0.113.9:14420")?;
    Ok((listener.parse()?, address.parse()?))
}

pub fn run(options: Options, state_dir: Option<PathBuf>, daemon: &Daemon) -> Result<()> {
    let file = options.config.map(|path| Settings::load(&path)).transpose()?.unwrap_or_default();
    let flags = Settings {
        state_dir,
        runtime: options.runtime,
        cores: options.cores,
        memory_cache: options.memory_cache,
        map_cache: options.map_cache,
        nvme: options.nvme,
        nvme_rdma: options.nvme_rdma,
        nvme_target: options.nvme_target,
        iscsi: options.iscsi,
        advertise: options.advertise.into_iter().collect(),
        failover_node: options.failover_node,
        failover_partner: options.failover_partner,
        http: options.http,
        http_certificate: options.http_certificate,
        http_key: options.http_key,
        peer: options.peer,
        peer_disconnect_after: options.peer_disconnect_after,
        peer_give_up_after: options.peer_give_up_after,
        device_timeout: options.device_timeout,
        device_error_timeout: options.device_error_timeout,
        outage_timeout: options.outage_timeout,
        log: options.log,
        keys: Default::default(),
        spdk: None,
    };
    (daemon.serve)(flags.or(file), options.demo)
}
