//! A volume as one reactor serves it: its limits, its streams and its counters.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierline_format::address::BLOCK_BYTES;
use tierline_format::{Failure, SyncMode, Volume};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::{Kind, Recents};
use tierline_policies::settings::VolumeSettings;
use tierline_policies::sizing::Access;
use tierline_policies::staging::DepthGauge;
use tierline_policies::stream::StreamDetector;
use tierline_policies::throttle::Throttle;
use tierline_reactor::time::{self, Instant};

use super::quiescer::Quiescer;
use super::{Attachment, Backlog, OpenPool, Quiesce, VolumeHandle};
use crate::io::remote::{CacheLease, Sharing};
use crate::reports::stats::{Source, VolumeStats};
use crate::util::grace_periods::GracePeriods;
use crate::volume::lane::Attached;
use crate::volume::map::VolumeChunk;
use crate::volume::snapshot_space::{Share, Total};

/// How often an I/O that a limit holds back looks whether it has been released.
const THROTTLE_SLICE: Duration = Duration::from_millis(50);

/// What the reactors share of a volume.
#[derive(Default)]
pub struct Common {
    pub reads: StreamDetector,
    pub writes: StreamDetector,
    operations: Throttle,
    bytes: Throttle,
    pub depth: Arc<DepthGauge>,
    snapshot_space: Arc<Total>,
    /// Of a remote cache.
    pub lease: Option<CacheLease>,
}

impl Common {
    pub fn of(volume: &Volume) -> Self {
        Self { lease: volume.origin.as_ref().map(|_| CacheLease::new(volume.size_bytes)), ..Self::default() }
    }
}

pub struct OpenVolume {
    pub handle: VolumeHandle,
    pub attached: Rc<Attached>,
    pub is_snapshot: bool,
    /// It is a snapshot, or the copy at one end of a replica.
    pub is_read_only: Cell<bool>,
    /// It has been deleted, or has moved.
    pub is_detached: Cell<bool>,
    pub(super) quiescer: Quiescer,
    /// While it is being copied, the changes that have ended on this reactor.
    pub backlog: RefCell<Option<Backlog>>,
    pub size_bytes: Cell<u64>,
    pub pool: Rc<OpenPool>,
    pub common: Arc<Common>,
    pub sharing: Sharing,
    pub recents: Recents,
    /// The writes and discards that this reactor has begun.
    pub changes: GracePeriods,
    releases: Cell<u64>,
    pub stats: RefCell<VolumeStats>,
}

impl OpenVolume {
    pub fn new(handle: VolumeHandle, attachment: Attachment, pool: Rc<OpenPool>) -> Self {
        let Attachment { record, lineage, is_snapshot, common } = attachment;
        let share = Share::new(common.snapshot_space.clone());
        let (size_bytes, attached) = (
            Cell::new(record.size_bytes),
            Rc::new(Attached::new(record, lineage, share, common.depth.clone())),
        );
        let (is_detached, quiescer, backlog, recents, changes, releases, stats) = Default::default();
        Self {
            handle,
            attached,
            is_snapshot,
            is_read_only: is_snapshot.into(),
            is_detached,
            quiescer,
            backlog,
            size_bytes,
            pool,
            sharing: Sharing::new(common.lease.is_some()),
            common,
            recents,
            changes,
            releases,
            stats,
        }
    }

    /// Lets go of the requests that wait, which then look for the volume again.
    pub fn detach(&self) {
        self.is_detached.set(true);
        self.quiescer.set(Quiesce::Nothing);
        self.release_throttled();
        self.sharing.stop();
    }

    pub fn syncs(&self, force: bool) -> bool {
        force || self.attached.record.sync == SyncMode::Always
    }

    pub fn owner_of(&self, offset: u64) -> usize {
        let shard = VolumeChunk::at(&self.attached.record, self.pool.shards, offset).shard;
        self.pool.owners[usize::from(shard.0) % self.pool.owners.len()]
    }

