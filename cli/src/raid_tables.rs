//! RAID groups, their devices and shared SSDs as text.

use bytesize::ByteSize;
use tierline_format::RaidLevel;
use tierline_policies::tiering::Tier;

use crate::tables::notes;
use crate::terminal::{listing, printable, table, word};
use tierline_api_types::{DeviceStatus, GroupStatus, PoolStatus, SharedSet};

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
            rows.extend(devices.iter().map(|device| {
                let state = if device.unresponsive { "unresponsive".into() } else { word(&device.state) };
                let counts = [device.checksum_errors, device.read_errors, device.write_errors];
                ([&*pool.name, group, tier, raid, &state].map(String::from).into_iter())
                    .chain(counts.map(|count| count.to_string()))
                    .chain([device.uuid.to_string(), device.name.clone()])
                    .collect()
            }));
        }
    }
    listing(
        &[
            "POOL",
            "GROUP",
            "TIER",
            "RAID",
            "STATE",
            "DAMAGED",
            "READ-ERRORS",
            "WRITE-ERRORS",
            "UUID",
            "DEVICE",
        ],
        rows.into_iter(),
        "pool",
    ) + &disks(pools)
        + &pools.iter().map(pairs).collect::<String>()
        + &pools.iter().map(notes).collect::<String>()
}

/// A line for each mirror that has more than one pair.
fn pairs(pool: &PoolStatus) -> String {
    let line = |group: &GroupStatus| {
        let names =
            Vec::from_iter(group.devices.iter().filter(|it| it.replaces.is_none()).map(|it| &*it.name));
        let pairs = Vec::from_iter(names.chunks(2).map(|pair| pair.join(" and "))).join("; ");
        (group.raid == RaidLevel::Mirror && names.len() > 2)
            .then(|| printable(&format!("The pairs in {} of {}: {pairs}.", group.name, pool.name)) + "\n")
    };
    pool.groups.iter().filter_map(line).collect()
}

fn disks(pools: &[PoolStatus]) -> String {
    let devices: Vec<_> = pools.iter().flat_map(PoolStatus::devices).collect();
    if devices.is_empty() {
        return String::new();
    }
    let rows = devices.iter().map(|DeviceStatus { name, disk, .. }| {
        let cells = [
            Some(name.clone()),
            disk.model.clone(),
            disk.serial.clone(),
            disk.size_bytes.map(|bytes| ByteSize(bytes).to_string()),
            Some(word(&disk.smart)),
            disk.temperature_celsius.map(|degrees| format!("{degrees} °C")),
            disk.wear_percent.map(|wear| format!("{wear}%")),
        ];
        cells.map(|cell| cell.unwrap_or_else(|| "-".into())).into()
    });
    let errors = devices.iter().filter_map(|DeviceStatus { name, disk, .. }| {
        Some(printable(&format!("{name}: cannot read SMART: {}", disk.smart_error.as_ref()?)) + "\n")
    });
    let table = table(&["DEVICE", "MODEL", "SERIAL", "SIZE", "SMART", "TEMPERATURE", "WEAR"], rows);
    format!("\n{table}{}", errors.collect::<String>())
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
