//! The node's status as Prometheus metrics. docs/metrics.md lists them.

mod backup;
mod failover;
mod families;
mod health;
mod remote;
mod space;
mod tls;

use tierline_api_types::{DeviceState, GroupStatus, JobStatus, PoolState, PoolStatus, Status, VolumeStatus};
use tierline_datapath::reports::stats::{ChainStats, ClassStats, DeviceStats, NodeCacheStats, PoolStats};
use tierline_format::BLOCK_BYTES;
use tierline_pool::jobs::report::JobType;

use self::families::Value::{Latencies, Number};
use self::families::{Definition, Families};

const HYBRID_AGGR: &[Definition<PoolStats>] = &[
    ("ssd_size_bytes", "Size of the SSD cache.", |pool| pool.ssd_size_bytes.into()),
    ("ssd_used_bytes", "SSD cache in use.", |pool| {
        (pool.ssd_read_cached_bytes + pool.ssd_write_cached_bytes).into()
    }),
    ("ssd_read_cached_bytes", "Cached data that the HDDs have too.", |pool| {
        pool.ssd_read_cached_bytes.into()
    }),
    ("ssd_write_cached_bytes", "Cached data that only the SSDs have.", |pool| {
        pool.ssd_write_cached_bytes.into()
    }),
    ("read_ops_total", "Host reads.", |pool| pool.read_ops.into()),
    ("read_ops_replaced_total", "Host reads served by SSD in place of HDD.", |pool| {
        pool.read_ops_replaced.into()
    }),
    ("sequential_reads_total", "Host reads that were part of a stream.", |pool| pool.sequential_reads.into()),
    ("write_blks_total", "Blocks written by hosts.", |pool| pool.write_blks.into()),
    ("write_blks_replaced_total", "Written blocks taken by the write cache.", |pool| {
        pool.write_blks_replaced.into()
    }),
    ("wc_write_blks_overwritten_total", "Write-cached blocks overwritten.", |pool| {
        pool.wc_write_blks_overwritten.into()
    }),
    ("read_cache_inserts_total", "Blocks that entered the read cache.", |pool| {
        pool.read_cache_inserts.into()
    }),
    ("read_cache_evicts_total", "Blocks evicted from the read cache.", |pool| pool.read_cache_evicts.into()),
    ("read_cache_prefetches_total", "Blocks that entered the read cache as neighbours of a miss.", |pool| {
        pool.read_cache_prefetches.into()
    }),
    ("read_cache_prefetch_hits_total", "Those of them that a host then read.", |pool| {
        pool.read_cache_prefetch_hits.into()
    }),
    ("write_blks_staged_total", "Blocks of streams that passed through the SSDs.", |pool| {
        pool.write_blks_staged.into()
    }),
    ("write_cache_inserts_total", "Blocks that entered the write cache.", |pool| {
        pool.write_cache_inserts.into()
    }),
    ("write_cache_destages_total", "Write-cached blocks written to HDD.", |pool| {
        pool.write_cache_destages.into()
    }),
    ("read_hit_latency_seconds", "Latency of reads served by SSD.", |pool| Latencies(&pool.read_hit_latency)),
    ("read_miss_latency_seconds", "Latency of reads that needed an HDD.", |pool| {
        Latencies(&pool.read_miss_latency)
    }),
];

