//! Watching a pool without borrowing it. A job that waits for stalled devices can hold the [`Pool`] for minutes, which
//! is just when its health matters.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tierline_datapath::raid::{DeviceHealth, Drive, Membership};
use tierline_datapath::reports::permanent_errors::{self, PermanentError};
use tierline_datapath::reports::stats::{HostFailures, PoolStats, VolumeStats};
use tierline_datapath::reports::utilization::Utilization;
use tierline_datapath::{Engine, Node, VolumeHandle};
use tierline_format::chunk::VolumeChunk;
use tierline_format::dedup::SharedBlocks;
use tierline_format::{CHUNK_BYTES, Catalog, Error, Failure, VolumeId};
use tierline_reactor::device::Device;
use tierline_remote::cache::Cache;
use tierline_remote::origin::Hub;
use tierline_remote::{CacheStatus, SubscriberStatus};
use uuid::Uuid;

use crate::Pool;

/// A pool's counters, and those of each volume and snapshot.
pub type Stats = (PoolStats, BTreeMap<VolumeId, VolumeStats>);

/// It keeps no device open, and only [`Self::losses`] may wait for one. Once the pool is closed, it reports nothing wrong.
#[derive(Clone)]
pub struct Monitor {
    node: Node,
    tag: u32,
    membership: Weak<Membership>,
    utilization: Utilization,
    is_undecided: bool,
    shared: Option<VolumeId>,
    staging: Arc<[VolumeId]>,
}

impl Monitor {
    pub(crate) fn of(pool: &Pool) -> Self {
        Self {
            node: pool.node.clone(),
            tag: pool.tag,
            membership: Arc::downgrade(&pool.superblocks.membership),
            utilization: pool.utilization.clone(),
            is_undecided: pool.is_undecided,
            shared: pool.catalog.shared_volume(),
            staging: pool.catalog.protection.receptions.iter().map(|it| it.staging).collect(),
        }
    }

    /// Grows each time that the node opens a pool, which is when the pool's counts start from zero.
    pub fn opening(&self) -> u32 {
        self.tag
    }

    /// As [`Pool::is_fenced`].
    pub fn is_fenced(&self) -> bool {
        self.membership.upgrade().is_some_and(|membership| !membership.lease.is_valid())
    }

    /// As [`Pool::outage`].
    pub fn outage(&self) -> Option<Duration> {
        self.membership.upgrade()?.outage()
    }

    /// As [`Pool::stop_waiting`].
    pub fn stop_waiting(&self) {
        self.membership.upgrade().inspect(|membership| membership.set_patience(Duration::ZERO));
    }

    fn drives(&self) -> Vec<Arc<Drive>> {
        self.membership.upgrade().map(|membership| membership.drives()).unwrap_or_default()
    }

    /// As [`Pool::device_health`], by each device's UUID.
    pub fn devices(&self) -> BTreeMap<Uuid, DeviceHealth> {
        self.drives().iter().map(|drive| (drive.uuid, drive.health())).collect()
    }

    /// `None` for one that the pool has let go of.
    pub fn device_size(&self, device: Uuid) -> Option<u64> {
        self.drives()
            .iter()
            .find(|drive| drive.uuid == device && drive.has_device())
            .map(|drive| drive.size())
    }

    /// How much of the fullest shard is in use or reserved. Writes to new space fail there first.
    pub fn fill_percent(&self) -> u8 {
        self.utilization.fullest()
    }

    /// The names of the devices that have been taken away, and that the pool cannot do without.
    pub fn removed_devices(&self) -> Vec<String> {
        let removed = self.drives().into_iter().filter(|drive| !drive.is_failed() && drive.is_removed());
        removed.map(|drive| drive.name().into()).collect()
    }

    /// Whether some of its I/O fails until it is opened again.
    pub async fn has_failed(&self) -> bool {
        let tag = self.tag;
        let lanes = self.node.on_all(async move |engine| engine.has_failed(tag));
        self.is_undecided || lanes.await.is_ok_and(|lanes| lanes.contains(&true))
    }

