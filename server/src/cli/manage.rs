//! `tierline pool` and `tierline volume`.

use std::io::IsTerminal;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use tierline_config::{DeviceSpec, Size};
use tierline_engine::format::{RaidLevel, SyncMode};

use super::client::{Client, segment};
use super::raid::{EraseFlags, Grow, Scrub};
use super::settings::{CacheFlags, VolumeFlags, by_name};
use super::{Printer, raid_tables, tables};
use crate::api::types::{
    ChangeCache, ChangeVolume, CreatePool, CreateVolume, OpenPool, PoolStatus, VolumeStatus,
    split_volume_name,
};

#[derive(Subcommand)]
pub enum PoolCommand {
    /// Format devices as a new pool. A DEV is a path, malloc:SIZE, spdk:BDEV or hdd-model:DEV
    Create {
        name: String,
        #[arg(long, value_name = "DEV", num_args = 1.., required = true)]
        hdd: Vec<DeviceSpec>,
        /// How the HDDs are combined: mirror, raid4, raid5, raid6 or none [default: a safe one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        /// SSDs for the cache and the journal
        #[arg(long, value_name = "DEV", num_args = 1..)]
        cache: Vec<DeviceSpec>,
        /// How the SSDs are combined, from the same levels [default: a safe one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>, requires = "cache")]
        cache_raid: Option<RaidLevel>,
        #[command(flatten)]
        settings: CacheFlags,
        #[command(flatten)]
        erase: EraseFlags,
    },
    /// Open an existing pool, given all its devices in any order
    Open {
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// Go on without missing devices, if the pool can. They have then failed for good
        #[arg(long)]
        degraded: bool,
    },
    /// Add HDDs to a pool, as a RAID group of their own
    Grow(Grow),
    /// Verify every block and its redundancy, and repair what is wrong
    Scrub(Scrub),
    /// Close a pool and forget it, so that another node can open it
    Release { name: String },
    /// Change a pool's SSD cache while it serves
    #[command(mut_group("settings", |group| group.required(true)))]
    Set {
        name: String,
        #[command(flatten)]
        settings: CacheFlags,
    },
    /// List pools
    List,
    /// Erase a pool's labels
    Destroy {
        name: String,
        /// Even if it has volumes. A pool that is not open is only forgotten
        #[arg(long)]
        force: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create a thin volume
    Create {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[arg(long)]
        size: Size,
        /// 512 or 4KiB
        #[arg(long, value_name = "SIZE", default_value = "512")]
        sector_size: Size,
        #[command(flatten)]
        settings: VolumeFlags,
        /// When writes are durable: always (once acknowledged) or on-flush
        #[arg(long, value_name = "WHEN", value_parser = by_name::<SyncMode>, default_value = "always")]
        sync: SyncMode,
    },
    /// Change how a volume is cached and limited while it serves
    #[command(mut_group("settings", |group| group.required(true)))]
    Set {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
    },
    /// Grow a volume, and tell its hosts
    Resize {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[arg(long)]
        size: Size,
    },
    /// List volumes
    List,
    /// Delete a volume and its data
    Delete {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

impl PoolCommand {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { name, hdd, raid, cache, cache_raid, settings, erase } => {
                let (hdd, cache) = (absolute(&hdd)?, absolute(&cache)?);
                let request = CreatePool {
                    name,
                    hdd,
                    raid,
                    cache,
                    cache_raid,
                    cache_settings: settings.into(),
                    erase: erase.into(),
                };
                printer.print(&client.post("pools", &request)?, |pool| {
                    format!(
                        "{}\n{}{}",
                        announce("Created", pool),
                        raid_tables::layout(pool),
                        tables::notes(pool)
                    )
                })
            }
            Self::Grow(options) => options.run(client, printer),
            Self::Scrub(options) => options.run(client, printer),
            Self::Open { devices, degraded } => printer.print(
                &client.post("pool-openings", &OpenPool { devices: absolute(&devices)?, degraded })?,
                |pool| format!("{}\n{}", announce("Opened", pool), tables::notes(pool)),
            ),
            Self::Release { name } => {
                client.post::<()>(&format!("pools/{}/release", segment(&name)), &())?;
                printer.print(&json!({ "released": name }), |_| {
                    format!("Released the pool {name}. Any node can now open it with `tierline pool open`.")
                })
            }
            Self::Set { name, settings } => {
                let pool =
                    client.patch(&format!("pools/{}", segment(&name)), &ChangeCache::from(settings))?;
                printer.print(&pool, |pool| tables::pools(std::slice::from_ref(pool)))
            }
            Self::List => printer.print(&client.status()?.pools, |pools| tables::pools(pools)),
            Self::Destroy { name, force, yes } => {
                confirm(&format!("Destroy the pool {name:?} and all its data"), yes)?;
                client.delete::<()>(&format!("pools/{}?force={force}", segment(&name)))?;
                printer.print(&json!({ "deleted": name }), |_| format!("Destroyed the pool {name}."))
            }
        }
    }
}

impl VolumeCommand {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { name, size, sector_size, settings, sync } => {
                let (pool, volume) = split_volume_name(&name).map_err(|error| anyhow!(error))?;
                let sector_bytes = Some(sector_size.0.try_into().unwrap_or(0));
                let request = CreateVolume {
                    name: volume.into(),
                    size_bytes: size.0,
                    sector_bytes,
                    settings: settings.into(),
                    sync,
                };
                let created: VolumeStatus =
                    client.post(&format!("pools/{}/volumes", segment(pool)), &request)?;
                printer.print(&created, |volume| {
                    format!("Created the volume {name}, of {}.", ByteSize(volume.size_bytes))
                })
            }
            Self::Set { name, settings } => {
                let volume = client.patch(
                    &volume_path(&name)?,
                    &ChangeVolume { size_bytes: None, settings: settings.into() },
                )?;
                printer.print(&volume, |volume| tables::volumes(std::slice::from_ref(volume)))
            }
            Self::Resize { name, size } => {
                let request = ChangeVolume { size_bytes: Some(size.0), ..ChangeVolume::default() };
                client.patch::<VolumeStatus>(&volume_path(&name)?, &request)?;
                printer.print(&json!({ "resized": name }), |_| {
                    format!("The volume {name} now has {}.", ByteSize(size.0))
                })
            }
            Self::List => printer.print(&client.status()?.volumes, |volumes| tables::volumes(volumes)),
            Self::Delete { name, yes } => {
                let path = volume_path(&name)?;
                confirm(&format!("Delete the volume {name:?} and its data"), yes)?;
                client.delete::<()>(&path)?;
                printer.print(&json!({ "deleted": name }), |_| format!("Deleted the volume {name}."))
            }
        }
    }
}

