//! Counters. Each reactor keeps its own, and they are summed when someone asks.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::placement::{Place, runs};
use tierline_policies::tiering::{Direction, Tier};
pub use tierline_reactor::device::DeviceStats;
pub use tierline_reactor::histogram::Histogram;

/// Where a read was served from. A read of several blocks counts for the slowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Space never written, or discarded.
    Unwritten,
    Memory,
    Ssd,
    NodeCache,
    Disk,
    /// From a lane, it means that a remote cache lacks some of the blocks.
    Origin,
}

/// By each device's place in its group, with the HDDs first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Devices(pub Vec<DeviceStats>);

impl FromIterator<DeviceStats> for Devices {
    fn from_iter<I: IntoIterator<Item = DeviceStats>>(devices: I) -> Self {
        Self(devices.into_iter().collect())
    }
}

impl std::ops::AddAssign<&Self> for Devices {
    fn add_assign(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), DeviceStats::default());
        self.0.iter_mut().zip(&other.0).for_each(|(sum, device)| *sum += device);
    }
}

macro_rules! summable {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl std::ops::AddAssign<&Self> for $name {
            fn add_assign(&mut self, other: &Self) {
                $(self.$field += &other.$field;)*
            }
        }
    };
}

summable! {
    /// docs/metrics.md defines each.
    PoolStats {
        size_bytes: u64,
        used_bytes: u64,
        reserved_bytes: u64,
        retained_bytes: u64,
        freeing_bytes: u64,
        /// How much more would be used without compression.
        #[serde(default)]
        compression_saved_bytes: u64,
        /// The blocks of volumes and snapshots that deduplication has replaced with shared ones.
        #[serde(default)]
        deduplicated_bytes: u64,
        /// What those shared blocks use.
        #[serde(default)]
        shared_bytes: u64,
        /// What has arrived of streams and of replicas' transfers that are not whole yet.
        #[serde(default)]
        receiving_bytes: u64,
        /// How much more would be used without deduplication, before compression.
        #[serde(default)]
        dedup_saved_bytes: u64,
        tier_size_bytes: ByTier,
        tier_used_bytes: ByTier,
        relocated: ByDirection,
        ssd_size_bytes: u64,
        ssd_read_cached_bytes: u64,
        ssd_write_cached_bytes: u64,
        read_ops: u64,
        read_ops_replaced: u64,
        sequential_reads: u64,
        write_blks: u64,
        write_blks_replaced: u64,
        wc_write_blks_overwritten: u64,
        read_cache_inserts: u64,
        read_cache_evicts: u64,
        write_cache_inserts: u64,
        write_cache_destages: u64,
        read_hit_latency: Histogram,
        read_miss_latency: Histogram,
        device_errors: u64,
        checksum_errors: u64,
        blocks_repaired: u64,
        blocks_lost: u64,
        /// Lanes that take no more writes because their journal or checkpoint failed.
        failed_lanes: u64,
        devices: Devices,
        #[serde(default)]
        host_failures: HostFailures,
        /// What the store's tables take, outside the pool's size or in books.
        #[serde(default)]
        metadata_bytes: u64,
        /// The part of the used space that holds tables.
        #[serde(default)]
        book_bytes: u64,
        /// How much has to be freed for the cleaner to have its whole reserve.
        #[serde(default)]
        overdrawn_bytes: u64,
        /// Written to the HDDs for hosts.
        #[serde(default)]
        stored_bytes: u64,
        /// Moved on the HDDs, by the cleaner and by jobs.
        #[serde(default)]
        rewritten_bytes: u64,
        #[serde(default)]
        cleaned_stripes: u64,
        /// Lanes that are still working out what their snapshots hold.
        #[serde(default)]
        counting_lanes: u64,
        /// Blocks that entered the cache as neighbours of a miss, and those of them that were then read.
        #[serde(default)]
        read_cache_prefetches: u64,
        #[serde(default)]
        read_cache_prefetch_hits: u64,
        /// Blocks of streams that passed through the SSDs.
        #[serde(default)]
        write_blks_staged: u64,
    }
}

summable! {
    /// Requests of hosts that the pool has answered with an error.
    HostFailures {
        /// A device failed, or the data was damaged.
        io_errors: u64,
        /// The pool was full.
        no_space: u64,
    }
}

