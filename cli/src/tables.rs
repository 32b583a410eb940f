//! The node's status as text.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::HumanDuration;
use tierline_api_types::{
    Authentication, ExportStatus, HostStatus, JobStatus, NodeCacheStatus, PoolState, PoolStatus, Status,
    VolumeStatus,
};
use tierline_policies::settings::VolumeSettings;
use tierline_pool::jobs::report::JobType;
use tierline_target::Protocol;

use crate::jobs;
use crate::space_tables::counted;
use crate::terminal::{listing, printable, table, word};

pub fn status(status: &Status) -> String {
    let node = &status.node;
    let list = |items: Vec<String>| items.join(", ");
    let listeners = [
        ("NVMe/TCP", &node.nvme[..]),
        ("NVMe/RDMA", &node.nvme_rdma),
        ("iSCSI", &node.iscsi),
        (if node.http_tls { "HTTPS" } else { "HTTP" }, &[node.http]),
        ("peers", &node.peer),
    ]
    .map(|(protocol, addresses)| {
        addresses.iter().map(|address| format!("{protocol} on {address}")).collect::<Vec<_>>()
    });
    let head = format!(
        "tierline {} is {}: {} on cores {}, with {} of DRAM cache\n{}\n",
        node.version,
        if status.ready { "ready" } else { "opening or closing its pools" },
        node.runtime,
        list(node.cores.iter().map(ToString::to_string).collect()),
        ByteSize(node.memory_cache_bytes),
        list(listeners.concat()),
    ) + &node.warnings.iter().map(|warning| format!("warning: {warning}\n")).collect::<String>();
    // The verdict has said these already.
    let is_news = |note: &str| {
        !status
            .health
            .problems
            .iter()
            .any(|problem| note.contains(&problem.message) || problem.message.contains(note))
    };
    let pools = pool_table(&status.pools)
        + &status.pools.iter().map(|pool| notes_if(pool, is_news)).collect::<String>();
    let stands_by = status.failover.iter().any(|it| it.role.stands_by());
    let parts = [head, crate::health::describe(&status.health)]
        .into_iter()
        .chain((!stands_by || !status.pools.is_empty()).then_some(pools))
        .chain((!status.failover.is_empty()).then(|| crate::failover::table(&status.failover)))
        .chain(status.node_cache.iter().map(node_cache));
    let links = crate::remote_caches::tables(&status.links);
    // A pool that is not open may have some.
    let are_all_open = !stands_by && status.pools.iter().all(|pool| pool.state != PoolState::Unavailable);
    parts
        .chain((are_all_open || !status.volumes.is_empty()).then(|| volumes(&status.volumes)))
        .chain((are_all_open || !status.exports.is_empty()).then(|| exports(&status.exports)))
        .chain(links)
        .collect::<Vec<_>>()
        .join("\n")
}

pub fn node_cache(cache: &NodeCacheStatus) -> String {
    let modes = [
        ("metadata", true),
        ("normal_data_blocks", cache.modes.normal_data_blocks),
        ("readahead_blocks", cache.modes.readahead_blocks),
        ("lopri_blocks", cache.modes.lopri_blocks),
    ];
    let admits: Vec<_> = modes.iter().filter(|(_, is_on)| *is_on).map(|(name, _)| *name).collect();
    let (size, used) =
        (ByteSize(cache.stats.size_bytes).to_string(), format!("{:.0}%", 100.0 * cache.stats.usage_ratio()));
    let cells = match cache.state {
        PoolState::Unavailable => [word(&cache.state), "-".into(), "-".into(), "-".into()],
        _ if !cache.modes.enable => ["off".into(), size, used, "-".into()],
        _ => [word(&cache.state), size, used, admits.join(",")],
    };
    let row = [&cells[..], &[cache.devices.join(" ")]].concat();
    table(&["NODE CACHE", "SIZE", "USED", "ADMITS", "DEVICES"], [row].into_iter())
        + &cache.notes.iter().map(|note| printable(&format!("node cache: {note}")) + "\n").collect::<String>()
}

pub fn pools(pools: &[PoolStatus]) -> String {
    pool_table(pools) + &pools.iter().map(notes).collect::<String>()
}

