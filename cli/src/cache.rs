//! `tierline cache`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use tierline_config::DeviceSpec;
use tierline_format::RaidLevel;
use tierline_pool::jobs::report::JobType;
use uuid::Uuid;

use crate::caution::{Commands, EraseFlags, WithDryRun};
use crate::client::{Client, pool_path};
use crate::pools::absolute;
use crate::settings::by_name;
use crate::{Printer, jobs, raid_tables};
use tierline_api_types::{ChangeCacheDevices, DeviceState, PoolStatus};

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

/// Each SSD of the cache, and whether it works.
fn ssds_of(pool: &PoolStatus) -> Vec<(Uuid, bool)> {
    let devices = pool.groups.iter().filter(|group| group.tier.is_none()).flat_map(|group| &group.devices);
    devices.filter(|it| it.replaces.is_none()).map(|it| (it.uuid, it.state != DeviceState::Failed)).collect()
}

/// Whether a change that has ended was made. One that is cancelled leaves the old cache, or none.
fn is_made(change: &ChangeCacheDevices, before: &[(Uuid, bool)], after: &[(Uuid, bool)]) -> bool {
    let joined = after.iter().filter(|(uuid, _)| before.iter().all(|(old, _)| old != uuid)).count();
    let working = before.iter().filter(|(_, works)| *works).count();
    match change.add.len() {
        0 if after.is_empty() => change.remove_all || change.remove.len() >= working,
        0 => after.len() < before.len(),
        added => joined >= added,
    }
}

impl Commands for Action {
    const INQUIRIES: &[&str] = &[];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let none = ChangeCacheDevices::default();
        let path = |pool: &str| pool_path(pool, "cache-change");
        let begin = |client: &Client, pool: &str, change: ChangeCacheDevices, wait: bool| {
            // If there is no such pool, the daemon says so.
            let before = wait.then(|| jobs::find(client, pool).ok()).flatten();
            client.post::<()>(&path(pool), &change).map(|()| before.map(|before| (change, ssds_of(&before))))
        };
        let (awaited, name) = match self {
            Self::Add { pool, devices, raid, erase, wait } => {
                let ((client, erase), add) = (erase.apply(client), absolute(&devices)?);
                (begin(&client, &pool, ChangeCacheDevices { add, raid, erase, ..none }, wait)?, pool)
            }
            Self::Remove { pool, devices, raid, wait } => {
                let (remove, remove_all) = (absolute(&devices)?, devices.is_empty());
                (begin(client, &pool, ChangeCacheDevices { remove, remove_all, raid, ..none }, wait)?, pool)
            }
            Self::Cancel { pool } => client.delete(&path(&pool)).map(|()| (None, pool))?,
        };
        let pool = jobs::follow(client, &name, &[JobType::CacheChange], awaited.is_some())?;
        ensure!(
            awaited.is_none_or(|(change, before)| is_made(&change, &before, &ssds_of(&pool))),
            "the change of the cache of {name} was cancelled, so take no SSD away; `tierline events` says why"
        );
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cancelled_change_is_told_from_one_that_was_made() {
        let ssds = |numbers: &[u128]| Vec::from_iter(numbers.iter().map(|n| (Uuid::from_u128(*n), true)));
        let (pair, none) = (vec![String::new(); 2], ChangeCacheDevices::default);
        let outcomes = |change: ChangeCacheDevices| {
            [&[][..], &[1, 2], &[1, 2, 3, 4], &[1, 2, 3, 9], &[1, 2, 3, 4, 5, 6]]
                .map(|after| is_made(&change, &ssds(&[1, 2, 3, 4]), &ssds(after)))
        };
        assert_eq!(
            outcomes(ChangeCacheDevices { add: pair.clone(), ..none() }),
            [false, false, false, false, true]
        );
        assert_eq!(
            outcomes(ChangeCacheDevices { remove: pair, ..none() }),
            [false, true, false, false, false]
        );
        assert!(outcomes(ChangeCacheDevices { remove_all: true, ..none() })[0]);
    }
}