    pub fn configure(&self, new: VolumeSettings) {
        let old = self.attached.settings.replace(new);
        if (old.iops_limit, old.bandwidth_limit) != (new.iops_limit, new.bandwidth_limit) {
            self.common.operations.reset();
            self.common.bytes.reset();
            self.release_throttled();
        }
    }

    /// Lets go of every I/O that a limit holds back now.
    pub fn release_throttled(&self) {
        self.releases.set(self.releases.get() + 1);
    }

    pub fn has_limits(&self) -> bool {
        let settings = self.attached.settings.get();
        (settings.iops_limit, settings.bandwidth_limit) != (0, 0)
    }

    /// Waits until the limits allow an I/O that moves `bytes`. Returns when it came, and when it may start.
    pub async fn throttle(&self, bytes: u64) -> (Instant, Instant) {
        let (came, settings, releases) = (time::now(), self.attached.settings.get(), self.releases.get());
        let by_count = self.common.operations.admit(came.0, 1, settings.iops_limit);
        let start = Instant(by_count.max(self.common.bytes.admit(came.0, bytes, settings.bandwidth_limit)));
        let mut now = came;
        if start > came {
            self.stats.borrow_mut().throttled_ops += 1;
        }
        while now < start && self.releases.get() == releases {
            time::sleep((start - now).min(THROTTLE_SLICE)).await;
            now = time::now();
        }
        (came, now)
    }

    /// Shows an I/O to the pool's analysis, if one is running.
    pub fn sample(
        &self,
        time: Instant,
        (offset, len): (u64, u64),
        (arrival, kind): (Arrival, Kind),
        absorbed: bool,
    ) {
        if let Some(sampler) = &mut *self.pool.sampler.borrow_mut() {
            let (time, volume, policy) = (time.0, self.handle.volume.0, self.attached.policy());
            sampler.observe(Access { time, volume, offset, len, arrival, kind, policy }, absorbed);
        }
    }

    pub fn count_read(&self, (came, began): (Instant, Instant), len: u64, arrival: Arrival, source: Source) {
        let (pool, stats, now) =
            (&mut *self.pool.stats.borrow_mut(), &mut *self.stats.borrow_mut(), time::recent());
        pool.read_ops += 1;
        pool.sequential_reads += u64::from(arrival == Arrival::SequentialRead);
        stats.read_bytes += len;
        stats.read_latency.record(now - came);
        match source {
            Source::Unwritten => stats.reads_unwritten += 1,
            Source::Memory => stats.reads_from_memory += 1,
            Source::Ssd => {
                stats.reads_from_ssd += 1;
                pool.read_ops_replaced += 1;
                pool.read_hit_latency.record(now - began);
            }
            Source::NodeCache => stats.reads_from_node_cache += 1,
            Source::Origin => stats.reads_from_origin += 1,
            Source::Disk => {
                stats.reads_from_disk += 1;
                pool.read_miss_latency.record(now - began);
            }
        }
    }

    /// Only those count that are not the host's fault.
    #[cold]
    pub fn count_failure(&self, failure: &Failure) {
        let failures = &mut self.pool.stats.borrow_mut().host_failures;
        match failure {
            Failure::Device(_) | Failure::Checksum => failures.io_errors += 1,
            Failure::NoSpace if self.attached.snapshot_share.is_at_limit() => {
                self.stats.borrow_mut().snapshot_limit_refusals += 1;
            }
            Failure::NoSpace => failures.no_space += 1,
            _ => {}
        }
    }

    pub fn count_write(&self, came: Instant, offset: u64, len: u64) {
        self.pool.stats.borrow_mut().write_blks +=
            (offset % BLOCK_BYTES as u64 + len).div_ceil(BLOCK_BYTES as u64);
        let stats = &mut *self.stats.borrow_mut();
        stats.write_ops += 1;
        stats.write_bytes += len;
        stats.write_latency.record(time::recent() - came);
    }
}