fn pool_table(pools: &[PoolStatus]) -> String {
    let rows = pools.iter().map(|pool| {
        let stats = &pool.stats;
        let size = |bytes| {
            if pool.state == PoolState::Unavailable { "-".into() } else { ByteSize(bytes).to_string() }
        };
        let [dirty_share, algorithm] = [
            format!("{}%", pool.cache_settings.dirty_share_percent),
            pool.cache_settings.cache_algorithm.to_string(),
        ]
        .map(|setting| if pool.cache.is_empty() { "-".into() } else { setting });
        let cached = stats.ssd_read_cached_bytes + stats.ssd_write_cached_bytes;
        let sizes =
            [stats.size_bytes, stats.used_bytes, stats.ssd_size_bytes, cached, stats.ssd_write_cached_bytes]
                .map(size);
        [
            &[pool.name.clone(), if pool.locked { "locked".into() } else { word(&pool.state) }][..],
            &sizes,
            &[
                dirty_share,
                algorithm,
                if pool.encrypted { "yes" } else { "no" }.into(),
                [&pool.hdd[..], &pool.cache].concat().join(" "),
            ],
        ]
        .concat()
    });
    listing(
        &[
            "POOL",
            "STATE",
            "SIZE",
            "USED",
            "CACHE",
            "CACHED",
            "DIRTY",
            "MAX",
            "ALGORITHM",
            "ENCRYPTED",
            "DEVICES",
        ],
        rows,
        "pool",
    )
}

pub fn notes(pool: &PoolStatus) -> String {
    notes_if(pool, |_| true)
}

fn notes_if(pool: &PoolStatus, is_wanted: impl Fn(&str) -> bool) -> String {
    // Remote caches have a table of their own.
    let jobs = jobs::of(pool).into_iter().filter(|job| job.kind != JobType::Prepopulation);
    let notes = pool.notes.iter().filter(|note| is_wanted(note)).cloned().chain(jobs.map(|it| job(&it)));
    notes.map(|note| printable(&format!("{}: {note}", pool.name)) + "\n").collect()
}

pub fn job(job: &JobStatus) -> String {
    let outlook = match (&job.error, job.seconds_left) {
        (Some(error), _) => format!(", stalled: {error}"),
        (None, Some(seconds)) => format!(", {} left", HumanDuration(Duration::from_secs(seconds))),
        (None, None) => String::new(),
    };
    let phase = job.phase.as_ref().map(word).unwrap_or_default();
    let what = match job.kind {
        JobType::CacheChange => format!("{phase} the cache"),
        JobType::Rebuild => format!("rebuilding {}", job.group),
        JobType::Scrub => format!("scrubbing {}", job.group),
        JobType::VolumeMove => format!("moving volumes, and {}", phase.replace('-', " ")),
        JobType::Relocation => "relocating".into(),
        JobType::Freeing => "freeing what was deleted".into(),
        JobType::Deduplication => "looking for duplicates".into(),
        JobType::GroupRemoval => format!("removing {}", job.group),
        JobType::Tidy => "tidying".into(),
        kind => kind.name().into(),
    };
    if job.total_bytes == 0 {
        return format!("{what}{outlook}");
    }
    format!("{what}: {} of {}{outlook}", ByteSize(job.done_bytes), ByteSize(job.total_bytes))
}

pub fn volumes(volumes: &[VolumeStatus]) -> String {
    let rows = volumes.iter().map(|volume| {
        vec![
            format!("{}/{}", volume.pool, volume.name),
            ByteSize(volume.size_bytes).to_string(),
            counted(volume.stats.used_bytes, volume.counting),
            counted(volume.snapshot_bytes, volume.counting),
            counted(volume.stats.referenced_bytes, volume.counting),
            counted(volume.stats.own_bytes, volume.counting),
            volume.sector_bytes.to_string(),
            volume.settings.caching_policy.to_string(),
            word(&volume.sync),
            ByteSize(volume.stats.cached_bytes).to_string(),
            counted(volume.stats.compression_saved_bytes, volume.counting),
            ByteSize(volume.stats.deduplicated_bytes).to_string(),
            settings(volume),
        ]
    });
    listing(
        &[
            "VOLUME",
            "SIZE",
            "USED",
            "SNAPSHOTS",
            "REFERS",
            "OWN",
            "SECTOR",
            "CACHING",
            "SYNC",
            "CACHED",
            "SAVED",
            "SHARED",
            "SETTINGS",
        ],
        rows,
        "volume",
    ) + &volumes
        .iter()
        .flat_map(|volume| reservation(volume).into_iter().chain(movement(volume)))
        .collect::<String>()
}