const POOL: &[Definition<PoolStats>] = &[
    ("size_bytes", "Space that volumes can fill.", |pool| pool.size_bytes.into()),
    ("used_bytes", "Space that is in use.", |pool| pool.used_bytes.into()),
    ("reserved_bytes", "Free space that is promised to volumes.", |pool| pool.reserved_bytes.into()),
    ("retained_bytes", "Space of deleted snapshots that clones still need.", |pool| {
        pool.retained_bytes.into()
    }),
    ("freeing_bytes", "Space of what was deleted that is being freed.", |pool| pool.freeing_bytes.into()),
    ("compression_saved_bytes", "How much more would be used without compression.", |pool| {
        pool.compression_saved_bytes.into()
    }),
    ("shared_bytes", "Space that the one copy of deduplicated blocks takes.", |pool| {
        pool.shared_bytes.into()
    }),
    ("receiving_bytes", "Space of streams and transfers that are not whole yet.", |pool| {
        pool.receiving_bytes.into()
    }),
    ("dedup_saved_bytes", "How much more would be used without deduplication.", |pool| {
        pool.dedup_saved_bytes.into()
    }),
    ("counting", "Whether it is still working out what snapshots hold.", |pool| {
        u64::from(pool.counting_lanes > 0).into()
    }),
    ("metadata_bytes", "Space that maps and checksums take.", |pool| pool.metadata_bytes.into()),
    ("overdrawn_bytes", "What must be freed for the cleaner to have its reserve.", |pool| {
        pool.overdrawn_bytes.into()
    }),
    ("stored_bytes_total", "New data written to the HDDs.", |pool| pool.stored_bytes.into()),
    ("rewritten_bytes_total", "Data moved within the HDDs.", |pool| pool.rewritten_bytes.into()),
    ("cleaned_stripes_total", "Stripes that the cleaner has emptied.", |pool| pool.cleaned_stripes.into()),
    ("device_errors_total", "Device requests that failed.", |pool| pool.device_errors.into()),
    ("host_errors_total", "Host requests that got an I/O error.", |pool| pool.host_failures.io_errors.into()),
    ("refused_writes_total", "Host writes refused for space.", |pool| pool.host_failures.no_space.into()),
    ("checksum_errors_total", "Blocks read that failed their checksum.", |pool| pool.checksum_errors.into()),
    ("repaired_blocks_total", "Blocks rewritten from their redundancy.", |pool| pool.blocks_repaired.into()),
    ("lost_blocks", "Blocks of volumes that are known to be beyond repair.", |pool| pool.blocks_lost.into()),
];

const POOL_HEALTH: &[Definition<PoolStatus>] = &[
    ("degraded", "Whether a RAID group has a failed device.", |pool| {
        u64::from(pool.groups.iter().any(|group| failed_devices(group) > 0)).into()
    }),
    ("spares", "Hot spares, for HDDs and SSDs.", |pool| {
        ((pool.spares.len() + pool.cache_spares.len()) as u64).into()
    }),
    ("last_scrub_timestamp_seconds", "When the last scrub finished, or 0.", |pool| {
        pool.scrubs.last_finished.unwrap_or(0).into()
    }),
];

const RAID: &[Definition<GroupStatus>] = &[
    ("failed_devices", "Devices that have failed and are not yet replaced.", |group| {
        failed_devices(group).into()
    }),
    ("tolerated_failures", "How many more devices may fail, whichever they are.", |group| {
        (group.tolerance as u64).into()
    }),
];

const JOB: &[Definition<JobStatus>] = &[
    ("done_bytes", "What a running job has done of its phase.", |job| job.done_bytes.into()),
    ("size_bytes", "What its phase has to do in all.", |job| job.total_bytes.into()),
];

fn failed_devices(group: &GroupStatus) -> u64 {
    group.devices.iter().filter(|device| device.state == DeviceState::Failed).count() as u64
}

const ONLINE: &[Definition<PoolState>] = &[("online", "Whether it is open and has not failed.", |state| {
    u64::from(matches!(state, PoolState::Online | PoolState::Degraded)).into()
})];

const ENCRYPTION: &[Definition<PoolStatus>] = &[
    ("encrypted", "Whether its devices are encrypted.", |pool| u64::from(pool.encrypted).into()),
    ("locked", "Whether it waits for its key.", |pool| u64::from(pool.locked).into()),
];

