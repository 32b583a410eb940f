//! The state of an open pool, and what can be asked of it without changing it.

use std::rc::Rc;
use std::time::Duration;

use tierline_datapath::raid::DeviceHealth;
use tierline_datapath::reports::permanent_errors::ErrorLog;
use tierline_datapath::reports::utilization::Utilization;
use tierline_datapath::volume::lane::Lane;
use tierline_datapath::{Node, VolumeHandle};
use tierline_format::{Catalog, Error, Member, Origin, Snapshot, Volume, VolumeId};
use tierline_reactor::device::IoError;
use tierline_reactor::time::{self, Instant};

use crate::Tap;
use crate::devices::superblocks::Superblocks;
use crate::jobs::Jobs;
use crate::monitor::Monitor;

/// An open pool. The functions that change it are in this crate's modules, by their subject.
pub struct Pool {
    pub(crate) node: Node,
    /// Tells this opening of the pool from all others on the node.
    pub(crate) tag: u32,
    pub(crate) catalog: Catalog,
    pub(crate) superblocks: Superblocks,
    pub(crate) jobs: Jobs,
    pub(crate) utilization: Utilization,
    /// How many of its marks of fullness it has warned of.
    pub(crate) space_level: usize,
    /// When the superblocks were last written.
    pub(crate) stored_at: Instant,
    pub(crate) error_log: ErrorLog,
    /// Whether it is left open which catalog the devices have.
    pub(crate) is_undecided: bool,
}

impl Pool {
    pub(crate) fn new(node: &Node, tag: u32, catalog: Catalog, superblocks: Superblocks) -> Self {
        Self {
            node: node.clone(),
            utilization: Utilization::new(catalog.geometry.shards),
            tag,
            catalog,
            superblocks,
            jobs: Jobs::default(),
            space_level: 0,
            stored_at: time::now(),
            error_log: ErrorLog::default(),
            is_undecided: false,
        }
    }

    /// Runs `job` on every lane that is serving.
    pub(crate) async fn on_lanes<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(Rc<Lane>) -> T + Clone + Send + 'static,
    ) -> Result<Vec<T>, Error> {
        let tag = self.tag;
        let results = self.node.on_all(async move |engine| Some(job(engine.lane(tag)?).await)).await?;
        Ok(results.into_iter().flatten().collect())
    }

    /// The same, for an answer that needs them all. It is `None` if one is not serving.
    pub(crate) async fn on_every_lane<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(Rc<Lane>) -> T + Clone + Send + 'static,
    ) -> Result<Option<Vec<T>>, Error> {
        Ok(Some(self.on_lanes(job).await?).filter(|parts| parts.len() == self.catalog.epoch.lanes as usize))
    }

    /// Makes all that the lanes have done durable. It fails if one is not serving, as that may have lost its last changes.
    pub(crate) async fn sync_lanes(&self) -> Result<(), Error> {
        let synced = self.on_every_lane(async |lane| lane.context().journal.sync().await).await?;
        Ok(synced.ok_or(IoError::IO)?.into_iter().collect::<Result<(), _>>()?)
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// How many blocks a device has returned wrong since the pool was opened.
    pub fn checksum_errors(&self, member: &Member) -> u64 {
        self.device_health(member).checksum_errors
    }

    pub fn device_health(&self, member: &Member) -> DeviceHealth {
        self.superblocks.drive(member).health()
    }

    pub fn handle(&self, volume: VolumeId) -> VolumeHandle {
        VolumeHandle { pool: self.tag, volume }
    }

    pub(crate) fn handles(&self, volumes: &[VolumeId]) -> Vec<VolumeHandle> {
        volumes.iter().map(|volume| self.handle(*volume)).collect()
    }

    /// Whether another node has taken the pool. It then does no more I/O here, and can only be closed.
    pub fn is_lost(&self) -> bool {
        self.superblocks.lease().is_lost()
    }

    /// Whether I/O is held up, or fails, as the node cannot show on the devices that it has the pool.
    pub fn is_fenced(&self) -> bool {
        !self.superblocks.lease().is_valid()
    }

    /// For how long the pool has lacked devices that it cannot do without, or its lease. Hosts wait meanwhile, until
    /// [`DeviceTimeouts::outage`](tierline_datapath::raid::DeviceTimeouts::outage) has passed.
    pub fn outage(&self) -> Option<Duration> {
        self.superblocks.membership.outage()
    }

    /// Has I/O fail rather than wait for an outage to end, so that the pool can be closed.
    pub fn stop_waiting(&self) {
        self.superblocks.membership.set_patience(Duration::ZERO);
    }

    pub(crate) async fn check_sound(&self) -> Result<(), Error> {
        if self.monitor().has_failed().await {
            return Err(Error::Conflict(format!("the pool {} has failed", self.catalog.name)));
        }
        Ok(())
    }

    /// What only a set of the cache's parts holds.
    pub(crate) async fn dirty_bytes_in(&self, parts: u16) -> Result<u64, Error> {
        let blocks = self.on_lanes(async move |lane| lane.cache.dirty_blocks_in(parts)).await?;
        Ok(blocks.into_iter().sum::<u64>() * tierline_format::BLOCK_BYTES as u64)
    }

    pub fn volume(&self, name: &str) -> Result<&Volume, Error> {
        self.catalog.volume_named(name)
    }

    /// `name` is `VOLUME@SNAPSHOT`.
    pub fn snapshot(&self, name: &str) -> Result<&Snapshot, Error> {
        self.catalog.snapshot_named(name)
    }

    /// Of a volume, or of a snapshot.
    pub fn id_of(&self, name: &str) -> Result<VolumeId, Error> {
        self.catalog.id_of(name)
    }

    pub fn remote_cache(&self, name: &str) -> Result<(&Volume, &Origin), Error> {
        self.catalog.remote_cache(name)
    }

    pub fn monitor(&self) -> Monitor {
        Monitor::of(self)
    }

    pub fn tap(&self) -> Tap {
        Tap { node: self.node.clone(), pool: self.tag }
    }
}
