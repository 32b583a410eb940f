//! The metrics of snapshots, tiers and relocation.

use tierline_datapath::reports::stats::ByDirection;
use tierline_policies::tiering::{State, Tier};

use super::families::{Definition, Families, Labels};
use tierline_api_types::{PoolStatus, SnapshotStatus, Status, VolumeStatus};

const SNAPSHOT: &[Definition<SnapshotStatus>] = &[
    ("used_bytes", "Pool space that the snapshot holds.", |snapshot| snapshot.used_bytes.into()),
    ("created_timestamp_seconds", "When it was taken.", |snapshot| snapshot.created.into()),
];

/// These are absent while the pool is counting, as are the next.
const COUNTED_SNAPSHOT: &[Definition<SnapshotStatus>] = &[
    ("referenced_bytes", "Data that it reads, shared or not.", |it| it.referenced_bytes.unwrap_or(0).into()),
    ("own_bytes", "Space that deleting it frees.", |it| it.own_bytes.unwrap_or(0).into()),
];

const COUNTED_VOLUME: &[Definition<VolumeStatus>] = &[
    ("referenced_bytes", "Data that it reads, shared or not.", |volume| volume.stats.referenced_bytes.into()),
    ("own_bytes", "Data that no snapshot or clone shares with it.", |volume| volume.stats.own_bytes.into()),
    ("snapshot_space_bytes", "What counts against its snapshot limit.", |volume| {
        volume.stats.snapshot_space_bytes.into()
    }),
];

const COMPRESSED_VOLUME: &[Definition<VolumeStatus>] =
    &[("compression_saved_bytes", "How much more it would use without compression.", |it| {
        it.stats.compression_saved_bytes.into()
    })];

const DEDUPLICATED_VOLUME: &[Definition<VolumeStatus>] =
    &[("deduplicated_bytes", "Its data that is in shared blocks.", |it| it.stats.deduplicated_bytes.into())];

const LIMITED_VOLUME: &[Definition<VolumeStatus>] = &[
    ("snapshot_limit_bytes", "The most that its snapshots may hold.", |it| it.snapshot_limit_bytes.into()),
    ("snapshot_limit_refusals_total", "Writes refused at that limit.", |it| {
        it.stats.snapshot_limit_refusals.into()
    }),
];

fn tiers(pool: &PoolStatus) -> impl Iterator<Item = Tier> {
    Tier::ALL.into_iter().filter(|tier| pool.stats.tier_size_bytes.get(*tier) > 0)
}

fn by_direction<'a>(pool: &'a PoolStatus, bytes: &ByDirection) -> [(Labels<'a>, u64); 3] {
    bytes.named().map(|(direction, bytes)| (vec![("aggr", &*pool.name), ("direction", direction)], bytes))
}

pub fn add(families: &mut Families, status: &Status) {
    let snapshots = (status.snapshots.iter())
        .map(|it| (vec![("aggr", &*it.pool), ("volume", &*it.volume), ("snapshot", &*it.name)], it));
    families.add("snapshot_", SNAPSHOT, snapshots.clone());
    families.add("snapshot_", COUNTED_SNAPSHOT, snapshots.filter(|(_, it)| it.own_bytes.is_some()));
    let volumes = status.volumes.iter().map(|it| (vec![("aggr", &*it.pool), ("volume", &*it.name)], it));
    families.add("volume_", COUNTED_VOLUME, volumes.clone().filter(|(_, it)| !it.counting));
    let is_compressed =
        |it: &VolumeStatus| it.compression != Default::default() || it.stats.compression_saved_bytes > 0;
    families.add("volume_", COMPRESSED_VOLUME, volumes.clone().filter(|(_, it)| is_compressed(it)));
    let deduplicated = volumes.clone().filter(|(_, it)| it.dedup || it.stats.deduplicated_bytes > 0);
    families.add("volume_", DEDUPLICATED_VOLUME, deduplicated);
    families.add("volume_", LIMITED_VOLUME, volumes.filter(|(_, it)| it.snapshot_limit_bytes > 0));

    let of_tiers = |bytes: fn(&PoolStatus, Tier) -> u64| {
        let pools = status.pools.iter().flat_map(|pool| tiers(pool).map(move |tier| (pool, tier)));
        pools.map(move |(pool, tier)| (vec![("aggr", &*pool.name), ("tier", tier.name())], bytes(pool, tier)))
    };
    families.add_numbers(
        "tier_size_bytes",
        "Space in the tier.",
        of_tiers(|pool, tier| pool.stats.tier_size_bytes.get(tier)),
    );
    families.add_numbers(
        "tier_used_bytes",
        "What is in use of it.",
        of_tiers(|pool, tier| pool.stats.tier_used_bytes.get(tier)),
    );
    let spreads = status.volumes.iter().flat_map(|volume| {
        status.pools.iter().filter(|pool| pool.name == volume.pool).flat_map(tiers).map(|tier| {
            let labels = vec![("aggr", &*volume.pool), ("volume", &*volume.name), ("tier", tier.name())];
            (labels, volume.stats.tier_bytes.get(tier))
        })
    });
    families.add_numbers("volume_tier_bytes", "What the volume holds in the tier.", spreads);

    let pools = || {
        status.pools.iter().filter(|pool| pool.groups.iter().filter(|group| group.tier.is_some()).count() > 1)
    };
    let states = pools().flat_map(|pool| {
        State::ALL.map(|state| {
            (vec![("aggr", &*pool.name), ("state", state.name())], u64::from(pool.tiering.state == state))
        })
    });
    families.add_numbers("relocation_state", "1 for the state that relocation is in.", states);
    let pending = pools().flat_map(|pool| by_direction(pool, &pool.tiering.to_move));
    families.add_numbers(
        "relocation_pending_bytes",
        "Data that the last analysis would still move.",
        pending,
    );
    let moved = pools().flat_map(|pool| by_direction(pool, &pool.stats.relocated));
    families.add_numbers("relocation_moved_bytes_total", "Data that has been relocated.", moved);
    let estimates = pools().map(|pool| (vec![("aggr", &*pool.name)], pool.tiering.seconds_left));
    families.add_numbers("relocation_remaining_seconds", "How long moving the rest would take.", estimates);
}
