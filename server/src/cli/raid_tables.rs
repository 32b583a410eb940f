//! RAID groups, their devices and shared SSDs as text.

use bytesize::ByteSize;
use tierline_engine::format::RaidLevel;
use tierline_policies::tiering::Tier;

use super::tables::notes;
use super::terminal::{listing, printable, table, word};
use crate::api::types::{DeviceStatus, GroupStatus, PoolStatus, SharedSet};

/// A sentence for each group, which says what it survives.
pub fn layout(pool: &PoolStatus) -> String {
    let sentence = |GroupStatus { name, raid, tolerance, devices, .. }: &GroupStatus| {
        let fate = match (tolerance, raid) {
            (0, RaidLevel::None) if name == "cache" && !pool.write_cache => "losing it loses no data",
            (0, RaidLevel::None) => "it has no redundancy, so losing a device loses the pool",
            (0, _) => "it has no redundancy left",
            (1, _) => "any one may fail",
            _ => "any two may fail",
        };
        let count = devices.iter().filter(|device| device.replaces.is_none()).count();
        format!(
            "{name} has {count} device{} at the level {raid}: {fate}.\n",
            if count == 1 { "" } else { "s" }
        )
    };
    pool.groups.iter().map(sentence).collect()
}

pub fn devices(pools: &[PoolStatus]) -> String {
    let mut rows = Vec::new();
    for pool in pools {
        let groups = pool.groups.iter().map(|group| {
            (&*group.name, group.tier.map_or("-", Tier::name), group.raid.name(), &group.devices)
        });
        for (group, tier, raid, devices) in
            groups.chain([("hdd", "-", "-", &pool.spares), ("cache", "-", "-", &pool.cache_spares)])
        {
            rows.extend(devices.iter().map(|DeviceStatus { name, uuid, state, checksum_errors, .. }| {
                [
                    &pool.name,
                    group,
                    tier,
                    raid,
                    &word(state),
                    &checksum_errors.to_string(),
                    &uuid.to_string(),
                    name,
                ]
                .map(String::from)
                .into()
            }));
        }
    }
    listing(
        &["POOL", "GROUP", "TIER", "RAID", "STATE", "DAMAGED", "UUID", "DEVICE"],
        rows.into_iter(),
        "pool",
    ) + &pools.iter().map(notes).collect::<String>()
}

pub fn shared_ssds(sets: &[SharedSet]) -> String {
    if sets.is_empty() {
        return "No shared SSDs. `tierline shared-ssd create` makes a set.".into();
    }
    let rows = sets.iter().flat_map(|set| {
        set.units.iter().map(|unit| {
            let pool = unit.pool.as_deref().unwrap_or(if unit.is_free { "-" } else { "(not open)" });
            let (number, size) = (unit.number.to_string(), ByteSize(unit.raw_bytes).to_string());
            [&*set.name, &number, &size, pool, unit.raid.map_or("-", RaidLevel::name)]
                .map(String::from)
                .into()
        })
    });
    let ssds = |set: &SharedSet| {
        let spares = set.spares.iter().map(|spare| format!("{spare} (spare)"));
        printable(&format!(
            "{}: {}",
            set.name,
            set.devices.iter().cloned().chain(spares).collect::<Vec<_>>().join(", ")
        )) + "\n"
    };
    table(&["SET", "UNIT", "RAW SIZE", "POOL", "RAID"], rows) + &sets.iter().map(ssds).collect::<String>()
}
