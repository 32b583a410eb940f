//! The node's status as text.

use bytesize::ByteSize;
use serde::Serialize;

use crate::api::types::{ExportStatus, PoolState, PoolStatus, Status, VolumeStatus};

pub fn status(status: &Status) -> String {
    let node = &status.node;
    let list = |items: Vec<String>| items.join(", ");
    let head = format!(
        "tierline {} is {}: {} on cores {}, with {} of DRAM cache\nNVMe-oF on {}, HTTP on {}\n",
        node.version,
        if status.ready { "ready" } else { "opening its pools" },
        node.runtime,
        list(node.cores.iter().map(ToString::to_string).collect()),
        ByteSize(node.memory_cache_bytes),
        list(
            node.nvme
                .iter()
                .map(ToString::to_string)
                .chain(node.nvme_rdma.iter().map(|address| format!("{address} (RDMA)")))
                .collect()
        ),
        node.http,
    );
    [head, pools(&status.pools), volumes(&status.volumes), exports(&status.exports)].join("\n")
}

pub fn pools(pools: &[PoolStatus]) -> String {
    let rows = pools.iter().map(|pool| {
        let stats = &pool.stats;
        let size = |bytes| {
            if pool.state == PoolState::Unavailable { "-".into() } else { ByteSize(bytes).to_string() }
        };
        let cached = stats.ssd_read_cached_bytes + stats.ssd_write_cached_bytes;
        let sizes =
            [stats.size_bytes, stats.used_bytes, stats.ssd_size_bytes, cached, stats.ssd_write_cached_bytes]
                .map(size);
        [
            &[pool.name.clone(), word(&pool.state)][..],
            &sizes,
            &[[&pool.hdd[..], &pool.cache].concat().join(" ")],
        ]
        .concat()
    });
    let table =
        table(&["POOL", "STATE", "SIZE", "USED", "CACHE", "CACHED", "DIRTY", "DEVICES"], rows, "pool");
    table + &pools.iter().map(notes).collect::<String>()
}

pub fn notes(pool: &PoolStatus) -> String {
    pool.notes.iter().map(|note| printable(&format!("{}: {note}", pool.name)) + "\n").collect()
}

pub fn volumes(volumes: &[VolumeStatus]) -> String {
    let rows = volumes.iter().map(|volume| {
        vec![
            format!("{}/{}", volume.pool, volume.name),
            ByteSize(volume.size_bytes).to_string(),
            ByteSize(volume.stats.used_bytes).to_string(),
            volume.sector_bytes.to_string(),
            volume.caching_policy.to_string(),
            word(&volume.sync),
        ]
    });
    table(&["VOLUME", "SIZE", "USED", "SECTOR", "CACHING", "SYNC"], rows, "volume")
}

pub fn exports(exports: &[ExportStatus]) -> String {
    let rows = exports.iter().map(|export| {
        let hosts = if export.any_host { "any".into() } else { export.hosts.join(" ") };
        vec![export.nqn.clone(), export.volumes.join(" "), export.connected.len().to_string(), hosts]
    });
    table(&["EXPORT", "VOLUME", "CONNECTED", "HOSTS"], rows, "export")
}

fn table(heads: &[&str], rows: impl Iterator<Item = Vec<String>>, noun: &str) -> String {
    let heads = heads.iter().map(ToString::to_string).collect();
    let rows: Vec<Vec<String>> =
        [heads].into_iter().chain(rows.map(|row| row.iter().map(|cell| printable(cell)).collect())).collect();
    if rows.len() == 1 {
        return format!("No {noun}s. `tierline {noun} create` makes one.\n");
    }
    let widths: Vec<_> = (0..rows[0].len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| format!("{}\n", line(row).trim_end())).collect()
}

/// The name that a choice has in the API.
fn word(choice: &impl Serialize) -> String {
    serde_json::to_value(choice).ok().and_then(|word| word.as_str().map(String::from)).unwrap_or_default()
}

/// Keeps text from a device or a user from steering the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() })
        .collect()
}
