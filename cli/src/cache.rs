//! `tierline cache`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use tierline_config::DeviceSpec;
use tierline_format::RaidLevel;
use tierline_pool::jobs::report::JobType;

use crate::caution::{Commands, EraseFlags, WithDryRun};
use crate::client::{Client, pool_path};
use crate::pools::absolute;
use crate::settings::by_name;
use crate::{Printer, jobs, raid_tables};
use tierline_api_types::{ChangeCacheDevices, PoolStatus};

#[derive(Subcommand)]
pub enum Action {
    /// Give a pool a cache, or a larger one. A mirror grows by pairs, and keeps what it has cached
    Add {
        pool: String,
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// The new cache's level: mirror, raid4, raid5, raid6 or none [default: the old one, or a safe one for a first cache]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        #[command(flatten)]
        erase: EraseFlags,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Write what some SSDs hold to the HDDs, and take them out of the pool
    Remove {
        pool: String,
        /// [default: all]
        #[arg(value_name = "DEV")]
        devices: Vec<DeviceSpec>,
        /// The new cache's level: mirror, raid4, raid5, raid6 or none [default: the old one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Stop adding or removing, and keep the cache that the pool has now
    Cancel { pool: String },
}

pub(super) type Command = WithDryRun<Action>;

/// Waits for the change of a pool's cache, and fails if that is given up.
pub(crate) fn await_change(client: &Client, name: &str) -> Result<PoolStatus> {
    let pool = jobs::follow(client, name, &[JobType::CacheChange], true)?;
    ensure!(
        !pool.cache_change_cancelled,
        "the change of the cache of {name} was cancelled, so take no SSD away; `tierline events` says why"
    );
    Ok(pool)
}

impl Commands for Action {
    const INQUIRIES: &[&str] = &[];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let none = ChangeCacheDevices::default();
        let path = |pool: &str| pool_path(pool, "cache-change");
        let (waits, name) = match self {
            Self::Add { pool, devices, raid, erase, wait } => {
                let ((client, erase), add) = (erase.apply(client), absolute(&devices)?);
                client.post::<()>(&path(&pool), &ChangeCacheDevices { add, raid, erase, ..none })?;
                (wait, pool)
            }
            Self::Remove { pool, devices, raid, wait } => {
                let (remove, remove_all) = (absolute(&devices)?, devices.is_empty());
                client.post::<()>(&path(&pool), &ChangeCacheDevices { remove, remove_all, raid, ..none })?;
                (wait, pool)
            }
            Self::Cancel { pool } => client.delete(&path(&pool)).map(|()| (false, pool))?,
        };
        let pool = if waits { await_change(client, &name)? } else { jobs::find(client, &name)? };
        printer.print(&pool, |pool| {
            match (jobs::of(pool).iter().all(|job| job.kind != JobType::CacheChange), pool.cache.is_empty()) {
                (false, _) => {
                    format!("The cache of {name} is being changed; `tierline status` shows how far it is.")
                }
                (true, true) => format!("The pool {name} has no cache."),
                (true, false) => format!(
                    "The pool {name} has {} of cache.\n{}",
                    ByteSize(pool.stats.ssd_size_bytes),
                    raid_tables::layout(pool)
                ),
            }
        })
    }
}
