//! Each kind of I/O under each caching policy, and under each mode of the node cache: where the data goes, and
//! what every counter says.

use std::time::Duration;

use tierline_engine::NodeCache;
use tierline_engine::stats::{ClassStats, NodeCacheStats, PoolStats, VolumeStats};
use tierline_policies::node_cache::{Modes, Priority};
use tierline_reactor::{Payload, time};

use self::Io::*;
use crate::rig::{Host, MIB, Machine, Rig, Running, devices, settle};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Io {
    /// A read of space never written, whose map is not in memory.
    Metadata,
    RandomRead,
    SequentialRead,
    ReadAhead,
    RandomWrite,
    /// A random write of a block whose last write was random.
    RandomOverwrite,
    SequentialWrite,
}

const KINDS: [Io; 7] =
    [Metadata, RandomRead, SequentialRead, ReadAhead, RandomWrite, RandomOverwrite, SequentialWrite];

/// What an SSD has after each of [`KINDS`]: `-` nothing, `r` a clean copy, `w` write cache.
#[rustfmt::skip]
const POLICIES: [(&str, &str); 14] = [
    ("none",                               "-------"),
    ("noread-random_write",                "-----w-"),
    ("meta",                               "r------"),
    ("meta-random_write",                  "r----w-"),
    ("random_read",                        "rr-----"),
    ("auto",                               "rr---w-"),
    ("random_read_write",                  "rr--rr-"),
    ("random_read_write-random_write",     "rr--rw-"),
    ("all_read",                           "rrrr---"),
    ("all_read-random_write",              "rrrr-w-"),
    ("all_read_random_write",              "rrrrrr-"),
    ("all_read_random_write-random_write", "rrrrrw-"),
    ("all",                                "rrrrrrr"),
    ("all-random_write",                   "rrrrrwr"),
];

/// The modes that are on, by initial: enable, normal_data_blocks, readahead_blocks, lopri_blocks.
#[rustfmt::skip]
const MODES: [(&str, Priority, &str); 12] = [
    ("nrl",  Priority::Keep,   "-------"),
    ("e",    Priority::Normal, "r------"),
    ("en",   Priority::Normal, "rr-----"),
    ("er",   Priority::Normal, "r--r---"),
    ("el",   Priority::Normal, "r-r-rrr"),
    ("enr",  Priority::Normal, "rr-r---"),
    ("enl",  Priority::Normal, "rrr-rrr"),
    ("erl",  Priority::Normal, "r-rrrrr"),
    ("enrl", Priority::Normal, "rrrrrrr"),
    ("e",    Priority::Keep,   "r-r-rrr"),
    ("en",   Priority::Keep,   "rrr-rrr"),
    ("enrl", Priority::Reuse,  "r------"),
];

/// The block that each kind of I/O is about, and the start of its chunk.
const BLOCK: u64 = 1024;
/// Has a leaf of its own.
const FAR_BLOCK: u64 = 1 << 19;

impl Io {
    /// How many blocks it could leave on an SSD.
    fn blocks(self) -> u64 {
        match self {
            SequentialRead | SequentialWrite => 128,
            ReadAhead => 256,
            _ => 1,
        }
    }

    fn is_write(self) -> bool {
        matches!(self, RandomWrite | RandomOverwrite | SequentialWrite)
    }

    /// Leaves the data on the HDD alone, and the pool closed.
    fn prepare(self, rig: &Rig) {
        let rig = rig.clone();
        Machine::default().run(1, async move |running| {
            let mut host = rig.create(&running).await;
            host.configure(|volume| volume.caching_policy = "none".parse().unwrap()).await.unwrap();
            host.write(BLOCK, 256, 1).await.unwrap();
            host.write(FAR_BLOCK, 1, 1).await.unwrap();
            if self == Metadata {
                // They fill leaves of their own.
                for piece in 1..1000 {
                    host.write(FAR_BLOCK + piece * 64, 1, 1).await.unwrap();
                }
            } else if self == RandomOverwrite {
                host.write(BLOCK, 1, 1).await.unwrap();
            }
            settle().await;
            host.pool.close().await.unwrap();
        });
    }

    fn machine(self) -> Machine {
        Machine { memory_cache: if self == ReadAhead { 4 * MIB } else { 0 }, ..Machine::default() }
    }

    /// Has the maps and checksums that it needs in memory, and in no cache.
    async fn open(self, rig: &Rig, running: &Running) -> Host {
        let mut host = rig.open(running).await.unwrap();
        if self == ReadAhead {
            // Only what is read ahead now is evicted later: the rest belongs to a volume that is never cached.
            host.turn_to("filler").await;
            host.configure(|volume| {
                (volume.caching_policy, volume.node_cache) = ("none".parse().unwrap(), Priority::Reuse)
            })
            .await
            .unwrap();
            host.prefill(8, 1).await;
            host.turn_to("db").await;
        }
        host.scrub().await;
        if self != Metadata {
            tierline_pool::jobs::tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
            host.tend().await;
        }
        host.engine.extent(host.volume, BLOCK * 4096).await.unwrap();
        host
    }