fn volume_path(name: &str) -> Result<String> {
    let (pool, volume) = split_volume_name(name).map_err(|error| anyhow!(error))?;
    Ok(format!("pools/{}/volumes/{}", segment(pool), segment(volume)))
}

fn announce(verb: &str, pool: &PoolStatus) -> String {
    let cache = if pool.cache.is_empty() {
        "no cache".into()
    } else {
        format!("{} of cache", ByteSize(pool.stats.ssd_size_bytes))
    };
    format!("{verb} the pool {}, with {} of space and {cache}.", pool.name, ByteSize(pool.stats.size_bytes))
}

/// The daemon has a working directory of its own.
pub(super) fn absolute(devices: &[DeviceSpec]) -> Result<Vec<String>> {
    let absolute = |device: &DeviceSpec| {
        Ok(device
            .path()
            .map(std::path::absolute)
            .transpose()?
            .map_or(device.clone(), |path| device.with_base(DeviceSpec::Path(path)))
            .to_string())
    };
    devices.iter().map(absolute).collect()
}

fn confirm(question: &str, confirmed: bool) -> Result<()> {
    if !confirmed {
        ensure!(std::io::stdin().is_terminal(), "{question}? Pass --yes to confirm");
        eprint!("{question}? [y/N] ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase()), "nothing was changed");
    }
    Ok(())
}