const VOLUME: &[Definition<VolumeStatus>] = &[
    ("size_bytes", "Size that hosts see.", |volume| volume.size_bytes.into()),
    ("used_bytes", "Pool space that the volume holds.", |volume| volume.stats.used_bytes.into()),
    ("snapshot_bytes", "Pool space that its snapshots hold besides.", |volume| volume.snapshot_bytes.into()),
    ("cached_bytes", "Its part of the pool's SSD cache.", |volume| volume.stats.cached_bytes.into()),
    ("read_bytes_total", "Data read by hosts.", |volume| volume.stats.read_bytes.into()),
    ("write_ops_total", "Host writes.", |volume| volume.stats.write_ops.into()),
    ("write_bytes_total", "Data written by hosts.", |volume| volume.stats.write_bytes.into()),
    ("throttled_ops_total", "Requests that a limit held back.", |volume| volume.stats.throttled_ops.into()),
    ("read_latency_seconds", "Latency of reads.", |volume| Latencies(&volume.stats.read_latency)),
    ("write_latency_seconds", "Latency of writes.", |volume| Latencies(&volume.stats.write_latency)),
];

const VOLUME_READS: &[Definition<u64>] =
    &[("read_ops_total", "Host reads, by the slowest source that each needed.", |count| (*count).into())];

const DEVICE: &[Definition<DeviceStats>] = &[
    ("busy_seconds_total", "Time with a request in flight, summed over reactors.", |device| {
        Number(device.busy_nanos as f64 / 1e9)
    }),
    ("read_bytes_total", "Data asked of it.", |device| device.read_bytes.into()),
    ("written_bytes_total", "Data sent to it, with journal, metadata and parity.", |device| {
        device.written_bytes.into()
    }),
    ("errors_total", "Requests that failed.", |device| device.errors.into()),
    ("read_latency_seconds", "Latency of reads.", |device| Latencies(&device.read_latency)),
    ("write_latency_seconds", "Latency of writes.", |device| Latencies(&device.write_latency)),
];

const REACTOR: &[Definition<f64>] =
    &[("busy_seconds_total", "Time with work to do.", |seconds| Number(*seconds))];

const EXT_CACHE: &[Definition<NodeCacheStats>] = &[
    ("size_bytes", "Size of the node cache.", |cache| cache.size_bytes.into()),
    ("blocks", "Its size in blocks.", |cache| (cache.size_bytes / BLOCK_BYTES as u64).into()),
    ("usage_ratio", "The share of it that is in use.", |cache| Number(cache.usage_ratio())),
    ("accesses_total", "Blocks looked up.", |cache| {
        (cache.all_classes().hit + cache.all_classes().miss).into()
    }),
    ("disk_reads_replaced_total", "Reads served in place of HDD.", |cache| cache.disk_reads_replaced.into()),
    ("evicts_total", "Blocks evicted.", |cache| cache.evicts.into()),
    ("evicts_ref_total", "Blocks evicted after at least one hit.", |cache| cache.evicts_ref.into()),
    ("invalidates_total", "Blocks dropped because they changed.", |cache| cache.invalidates.into()),
    ("checksum_errors_total", "Blocks read that failed their checksum.", |cache| {
        cache.checksum_errors.into()
    }),
];

const EXT_CACHE_CLASS: &[Definition<ClassStats>] = &[
    ("hit_total", "Blocks looked up and found.", |class| class.hit.into()),
    ("miss_total", "Blocks looked up in vain.", |class| class.miss.into()),
    ("inserts_total", "Blocks that entered.", |class| class.inserts.into()),
];

const EXT_CACHE_IO: &[Definition<ChainStats>] = &[
    ("solitary_total", "Requests for one block.", |io| io.solitary.into()),
    ("chains_total", "Requests, each for blocks in a row.", |io| io.chains.into()),
    ("blocks_total", "Blocks transferred.", |io| io.blocks.into()),
    ("max_in_flight", "The most transfers at once on a reactor, summed over reactors.", |io| {
        io.max_in_flight.into()
    }),
    ("latency_seconds", "Latency of requests.", |io| Latencies(&io.latency)),
];