/// Those that are not the defaults.
pub fn settings(
    VolumeStatus { settings, snapshot_limit_bytes, compression, dedup, .. }: &VolumeStatus,
) -> String {
    let usual = VolumeSettings::default();
    let all = [
        (settings.pinned, "pinned".into()),
        (settings.retention != usual.retention, format!("retention {}", word(&settings.retention))),
        (
            settings.min_share_percent != usual.min_share_percent,
            format!("min {}%", settings.min_share_percent),
        ),
        (
            settings.max_share_percent != usual.max_share_percent,
            format!("max {}%", settings.max_share_percent),
        ),
        (settings.node_cache != usual.node_cache, word(&settings.node_cache)),
        (settings.iops_limit > 0, format!("{} IOPS", settings.iops_limit)),
        (settings.bandwidth_limit > 0, format!("{}/s", ByteSize(settings.bandwidth_limit))),
        (
            settings.tiering_policy != usual.tiering_policy,
            format!("tiering {}", settings.tiering_policy.name()),
        ),
        (*compression != Default::default(), format!("compression {}", compression.name())),
        (*dedup, "dedup".into()),
        (settings.reserve_space, "space reserved".into()),
        (*snapshot_limit_bytes > 0, format!("snapshot limit {}", ByteSize(*snapshot_limit_bytes))),
    ];
    all.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect::<Vec<String>>().join(", ")
}

fn movement(volume: &VolumeStatus) -> Option<String> {
    let to = volume.moving_to.as_ref().map(|pool| format!("being moved to {pool}"));
    let words =
        to.or_else(|| Some(format!("a copy that is being made from {}", volume.moving_from.as_ref()?)))?;
    Some(printable(&format!("{}/{}: {words}", volume.pool, volume.name)) + "\n")
}

fn reservation(volume: &VolumeStatus) -> Option<String> {
    let held = volume.reservations.held.as_ref()?;
    let (kind, holder) = (word(&held.kind), held.holder.as_deref().unwrap_or("every registrant"));
    Some(printable(&format!("{}/{}: reserved as {kind} by {holder}", volume.pool, volume.name)) + "\n")
}

/// An export has as many lines as its longest list.
pub fn exports(exports: &[ExportStatus]) -> String {
    let host = |HostStatus { name, authentication, has_tls_key }: &HostStatus| {
        let secrets = match authentication {
            Authentication::None => "",
            Authentication::OneWay => " (secret)",
            Authentication::Mutual => " (mutual secrets)",
        };
        format!("{name}{secrets}{}", if *has_tls_key { " (TLS key)" } else { "" })
    };
    let rows = exports.iter().flat_map(|export| {
        let columns: [Vec<String>; 6] = [
            export.nqn.iter().chain(&export.iqn).cloned().collect(),
            export.volumes.iter().map(|volume| volume.lun.to_string()).collect(),
            export.volumes.iter().map(|volume| volume.volume.clone()).collect(),
            std::iter::once(if export.read_only { "read-only" } else { "read-write" })
                .chain(export.require_tls.then_some("TLS only"))
                .map(Into::into)
                .collect(),
            vec![export.connected.len().to_string()],
            if export.any_host { vec!["any".into()] } else { export.hosts.iter().map(host).collect() },
        ];
        let lines = columns.iter().map(Vec::len).max().unwrap_or(0);
        (0..lines).map(move |line| {
            columns.iter().map(|column| column.get(line).cloned().unwrap_or_default()).collect()
        })
    });
    listing(&["EXPORT", "LUN", "VOLUME", "ACCESS", "CONNECTED", "HOSTS"], rows, "export")
}

pub fn connections(exports: &[ExportStatus]) -> String {
    if exports.iter().all(|export| export.connected.is_empty()) {
        return "No host is connected.".into();
    }
    let rows = exports.iter().flat_map(|export| {
        export.connected.iter().map(|connected| {
            let name = if connected.protocol == Protocol::Nvme { &export.nqn } else { &export.iqn };
            let address = connected.address.map_or("-".into(), |address| address.to_string());
            vec![
                name.clone().unwrap_or_default(),
                connected.host.clone(),
                address,
                if connected.tls { "yes" } else { "no" }.into(),
            ]
        })
    });
    table(&["EXPORT", "HOST", "ADDRESS", "TLS"], rows)
}

/// A table of what the open pools have, with what it may lack. An empty one would wrongly say that there is nothing.
pub fn of_open_pools(status: &Status, is_empty: bool, table: String) -> String {
    let closed = status.pools.iter().filter(|pool| pool.state == PoolState::Unavailable);
    let gaps = closed
        .map(|pool| printable(&format!("The pool {} is not open; see `tierline health`.", pool.name)) + "\n");
    let not_ready = (!status.ready)
        .then(|| "The daemon is opening or closing its pools, so some may be missing.\n".into());
    let standby = status.failover.iter().filter(|it| it.role.stands_by());
    let standby = standby.map(|it| {
        printable(&format!("This node stands by for the pool {}; see `tierline failover status`.", it.pool))
            + "\n"
    });
    let gaps: String = not_ready.into_iter().chain(gaps).chain(standby).collect();
    if is_empty && !gaps.is_empty() { gaps } else { table + &gaps }
}
