//! The metrics of remote caches, at both ends.

use tierline_policies::remote::LinkState;
use tierline_remote::PrepopulationState;

use super::families::{Definition, Families, Labels, Value};
use tierline_api_types::{RemoteCacheHolder, RemoteCacheStatus, Status};

const CACHE: &[Definition<RemoteCacheStatus>] = &[
    ("size_bytes", "Pool space that the cache may take now.", |it| it.status.size_bytes.into()),
    ("used_bytes", "What counts against that.", |it| it.status.used_bytes.into()),
    ("blocks_retrieved_total", "Blocks of data fetched from the origin.", |it| {
        it.status.stats.blocks_retrieved.into()
    }),
    ("retrieve_latency_seconds", "How long fetches took.", |it| {
        Value::Latencies(&it.status.stats.retrieve_latency)
    }),
    ("forwarded_writes_total", "Changes that the origin has carried out.", |it| {
        it.status.stats.forwarded_writes.into()
    }),
    ("invalidations_total", "Ranges of blocks that the origin has recalled.", |it| {
        it.status.stats.invalidations.into()
    }),
    ("evictions_total", "MiBs of the volume that were dropped for space.", |it| {
        it.status.stats.evictions.into()
    }),
    ("prepopulation_pending_bytes", "What a running prepopulation has left.", |it| {
        let running = it.status.prepopulation.filter(|job| job.state == PrepopulationState::Running);
        running.map_or(0, |job| job.total_bytes - job.done_bytes).into()
    }),
];

const HOLDER: &[Definition<RemoteCacheHolder>] = &[
    ("delegated_ranges", "Ranges of blocks that the cache may hold.", |it| it.status.delegated_ranges.into()),
    ("blocks_sent_total", "Blocks of data that it has fetched.", |it| it.status.blocks_sent.into()),
    ("recalls_total", "Times that a change had to wait for it.", |it| it.status.recalls.into()),
    ("missed_changes_total", "Changes that went on without it.", |it| it.status.missed_changes.into()),
];

fn by_state(labels: Labels<'_>, own: LinkState) -> [(Labels<'_>, u64); 3] {
    LinkState::ALL.map(|state| ([&labels[..], &[("state", state.name())]].concat(), u64::from(state == own)))
}

pub fn add(families: &mut Families, status: &Status) {
    let caches = status.links.remote_caches.iter();
    let caches =
        caches.map(|it| (vec![("aggr", &*it.pool), ("volume", &*it.volume), ("peer", &*it.peer)], it));
    families.add("remote_cache_", CACHE, caches.clone());
    let states = caches.clone().flat_map(|(labels, cache)| by_state(labels, cache.status.state));
    families.add_numbers("remote_cache_link_state", "1 for the state that its link is in.", states);
    let requested = caches.filter_map(|(labels, cache)| {
        let volume = status.volumes.iter().find(|it| it.pool == cache.pool && it.name == cache.volume)?;
        Some((labels, volume.stats.blocks_requested))
    });
    families.add_numbers(
        "remote_cache_blocks_requested_total",
        "Blocks that hosts have asked to read.",
        requested,
    );

    // Two caches of one peer may have had the same name.
    let holders = status.links.cached_elsewhere.iter().filter(|it| !it.volume.contains('@'));
    let holders: Vec<_> = holders.map(|holder| (holder.uuid.to_string(), holder)).collect();
    let holders = holders.iter().map(|(uuid, it)| {
        (
            vec![("aggr", &*it.pool), ("volume", &*it.volume), ("peer", &*it.peer), ("cache_uuid", &**uuid)],
            *it,
        )
    });
    families.add("origin_", HOLDER, holders.clone());
    let states = holders.flat_map(|(labels, holder)| by_state(labels, holder.status.state));
    families.add_numbers("origin_link_state", "1 for the state that a cache's link is in.", states);
}