    /// Sums the reactors' counters. While the lanes are being replaced, the figures of space are 0.
    pub fn stats(&self) -> impl Future<Output = Result<Stats, Error>> + Send + use<> {
        let tag = self.tag;
        let parts = self.node.on_all(async move |engine| engine.stats(tag));
        let (membership, failed_lanes, shared) =
            (self.membership.upgrade(), self.is_undecided.into(), self.shared);
        let staging = self.staging.clone();
        async move {
            let parts = parts.await?;
            let (checksum_errors, blocks_repaired) =
                membership.map_or((0, 0), |membership| (membership.checksum_errors(), membership.repairs()));
            let mut pool =
                PoolStats { checksum_errors, blocks_repaired, failed_lanes, ..PoolStats::default() };
            let mut volumes = BTreeMap::<_, VolumeStats>::new();
            for (part, volume_parts) in parts {
                pool += &part;
                for (volume, part) in volume_parts {
                    *volumes.entry(volume).or_default() += &part;
                }
            }
            if let Some(shared) = shared.and_then(|id| volumes.get(&id)) {
                pool.shared_bytes = shared.used_bytes;
                pool.dedup_saved_bytes = pool
                    .deduplicated_bytes
                    .saturating_sub(shared.used_bytes + shared.compression_saved_bytes);
            }
            pool.receiving_bytes = staging.iter().filter_map(|id| Some(volumes.get(id)?.used_bytes)).sum();
            Ok((pool, volumes))
        }
    }

    /// What reads and scrubs have found to be beyond repair. Naming it may need pages of the volume maps.
    pub async fn losses(&self, catalog: &Catalog) -> Result<Vec<PermanentError>, Error> {
        let tag = self.tag;
        let lists =
            self.node.on_all(async move |engine| Some(engine.lane(tag)?.permanent_errors().await)).await?;
        let (mut lost, mut shared) =
            (Vec::from_iter(lists.into_iter().flatten().flatten()), SharedBlocks::default());
        if let Some(volume) = catalog.shared_volume().and_then(|id| catalog.volume(id)) {
            let chunk_of =
                |at: VolumeChunk| (at.offset(volume, catalog.geometry.shards) / CHUNK_BYTES as u64) as u32;
            shared.extend(
                lost.extract_if(.., |it| it.0 == volume.id).map(|(_, at, blocks)| (chunk_of(at), blocks)),
            );
        }
        if shared.chunks().next().is_some() {
            let readers =
                self.node.on_all(async move |engine| Some(engine.lane(tag)?.readers_of(&shared).await));
            lost.extend(readers.await?.into_iter().flatten().flatten());
        }
        Ok(permanent_errors::ranges(catalog, lost.into_iter()))
    }

    /// Runs `job` on the reactor that deals with other nodes for a volume. It starts at once.
    pub(crate) fn on_coordinator<T, J>(
        &self,
        volume: VolumeId,
        job: J,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, J>
    where
        T: Send + 'static,
        J: AsyncFnOnce(Rc<Engine>, VolumeHandle) -> Result<T, Failure> + Send + 'static,
    {
        let handle = VolumeHandle { pool: self.tag, volume };
        let result = self.node.on(handle.coordinating_reactor(self.node.reactors()), async move |engine| {
            job(engine, handle).await
        });
        async { Ok(result.await??) }
    }

    pub async fn remote_cache_status(&self, id: VolumeId) -> Result<CacheStatus, Error> {
        self.on_coordinator(id, async |engine, handle| Ok(engine.coordinator::<Cache>(handle)?.status()))
            .await
    }

    pub async fn subscriber_status(&self, id: VolumeId, notes: VolumeId) -> Result<SubscriberStatus, Error> {
        self.on_coordinator(id, async move |engine, handle| engine.coordinator::<Hub>(handle)?.status(notes))
            .await
    }

    pub async fn host_failures(&self) -> Result<HostFailures, Error> {
        let (tag, mut sum) = (self.tag, HostFailures::default());
        let parts = self.node.on_all(async move |engine| engine.host_failures(tag)).await?;
        parts.iter().for_each(|part| sum += part);
        Ok(sum)
    }
}