    async fn send(self, host: &mut Host) {
        let stream = async |block: u64| {
            host.engine.read(host.volume, &mut Payload::recycled(block * 4096, 128 * 4096)).await.unwrap()
        };
        match self {
            Metadata => assert_eq!(host.read(FAR_BLOCK + 64 * 900 + 1).await, Ok(0)),
            RandomRead => assert_eq!(host.read(BLOCK).await, Ok(1)),
            SequentialRead => stream(BLOCK).await,
            ReadAhead => {
                stream(BLOCK - 128).await;
                settle().await;
                host.turn_to("filler").await;
                for block in crate::rig::scattered(2048) {
                    host.read(block).await.unwrap();
                }
                host.turn_to("db").await;
            }
            _ => host.write(BLOCK, self.blocks() as usize, 2).await.unwrap(),
        }
        time::sleep(Duration::from_secs(3)).await;
    }

    /// The counters of the pool and of the volume, if the pool's SSD is left with `fate`.
    fn expected(self, fate: char) -> (PoolStats, VolumeStats) {
        let (clean, dirty) = (self.blocks() * u64::from(fate == 'r'), self.blocks() * u64::from(fate == 'w'));
        let (reads, writes) = (u64::from(!self.is_write()), u64::from(self.is_write()));
        let from_disk = u64::from(matches!(self, RandomRead | SequentialRead));
        let pool = PoolStats {
            ssd_read_cached_bytes: clean * 4096,
            ssd_write_cached_bytes: dirty * 4096,
            read_ops: reads + if self == ReadAhead { 2048 } else { 0 },
            sequential_reads: u64::from(matches!(self, SequentialRead | ReadAhead)),
            write_blks: writes * self.blocks() + if self == ReadAhead { 2048 } else { 0 },
            write_blks_replaced: dirty,
            write_cache_inserts: dirty,
            read_cache_inserts: clean,
            ..PoolStats::default()
        };
        let volume = VolumeStats {
            cached_bytes: if self == Metadata { 0 } else { (clean + dirty) * 4096 },
            read_bytes: reads * self.blocks().min(128) * 4096,
            reads_unwritten: reads - from_disk,
            reads_from_disk: from_disk,
            write_ops: writes,
            write_bytes: writes * self.blocks() * 4096,
            ..VolumeStats::default()
        };
        (pool, volume)
    }

    async fn check_counters(self, host: &Host, fate: char, case: &str) {
        let (mut pool, mut volume) = (host.stats().await, host.volume_stats().await);
        let (expected_pool, expected_volume) = self.expected(fate);
        let timed = [
            &mut pool.read_hit_latency,
            &mut pool.read_miss_latency,
            &mut volume.read_latency,
            &mut volume.write_latency,
        ];
        let misses = expected_volume.reads_from_disk + if self == ReadAhead { 2048 } else { 0 };
        let counts = [0, misses, u64::from(!self.is_write()), expected_volume.write_ops];
        assert_eq!(timed.map(|latency| std::mem::take(latency).count()), counts, "{case}");
        (pool.tier_size_bytes, pool.tier_used_bytes, volume.tier_bytes) = Default::default();
        assert_eq!((volume.referenced_bytes, volume.own_bytes), (volume.used_bytes, volume.used_bytes));
        let blocks = if self == Metadata { 1256 } else { 257 };
        assert_eq!(volume.used_bytes, blocks * 4096);
        (volume.used_bytes, volume.referenced_bytes, volume.own_bytes) = Default::default();
        (pool.metadata_bytes, pool.stored_bytes, pool.rewritten_bytes) = Default::default();
        let PoolStats { size_bytes, used_bytes, ssd_size_bytes, ref devices, .. } = pool;
        assert_eq!(
            pool,
            PoolStats { size_bytes, used_bytes, ssd_size_bytes, devices: devices.clone(), ..expected_pool },
            "{case}"
        );
        assert_eq!(volume, expected_volume, "{case}");
    }

    /// Reads the data again, and makes sure that the HDD is used only if no SSD should have it.
    async fn check_source(self, host: &Host, rig: &Rig, fate: char, case: &str) {
        if self != Metadata {
            // Well away from where the stream ended, so that this is not read ahead of.
            let (block, before) = (BLOCK + self.blocks() / 4, rig.hdd.counts().reads);
            assert_eq!(host.read(block).await, Ok(1 + u8::from(self.is_write())), "{case}");
            assert_eq!(rig.hdd.counts().reads - before, u64::from(fate == '-'), "{case}");
        }
    }
}

