//! `tierline pool`.

use std::path::PathBuf;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use tierline_config::DeviceSpec;
use tierline_format::RaidLevel;
use tierline_policies::tiering::Tier;

use crate::caution::{Caution, Commands, EraseFlags, WithDryRun};
use crate::client::{Client, pool_path, segment};
use crate::keys::{self, ChangeKey, Unlock};
use crate::layout::{RemoveGroup, Tidy};
use crate::raid::{Grow, Scrub};
use crate::settings::{CacheFlags, by_name, percent};
use crate::{Printer, details, raid_tables, space_tables, tables};
use tierline_api_types::{ChangePool, CreatePool, ErrorCode, OpenPool, PoolStatus, Refusal, Status};

const KEY_ADVICE: &str = "It is encrypted. Keep a copy of the key elsewhere, as nothing can recover the data without it.\n\
    After a restart it is locked until `tierline pool unlock`, unless the daemon's settings name the key.\n";

#[derive(Subcommand)]
pub enum Action {
    /// Format devices as a new pool. A DEV is a path, malloc:SIZE, spdk:BDEV or hdd-model:DEV
    Create {
        name: String,
        #[arg(long, value_name = "DEV", num_args = 1.., required = true)]
        hdd: Vec<DeviceSpec>,
        /// How the HDDs are combined: mirror, raid4, raid5, raid6 or none [default: a safe one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        /// Their tier: flash, performance or capacity. `pool grow` adds others
        #[arg(long, value_name = "TIER", value_parser = by_name::<Tier>, default_value = "capacity")]
        tier: Tier,
        /// SSDs for the cache and the journal
        #[arg(long, value_name = "DEV", num_args = 1..)]
        cache: Vec<DeviceSpec>,
        /// How the SSDs are combined, from the same levels [default: a safe one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>, requires = "cache")]
        cache_raid: Option<RaidLevel>,
        /// How many cores the pool can ever use: a power of two up to 64 [default: by its size]
        #[arg(long, value_name = "COUNT")]
        shards: Option<u32>,
        /// Encrypt it under this key: a passphrase, or random bytes; - is standard input
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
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
        /// The key of an encrypted pool; - is standard input
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Give an encrypted pool its key, so that it opens
    Unlock(Unlock),
    /// Give an encrypted pool another key. No data is rewritten
    ChangeKey(ChangeKey),
    /// Add devices to a tier of a pool, as a RAID group of their own
    Grow(Grow),
    /// Move a RAID group's data to the others, and take its devices out of the pool
    RemoveGroup(RemoveGroup),
    /// Put each volume's blocks back in order, so that streams read them at full speed
    Tidy(Tidy),
    /// Verify every block and its redundancy, and repair what is wrong
    Scrub(Scrub),
    /// Close a pool and forget it, so that another node can open it
    Release { name: String },
    /// Change a pool's settings while it serves
    #[command(mut_group("settings", |group| group.required(true).arg("space_warning")))]
    Set {
        name: String,
        /// How full it is when it begins to warn [new pools: 80]
        #[arg(long, value_name = "PERCENT", value_parser = percent)]
        space_warning: Option<u8>,
        #[command(flatten)]
        settings: CacheFlags,
    },
    /// List pools, or one
    List {
        #[arg(value_name = "POOL")]
        name: Option<String>,
    },
    /// Show a pool's problems, space, last scrub, devices and jobs
    Status {
        /// [default: all]
        #[arg(value_name = "POOL")]
        name: Option<String>,
    },
    /// Show what takes each pool's space
    Space,
    /// Erase a pool's labels
    Destroy {
        name: String,
        /// Even if it has volumes. A pool that is not open is only forgotten
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        caution: Caution,
    },
}

pub(super) type PoolCommand = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list", "space", "status"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { name, hdd, raid, tier, cache, cache_raid, shards, key_file, settings, erase } => {
                let (hdd, cache) = (absolute(&hdd)?, absolute(&cache)?);
                let (client, erase) = erase.apply(client);
                let request = CreatePool {
                    name,
                    hdd,
                    raid,
                    tier,
                    cache,
                    cache_raid,
                    shards,
                    key: keys::read_if_named(key_file)?,
                    cache_settings: settings.into(),
                    erase,
                };
                printer.print(&client.post("pools", &request)?, |pool| {
                    format!(
                        "{}\n{}{}{}",
                        announce("Created", pool),
                        if pool.encrypted { KEY_ADVICE } else { "" },
                        raid_tables::layout(pool),
                        tables::notes(pool)
                    )
                })
            }
            Self::RemoveGroup(options) => options.run(client, printer),
            Self::Tidy(options) => options.run(client, printer),
            Self::Grow(options) => options.run(client, printer),
            Self::Scrub(options) => options.run(client, printer),
            Self::Unlock(options) => options.run(client, printer),
            Self::ChangeKey(options) => options.run(client, printer),
            Self::Open { devices, degraded, key_file } => {
                let request =
                    OpenPool { devices: absolute(&devices)?, degraded, key: keys::read_if_named(key_file)? };
                printer.print(&client.post("pool-openings", &request)?, |pool| {
                    format!("{}\n{}", announce("Opened", pool), tables::notes(pool))
                })
            }
            Self::Release { name } => {
                client.post::<()>(&pool_path(&name, "release"), &())?;
                printer.print(&json!({ "released": name }), |_| {
                    format!("Released the pool {name}. Any node can now open it with `tierline pool open`.")
                })
            }
            Self::Set { name, space_warning, settings } => {
                let pool = client.patch(
                    &format!("pools/{}", segment(&name)),
                    &ChangePool { space_warning_percent: space_warning, cache_settings: settings.into() },
                )?;
                printer.print(&pool, |pool| tables::pools(std::slice::from_ref(pool)))
            }
            Self::Status { name } => {
                let status = only_pool(client.prompt_status()?, name.as_deref())?;
                printer.print(&status.pools, |pools| match &pools[..] {
                    [] => tables::of_open_pools(&status, true, tables::pools(pools)),
                    pools => Vec::from_iter(pools.iter().map(|pool| details::pool(pool, &status))).join("\n"),
                })
            }
            Self::List { name } => {
                let status = only_pool(client.prompt_status()?, name.as_deref())?;
                printer.print(&status.pools, |pools| match &pools[..] {
                    [] => tables::of_open_pools(&status, true, tables::pools(pools)),
                    pools => tables::pools(pools),
                })
            }
            Self::Space => {
                let status = client.status()?;
                printer.print(&space_tables::accounts(&status), |it| {
                    tables::of_open_pools(&status, it.is_empty(), space_tables::space(it))
                })
            }
            Self::Destroy { name, force, caution } => {
                caution
                    .destroying(client)
                    .delete::<()>(&format!("pools/{}?force={force}", segment(&name)))?;
                printer.print(&json!({ "deleted": name }), |_| format!("Destroyed the pool {name}."))
            }
        }
    }
}

/// Leaves out the other pools and their volumes, if one is named.
pub(super) fn only_pool(mut status: Status, name: Option<&str>) -> Result<Status> {
    let Some(name) = name else { return Ok(status) };
    status.pools.retain(|pool| pool.name == name);
    status.volumes.retain(|volume| volume.pool == name);
    status.failover.retain(|it| it.pool == name);
    if status.pools.is_empty() && status.failover.is_empty() {
        return Err(Refusal::new(
            ErrorCode::NotFound,
            format!("there is no pool {name:?}; see `tierline pool list`"),
        )
        .into());
    }
    Ok(status)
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