pub fn of(status: &Status) -> Families {
    let mut families = Families::default();
    health::add(&mut families, status);
    let pools = || status.pools.iter().map(|pool| (vec![("aggr", &*pool.name)], pool));
    let open = || pools().filter(|(_, pool)| pool.state != PoolState::Unavailable);
    families.add("hybrid_aggr_", HYBRID_AGGR, open().map(|(labels, pool)| (labels, &pool.stats)));
    families.add("pool_", POOL, open().map(|(labels, pool)| (labels, &pool.stats)));
    families.add("pool_", ONLINE, pools().map(|(labels, pool)| (labels, &pool.state)));
    families.add("pool_", ENCRYPTION, pools());
    families.add("pool_", POOL_HEALTH, open());
    let groups = open().flat_map(|(_, pool)| {
        pool.groups.iter().map(|group| {
            (vec![("aggr", &*pool.name), ("group", &*group.name), ("level", group.raid.name())], group)
        })
    });
    families.add("raid_", RAID, groups);
    let jobs = open().flat_map(|(_, pool)| {
        pool.all_jobs.iter().map(|job| {
            let labels = vec![("aggr", &*pool.name), ("group", &*job.group), ("kind", job.kind.name())];
            (labels, job)
        })
    });
    // Each remote cache has a metric of its own for that.
    let jobs = jobs.filter(|(_, job)| job.kind != JobType::Prepopulation);
    families.add("job_", JOB, jobs);

    let volumes = || {
        status.volumes.iter().map(|volume| (vec![("aggr", &*volume.pool), ("volume", &*volume.name)], volume))
    };
    let reads = volumes().flat_map(|(labels, VolumeStatus { stats, .. })| {
        stats.reads_by_source().map(|(source, count)| ([&labels[..], &[("source", source)]].concat(), count))
    });
    families.add("volume_", VOLUME, volumes());
    families.add("volume_", VOLUME_READS, reads);
    space::add(&mut families, status);
    remote::add(&mut families, status);
    backup::add(&mut families, status);
    failover::add(&mut families, status);
    tls::add(&mut families, status);

    let mut devices = Vec::new();
    for (_, pool) in open() {
        let names =
            pool.hdd.iter().map(|name| ("hdd", name)).chain(pool.cache.iter().map(|name| ("cache", name)));
        devices.extend(
            names.zip(&pool.stats.devices.0).map(|((role, name), stats)| (&*pool.name, role, name, stats)),
        );
    }
    families.add("ext_cache_obj_", ONLINE, status.node_cache.iter().map(|cache| (vec![], &cache.state)));
    if let Some(cache) = status.node_cache.as_ref().filter(|cache| cache.state != PoolState::Unavailable) {
        let classes = cache.stats.classes().map(|(name, class)| (vec![("class", name)], class));
        families.add("ext_cache_obj_", EXT_CACHE, [(vec![], &cache.stats)]);
        families.add("ext_cache_obj_", EXT_CACHE_CLASS, classes);
        families.add("ext_cache_obj_readio_", EXT_CACHE_IO, [(vec![], &cache.stats.readio)]);
        families.add("ext_cache_obj_writeio_", EXT_CACHE_IO, [(vec![], &cache.stats.writeio)]);
        devices.extend(
            cache
                .devices
                .iter()
                .zip(&cache.stats.devices.0)
                .map(|(name, stats)| ("", "node_cache", name, stats)),
        );
    }
    // Devices in memory may share a name, and no two metrics may share their labels.
    let mut seen = std::collections::BTreeMap::new();
    let names: Vec<_> = (devices.iter())
        .map(|(pool, role, name, _)| {
            match *seen.entry((pool, role, name)).and_modify(|count| *count += 1).or_insert(1) {
                1 => name.to_string(),
                count => format!("{name}#{count}"),
            }
        })
        .collect();
    let labelled = devices.iter().zip(&names).map(|((pool, role, _, stats), name)| {
        (vec![("aggr", *pool), ("device", &**name), ("role", *role)], *stats)
    });
    families.add("device_", DEVICE, labelled);

    let cores: Vec<_> = status.node.cores.iter().map(ToString::to_string).collect();
    families.add(
        "reactor_",
        REACTOR,
        cores.iter().map(|core| vec![("core", &**core)]).zip(&status.reactor_busy_seconds),
    );
    families
}