fn pool_case(policy: &'static str, io: Io, fate: char) {
    let (rig, case) = (Rig::default(), format!("{io:?} under {policy}"));
    io.prepare(&rig);
    io.machine().run(2, async move |running| {
        let mut host = io.open(&rig, &running).await;
        host.configure(|volume| volume.caching_policy = policy.parse().unwrap()).await.unwrap();
        let before = rig.hdd.counts().bytes_written;
        io.send(&mut host).await;
        let written = if io.is_write() && fate != 'w' { io.blocks() * 4096 } else { 0 };
        assert_eq!(rig.hdd.counts().bytes_written - before, written, "{case}");
        io.check_counters(&host, fate, &case).await;
        io.check_source(&host, &rig, fate, &case).await;
    });
}

fn node_case((initials, priority): (&'static str, Priority), io: Io, fate: char) {
    let (rig, case) = (Rig::with_cache_blocks(0), format!("{io:?} under {initials} and {priority:?}"));
    io.prepare(&rig);
    io.machine().run(2, async move |running| {
        let mut host = io.open(&rig, &running).await;
        host.configure(|volume| volume.node_cache = priority).await.unwrap();
        let mut cache = NodeCache::create(&running.node, devices([&rig.ssd]), false, None).await.unwrap();
        let [enable, normal_data_blocks, readahead_blocks, lopri_blocks] =
            ['e', 'n', 'r', 'l'].map(|mode| initials.contains(mode));
        cache.set_modes(Modes { enable, normal_data_blocks, readahead_blocks, lopri_blocks }).await.unwrap();
        let before = rig.ssd.counts().bytes_written;
        io.send(&mut host).await;
        io.check_counters(&host, '-', &case).await;

        let inserts = io.blocks() * u64::from(fate == 'r');
        let looked_up = if io.is_write() { 0 } else { io.blocks() + if io == ReadAhead { 2048 } else { 0 } };
        let class = ClassStats { hit: 0, miss: looked_up * u64::from(enable), inserts };
        let stats = cache.stats().await.unwrap();
        let mut expected = NodeCacheStats {
            size_bytes: stats.size_bytes,
            blocks_used: inserts,
            writeio: stats.writeio.clone(),
            devices: stats.devices.clone(),
            ..NodeCacheStats::default()
        };
        *(if io == Metadata { &mut expected.indirect } else { &mut expected.normal_lev0 }) = class;
        // It changes a page of owners that is on the HDD.
        expected.metadata_file.miss = u64::from(enable && io == RandomOverwrite);
        assert_eq!(stats, expected, "{case}");
        let writes = &stats.writeio;
        assert_eq!(
            (writes.blocks, rig.ssd.counts().bytes_written - before),
            (inserts, inserts * 4096),
            "{case}"
        );
        assert_eq!(
            (writes.solitary, writes.latency.count()),
            (u64::from(inserts == 1), writes.chains),
            "{case}"
        );
        assert!((inserts.div_ceil(64)..=inserts.div_ceil(32)).contains(&writes.chains), "{case}");

        io.check_source(&host, &rig, fate, &case).await;
        let (stats, hits) = (cache.stats().await.unwrap(), u64::from(fate == 'r' && io != Metadata));
        let reads = &stats.readio;
        let counters = [
            stats.normal_lev0.hit,
            stats.disk_reads_replaced,
            host.volume_stats().await.reads_from_node_cache,
        ];
        assert_eq!(counters, [hits; 3], "{case}");
        assert_eq!(
            [reads.solitary, reads.chains, reads.blocks, reads.max_in_flight, reads.latency.count()],
            [hits; 5],
            "{case}"
        );
    });
}

#[test]
fn each_kind_of_io_goes_where_each_policy_and_mode_says() {
    for (column, io) in KINDS.into_iter().enumerate() {
        let fate = |fates: &str| fates.chars().nth(column).unwrap();
        POLICIES.into_iter().for_each(|(policy, fates)| pool_case(policy, io, fate(fates)));
        MODES.into_iter().for_each(|(modes, priority, fates)| node_case((modes, priority), io, fate(fates)));
    }
}

#[test]
fn block_that_waits_in_dram_obeys_a_later_policy() {
    Machine { memory_cache: MIB, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.prefill(8, 1).await;
        host.hits(crate::rig::scattered(256)).await;
        host.configure(|volume| volume.caching_policy = "none".parse().unwrap()).await.unwrap();
        host.hits(crate::rig::scattered(2048)).await;
        settle().await;
        assert_eq!(host.stats().await.read_cache_inserts, 0);
    });
}
