//! Snapshots, space and tiers as text.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::HumanDuration;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;
use tierline_datapath::reports::stats::ByTier;
use tierline_policies::tiering::{Tier, TieringPolicy};

use crate::terminal::{listing, table};
use tierline_api_types::{PoolState, PoolStatus, SnapshotStatus, Status, TieringStatus, VolumeStatus};

fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// For a figure that is wrong while its pool is working out what snapshots hold.
pub fn counted(bytes: u64, is_counting: bool) -> String {
    if is_counting { "counting".into() } else { size(bytes) }
}

pub fn local_time(seconds: u64) -> String {
    let time = Timestamp::from_second(seconds as i64).unwrap_or_default();
    time.to_zoned_datetime(TimeZone::system()).strftime("%F %H:%M %Z").to_string()
}

pub fn snapshots(snapshots: &[SnapshotStatus]) -> String {
    let row = |it: &SnapshotStatus| {
        // A daemon of an older version does not tell them.
        let if_known = |bytes: Option<u64>| match bytes {
            None if !it.counting => "-".into(),
            bytes => counted(bytes.unwrap_or(0), it.counting),
        };
        vec![
            format!("{}/{}@{}", it.pool, it.volume, it.name),
            local_time(it.created),
            size(it.size_bytes),
            if_known(it.referenced_bytes),
            if_known(it.own_bytes),
            counted(it.used_bytes, it.counting),
            size(it.deduplicated_bytes),
            it.holds.join(" "),
            crate::labels::words(&it.annotation),
            it.annotation.comment.clone(),
        ]
    };
    listing(
        &["SNAPSHOT", "TAKEN", "SIZE", "REFERS", "USED", "HOLDS", "SHARED", "HELD BY", "LABELS", "COMMENT"],
        snapshots.iter().map(row),
        "snapshot",
    )
}

/// A pool's size is the sum of the rest.
#[derive(Serialize)]
pub struct Account {
    pool: String,
    size_bytes: u64,
    volume_bytes: u64,
    snapshot_bytes: u64,
    retained_bytes: u64,
    freeing_bytes: u64,
    /// The one copy of deduplicated blocks.
    shared_bytes: u64,
    receiving_bytes: u64,
    /// Only what did not fit the area that is set aside for it.
    metadata_bytes: u64,
    reserved_bytes: u64,
    free_bytes: u64,
    /// These two are no part of the size.
    compression_saved_bytes: u64,
    dedup_saved_bytes: u64,
    /// The first four parts are wrong until the pool has worked out what snapshots hold, though their sum is right.
    counting: bool,
}

pub fn accounts(status: &Status) -> Vec<Account> {
    let account = |PoolStatus { name, stats, .. }: &PoolStatus| {
        let volumes = || status.volumes.iter().filter(|volume| volume.pool == *name);
        let unused_bytes = stats.size_bytes.saturating_sub(stats.used_bytes);
        let reserved_bytes = stats.reserved_bytes.min(unused_bytes);
        Account {
            pool: name.clone(),
            size_bytes: stats.size_bytes,
            volume_bytes: volumes().map(|volume| volume.stats.used_bytes).sum(),
            snapshot_bytes: volumes().map(|volume| volume.snapshot_bytes).sum(),
            retained_bytes: stats.retained_bytes,
            freeing_bytes: stats.freeing_bytes,
            shared_bytes: stats.shared_bytes,
            receiving_bytes: stats.receiving_bytes,
            dedup_saved_bytes: stats.dedup_saved_bytes,
            metadata_bytes: stats.book_bytes,
            reserved_bytes,
            free_bytes: unused_bytes - reserved_bytes,
            compression_saved_bytes: stats.compression_saved_bytes,
            counting: volumes().any(|volume| volume.counting),
        }
    };
    status.pools.iter().filter(|pool| pool.state != PoolState::Unavailable).map(account).collect()
}

