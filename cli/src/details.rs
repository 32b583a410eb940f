//! All about one volume or one pool, as text.

use bytesize::ByteSize;
use tierline_api_types::{PoolState, PoolStatus, Status, VolumeStatus};

use crate::space_tables::{counted, local_time};
use crate::terminal::{printable, word};
use crate::{labels, raid_tables, space_tables, tables};

/// A line for each fact that has a value.
fn facts(facts: &[(&str, String)]) -> String {
    let width = facts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let lines = facts.iter().filter(|(_, value)| !value.is_empty());
    lines.map(|(name, value)| format!("{name:width$}  {}\n", printable(value))).collect()
}

fn list(items: impl Iterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.map(|item| item.to_string())).join(", ")
}

pub fn volume(volume: &VolumeStatus, status: Status) -> String {
    let (name, stats) = (format!("{}/{}", volume.pool, volume.name), &volume.stats);
    let Status { volumes, mut snapshots, exports, schedules, .. } = status;
    let export = exports.iter().find(|export| export.volumes.iter().any(|it| it.volume == name));
    let is_clone =
        |it: &&VolumeStatus| it.parent.as_ref().is_some_and(|it| it.split('@').next() == Some(&name));
    let schedules = schedules.iter().filter(|it| it.pool == volume.pool && it.volumes.contains(&volume.name));
    let space = |bytes| counted(bytes, volume.counting);
    let head = facts(&[
        ("volume", name.clone()),
        ("uuid", volume.uuid.to_string()),
        ("comment", volume.annotation.comment.clone()),
        ("labels", labels::words(&volume.annotation)),
        ("size", format!("{}, in sectors of {} bytes", ByteSize(volume.size_bytes), volume.sector_bytes)),
        (
            "holds",
            format!("{}, of which {} is its own", space(stats.referenced_bytes), space(stats.own_bytes)),
        ),
        ("uses", format!("{}, and {} for snapshots", space(stats.used_bytes), space(volume.snapshot_bytes))),
        (
            "cached",
            format!("{}, by the policy {}", ByteSize(stats.cached_bytes), volume.settings.caching_policy),
        ),
        ("sync", word(&volume.sync)),
        ("settings", tables::settings(volume)),
        ("cache of", volume.origin.clone().unwrap_or_default()),
        ("clone of", volume.parent.clone().unwrap_or_default()),
        ("clones", list(volumes.iter().filter(is_clone).map(|it| format!("{}/{}", it.pool, it.name)))),
        ("moving to", volume.moving_to.clone().unwrap_or_default()),
        ("schedules", list(schedules.map(|it| format!("{}, which keeps {}", it.name, it.keep)))),
        ("export", export.map_or("none".into(), |it| list(it.nqn.iter().chain(&it.iqn)))),
        ("connected", list(export.iter().flat_map(|it| &it.connected).map(|it| &it.host))),
    ]);
    snapshots.retain(|it| it.pool == volume.pool && it.volume == volume.name);
    if snapshots.is_empty() { head } else { format!("{head}\n{}", space_tables::snapshots(&snapshots)) }
}

pub fn pool(pool: &PoolStatus, status: &Status) -> String {
    let (stats, scrubs, is_open) = (&pool.stats, pool.scrubs, pool.state != PoolState::Unavailable);
    let problems = status.health.problems.iter().filter(|it| it.pool.as_ref() == Some(&pool.name));
    let mut all = vec![
        ("pool", pool.name.clone()),
        ("state", if pool.locked { "locked".into() } else { word(&pool.state) }),
    ];
    all.extend(
        problems.map(|it| ("problem", format!("{}: {}. Next: {}", it.subject, it.message, it.next_step))),
    );
    if !is_open {
        return facts(&all) + &tables::notes(pool);
    }
    let [size, used, reserved, cache, dirty] = [
        stats.size_bytes,
        stats.used_bytes,
        stats.reserved_bytes,
        stats.ssd_size_bytes,
        stats.ssd_write_cached_bytes,
    ]
    .map(ByteSize);
    let scrub = |time| {
        format!(
            "{}; blocks repaired: {}, beyond repair: {}",
            local_time(time),
            scrubs.repaired,
            scrubs.unrepairable
        )
    };
    all.extend([
        ("space", format!("{used} of {size} is used, and {reserved} reserved")),
        (
            "cache",
            if pool.cache.is_empty() { "none".into() } else { format!("{cache}, of which {dirty} is dirty") },
        ),
        ("volumes", status.volumes.iter().filter(|it| it.pool == pool.name).count().to_string()),
        ("scrubbed", scrubs.last_finished.map_or("never".into(), scrub)),
    ]);
    format!(
        "{}\n{}\n{}",
        facts(&all),
        raid_tables::layout(pool),
        raid_tables::devices(std::slice::from_ref(pool))
    )
}