summable! {
    VolumeStats {
        used_bytes: u64,
        /// How much more it would use without compression.
        #[serde(default)]
        compression_saved_bytes: u64,
        /// What deduplication has replaced with shared blocks, in it and its snapshots. No other figure has these.
        #[serde(default)]
        deduplicated_bytes: u64,
        /// All that it reads, whoever else does too, before compression.
        #[serde(default)]
        referenced_bytes: u64,
        /// What nothing else reads. For a snapshot, that is what deleting it frees.
        #[serde(default)]
        own_bytes: u64,
        /// What is kept only for a volume's snapshots, and counts against its snapshot limit.
        #[serde(default)]
        snapshot_space_bytes: u64,
        /// Writes that failed because of that limit.
        #[serde(default)]
        snapshot_limit_refusals: u64,
        tier_bytes: ByTier,
        read_bytes: u64,
        /// Only of a remote cache.
        blocks_requested: u64,
        reads_unwritten: u64,
        reads_from_memory: u64,
        reads_from_ssd: u64,
        reads_from_node_cache: u64,
        reads_from_disk: u64,
        reads_from_origin: u64,
        write_ops: u64,
        write_bytes: u64,
        cached_bytes: u64,
        throttled_ops: u64,
        read_latency: Histogram,
        write_latency: Histogram,
    }
}

impl VolumeStats {
    pub fn reads_by_source(&self) -> [(&'static str, &u64); 6] {
        [
            ("unwritten", &self.reads_unwritten),
            ("dram", &self.reads_from_memory),
            ("pool_cache", &self.reads_from_ssd),
            ("node_cache", &self.reads_from_node_cache),
            ("disk", &self.reads_from_disk),
            ("origin", &self.reads_from_origin),
        ]
    }
}

summable! {
    RemoteCacheStats {
        blocks_retrieved: u64,
        retrieve_latency: Histogram,
        forwarded_writes: u64,
        invalidations: u64,
        evictions: u64,
    }
}

summable! {
    ByTier {
        flash: u64,
        performance: u64,
        capacity: u64,
    }
}

impl ByTier {
    pub fn get(&self, tier: Tier) -> u64 {
        [self.flash, self.performance, self.capacity][tier as usize]
    }

    pub fn of(&mut self, tier: Tier) -> &mut u64 {
        match tier {
            Tier::Flash => &mut self.flash,
            Tier::Performance => &mut self.performance,
            Tier::Capacity => &mut self.capacity,
        }
    }
}

summable! {
    ByDirection {
        up_bytes: u64,
        down_bytes: u64,
        within_bytes: u64,
    }
}

impl ByDirection {
    pub fn named(&self) -> [(&'static str, u64); 3] {
        [("up", self.up_bytes), ("down", self.down_bytes), ("within", self.within_bytes)]
    }

    pub fn total(&self) -> u64 {
        self.up_bytes + self.down_bytes + self.within_bytes
    }

    pub fn toward(&mut self, direction: Direction) -> &mut u64 {
        match direction {
            Direction::Up => &mut self.up_bytes,
            Direction::Down => &mut self.down_bytes,
            Direction::Within => &mut self.within_bytes,
        }
    }
}

summable! {
    NodeCacheStats {
        size_bytes: u64,
        blocks_used: u64,
        disk_reads_replaced: u64,
        evicts: u64,
        evicts_ref: u64,
        invalidates: u64,
        checksum_errors: u64,
        normal_lev0: ClassStats,
        indirect: ClassStats,
        metadata_file: ClassStats,
        readio: ChainStats,
        writeio: ChainStats,
        devices: Devices,
    }
}

impl NodeCacheStats {
    pub fn usage_ratio(&self) -> f64 {
        (self.blocks_used * tierline_format::BLOCK_BYTES as u64) as f64 / self.size_bytes.max(1) as f64
    }

    pub fn classes(&self) -> [(&'static str, &ClassStats); 3] {
        [
            ("normal_lev0", &self.normal_lev0),
            ("indirect", &self.indirect),
            ("metadata_file", &self.metadata_file),
        ]
    }

    pub fn all_classes(&self) -> ClassStats {
        let mut sum = ClassStats::default();
        self.classes().into_iter().for_each(|(_, class)| sum += class);
        sum
    }
}

summable! {
    /// In blocks.
    ClassStats {
        hit: u64,
        miss: u64,
        inserts: u64,
    }
}

summable! {
    /// The node cache's reads or writes. A chain is a request for blocks in a row, and is solitary if for one.
    ChainStats {
        solitary: u64,
        chains: u64,
        blocks: u64,
        max_in_flight: u64,
        latency: Histogram,
    }
}

impl ChainStats {
    /// For blocks that were transferred together.
    pub fn record(
        &mut self,
        places: impl Iterator<Item = (usize, Place)>,
        in_flight: u64,
        latency: Duration,
    ) {
        self.max_in_flight = self.max_in_flight.max(in_flight);
        runs(places).map(|run| run.bytes.len()).for_each(|len| {
            self.solitary += u64::from(len == tierline_format::BLOCK_BYTES);
            self.chains += 1;
            self.blocks += (len / tierline_format::BLOCK_BYTES) as u64;
            self.latency.record(latency);
        });
    }
}