pub fn space(accounts: &[Account]) -> String {
    let row = |it: &Account| {
        let data = [it.volume_bytes, it.snapshot_bytes, it.retained_bytes, it.freeing_bytes]
            .map(|bytes| counted(bytes, it.counting));
        let rest = [
            it.metadata_bytes,
            it.reserved_bytes,
            it.free_bytes,
            it.shared_bytes,
            it.receiving_bytes,
            it.compression_saved_bytes,
            it.dedup_saved_bytes,
        ]
        .map(size);
        [it.pool.clone(), size(it.size_bytes)].into_iter().chain(data).chain(rest).collect()
    };
    let heads = [
        "POOL",
        "SIZE",
        "VOLUMES",
        "SNAPSHOTS",
        "RETAINED",
        "FREEING",
        "METADATA",
        "RESERVED",
        "FREE",
        "SHARED",
        "RECEIVING",
        "COMPRESSION-SAVES",
        "DEDUP-SAVES",
    ];
    listing(&heads, accounts.iter().map(row), "pool")
}

#[derive(Serialize)]
pub struct Tiering {
    pool: String,
    #[serde(flatten)]
    status: TieringStatus,
    size_bytes: ByTier,
    used_bytes: ByTier,
    volumes: Vec<Spread>,
}

#[derive(Serialize)]
struct Spread {
    name: String,
    tiering_policy: TieringPolicy,
    used_bytes: ByTier,
}

impl Tiering {
    pub fn of(PoolStatus { name, tiering, stats, .. }: PoolStatus, volumes: Vec<VolumeStatus>) -> Self {
        let spread = |volume: VolumeStatus| Spread {
            name: volume.name,
            tiering_policy: volume.settings.tiering_policy,
            used_bytes: volume.stats.tier_bytes,
        };
        let volumes = volumes.into_iter().filter(|volume| volume.pool == name).map(spread).collect();
        Self {
            pool: name,
            status: tiering,
            size_bytes: stats.tier_size_bytes,
            used_bytes: stats.tier_used_bytes,
            volumes,
        }
    }
}

pub fn tiering(Tiering { pool, status, size_bytes, used_bytes, volumes }: &Tiering) -> String {
    let [up, down, within] = status.to_move.named().map(|(_, bytes)| size(bytes));
    let outlook = match status.analysed {
        None => "Its data has one RAID group to be in, so nothing moves.".into(),
        Some(time) if status.to_move.total() == 0 => {
            format!("As of {}, nothing is to move.", local_time(time))
        }
        Some(time) => format!(
            "As of {}, {up} is to move up, {down} down and {within} sideways, in about {}.",
            local_time(time),
            HumanDuration(Duration::from_secs(status.seconds_left))
        ),
    };
    let (state, rate) = (status.state.name().replace('-', " "), status.rate.name());
    let head = format!(
        "Relocation in {pool} is {state}. It runs {}, at the rate {rate}.\n{outlook}\n",
        status.schedule
    );

    let tiers = || Tier::ALL.into_iter().filter(|tier| size_bytes.get(*tier) > 0);
    let percent = |part: u64, whole: u64| format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64);
    let tier_rows = tiers().map(|tier| {
        let (all, used) = (size_bytes.get(tier), used_bytes.get(tier));
        vec![tier.name().into(), size(all), size(used), percent(all.saturating_sub(used), all)]
    });
    let volume_rows = volumes.iter().map(|Spread { name, tiering_policy, used_bytes }| {
        let all = tiers().map(|tier| used_bytes.get(tier)).sum();
        let shares = tiers().map(|tier| percent(used_bytes.get(tier), all));
        [format!("{pool}/{name}"), tiering_policy.name().into(), size(all)]
            .into_iter()
            .chain(shares)
            .collect()
    });
    let names: Vec<_> = tiers().map(|tier| tier.name().to_uppercase()).collect();
    let heads: Vec<_> =
        ["VOLUME", "POLICY", "USED"].into_iter().chain(names.iter().map(String::as_str)).collect();
    [head, table(&["TIER", "SIZE", "USED", "FREE"], tier_rows), listing(&heads, volume_rows, "volume")]
        .join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn snapshot_shows_no_figure_while_its_pool_is_counting() {
        let snapshot = serde_json::json!({
            "pool": "tank", "volume": "db", "name": "a", "uuid": "00000000-0000-0000-0000-000000000000",
            "size_bytes": 4096, "created": 0, "used_bytes": 0, "counting": true
        });
        let table = snapshots(&[serde_json::from_value(snapshot).unwrap()]);
        assert!(table.contains("4.0 KiB  counting  counting  counting  "), "{table}");
    }
}
