//! What differs between the runtimes: who runs the reactors, who talks NVMe-oF, and whether there are bdevs.

#[cfg(feature = "spdk")]
pub mod spdk;
mod uring;

use std::sync::Arc;

use async_trait::async_trait;
use tierline_config::Settings;
use tierline_engine::format::{Export, Volume};
use tierline_engine::{EngineSeed, Error, Failure, Node, VolumeHandle};
use tierline_nvme::Status;
use tierline_reactor::Doorbell;
use tierline_reactor::device::Device;
use tokio::net::TcpListener;

use crate::state_dir::StateDir;

/// An export, with the volume behind each namespace.
pub struct Publication {
    pub pool: String,
    pub export: Export,
    pub volumes: Vec<(Volume, VolumeHandle)>,
}

#[async_trait]
pub trait Runtime: Send + Sync {
    async fn open_bdev(&self, name: &str) -> Result<Arc<dyn Device>, Error>;
    /// The bdevs that a pool could use.
    async fn free_bdevs(&self) -> Result<Vec<String>, Error>;

    async fn publish(&self, publication: Publication) -> Result<(), Error>;
    /// Cuts the export's hosts off.
    async fn withdraw(&self, nqn: &str) -> Result<(), Error>;
    /// Tells hosts of a larger volume, given its place among the export's.
    async fn grow(&self, nqn: &str, namespace: usize, size_bytes: u64) -> Result<(), Error>;
    async fn hosts_connected(&self, nqn: &str) -> Result<Vec<String>, Error>;

    /// Whether a pool has yet to open, so that a host should not be told that its export does not exist.
    fn expect_more_exports(&self, expected: bool);
    /// Called once the pools that can open at start have.
    async fn begin_serving(&self) -> Result<(), Error>;
    async fn stop_accepting(&self);
}

/// What a runtime starts from. There is a core, a doorbell and a seed for each reactor.
pub struct Plan<'a> {
    pub settings: &'a Settings,
    pub state_dir: &'a StateDir,
    pub node: Node,
    pub cores: Vec<usize>,
    pub doorbells: Vec<Doorbell>,
    pub seeds: Vec<EngineSeed>,
    /// For NVMe/TCP.
    pub listeners: Vec<TcpListener>,
}

pub struct Started {
    pub runtime: Box<dyn Runtime>,
    /// Waits for the runtime to end, after [`Node::stop`].
    pub join: Box<dyn FnOnce() -> anyhow::Result<()>>,
}

pub async fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    match plan.settings.runtime.unwrap_or_default() {
        tierline_config::Runtime::Uring => uring::start(plan),
        #[cfg(feature = "spdk")]
        tierline_config::Runtime::Spdk => spdk::start(plan).await,
        #[cfg(not(feature = "spdk"))]
        tierline_config::Runtime::Spdk => anyhow::bail!(
            "this build has no SPDK runtime; install SPDK v26.05 with shared libraries where pkg-config finds it, \
             and build again with `make build` or `cargo build --features spdk`"
        ),
    }
}

fn nvme_status(failure: Failure, is_read: bool) -> Status {
    match failure {
        Failure::NoSpace => Status::CAPACITY_EXCEEDED,
        Failure::Range => Status::LBA_OUT_OF_RANGE,
        Failure::Device(_) | Failure::Checksum if is_read => Status::UNRECOVERED_READ_ERROR,
        Failure::Device(_) | Failure::Checksum => Status::WRITE_FAULT,
        Failure::Gone => Status::ABORTED,
    }
}
