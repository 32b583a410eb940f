//! What differs between the runtimes: who runs the reactors, who talks NVMe-oF, and whether there are bdevs.

use std::sync::Arc;

use async_trait::async_trait;
use tierline_api_types::ConnectedHost;
use tierline_config::Settings;
use tierline_datapath::{EngineSeed, Node};
use tierline_format::{Error, Export};
use tierline_policies::reservation::Reservations;
use tierline_reactor::Doorbell;
use tierline_reactor::device::Device;
use tierline_system::state_dir::StateDir;
use tierline_target::{Protocol, Unit};
use tokio::net::TcpListener;

#[async_trait]
pub trait Runtime: Send + Sync {
    async fn open_bdev(&self, name: &str) -> Result<Arc<dyn Device>, Error>;
    /// The bdevs that a pool could use.
    async fn free_bdevs(&self) -> Result<Vec<String>, Error>;
    fn target(&self) -> Option<&dyn Target>;
}

/// An NVMe-oF target that a runtime brings, to serve in place of ours.
#[async_trait]
pub trait Target: Send + Sync {
    /// Adds an export, or brings it up to date. Each unit comes with its volume's name.
    async fn publish(&self, nqn: &str, export: &Export, units: Vec<(String, Arc<Unit>)>)
    -> Result<(), Error>;
    /// Cuts the export's hosts off.
    async fn withdraw(&self, nqn: &str) -> Result<(), Error>;
    async fn connected(&self, nqn: &str) -> Result<Vec<ConnectedHost>, Error>;
    /// Waits until hosts have changed a unit's reservations.
    async fn changed_reservations(&self) -> (Arc<Unit>, Reservations);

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
    pub listeners: Vec<(Protocol, TcpListener)>,
}

pub struct Started {
    pub runtime: Box<dyn Runtime>,
    /// Those that the runtime's own target has not taken.
    pub listeners: Vec<(Protocol, TcpListener)>,
    /// Waits for the runtime to end, after [`Node::stop`].
    pub join: Box<dyn FnOnce() -> anyhow::Result<()>>,
}

pub async fn run_reactor(seed: EngineSeed) {
    tierline_reactor::spawn(tierline_reactor::release_spare_buffers());
    seed.run().await;
}
