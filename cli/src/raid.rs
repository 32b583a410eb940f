//! `tierline device`, `tierline spare`, and `tierline pool grow` and `scrub`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use tierline_api_types::PoolState;
use tierline_config::DeviceSpec;
use tierline_format::BLOCK_BYTES;
use tierline_format::RaidLevel;
use tierline_policies::tiering::Tier;
use tierline_pool::jobs::report::JobType;

use crate::caution::{Commands, EraseFlags, WithDryRun};
use crate::client::{Client, pool_path as path};
use crate::pools::absolute;
use crate::settings::by_name;
use crate::{Printer, jobs, raid_tables, tables};
use tierline_api_types::{AddGroup, AddSpares, NameDevices, PoolStatus, ReplaceDevice, ScheduleScrubs};

#[derive(Subcommand)]
pub enum DeviceAction {
    /// List each pool's RAID groups, devices and spares
    List,
    /// Rebuild a device onto another. One that works stays in use until that is done
    Replace {
        pool: String,
        /// Its name or its UUID
        old: DeviceSpec,
        /// With --force it may be the old one, if that has failed and works again
        new: DeviceSpec,
        #[command(flatten)]
        erase: EraseFlags,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Stop using devices, if the pool can do without them all
    Fail {
        pool: String,
        /// Names or UUIDs
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// Show the progress of the rebuild onto a spare, if there is one
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Subcommand)]
pub enum SpareAction {
    /// Give a pool devices that take the place of any that fail
    Add {
        pool: String,
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// They are SSDs, for the cache
        #[arg(long)]
        cache: bool,
        /// The tier that they are for [default: the pool's lowest]
        #[arg(long, value_name = "TIER", value_parser = by_name::<Tier>, conflicts_with = "cache")]
        tier: Option<Tier>,
        #[command(flatten)]
        erase: EraseFlags,
    },
    /// Take spares out of a pool
    Remove {
        pool: String,
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
    },
}

#[derive(clap::Args)]
pub struct Grow {
    name: String,
    #[arg(long, value_name = "DEV", num_args = 1.., required = true)]
    hdd: Vec<DeviceSpec>,
    /// mirror, raid4, raid5, raid6 or none [default: as the tier's last group, or a safe one that is no weaker]
    #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
    raid: Option<RaidLevel>,
    /// flash, performance or capacity [default: the pool's lowest]
    #[arg(long, value_name = "TIER", value_parser = by_name::<Tier>)]
    tier: Option<Tier>,
    #[command(flatten)]
    erase: EraseFlags,
}

#[derive(clap::Args)]
pub struct Scrub {
    name: String,
    /// Show progress until it is done, and fail if anything is beyond repair
    #[arg(long, group = "how")]
    wait: bool,
    /// Stop the scrub that is running
    #[arg(long, group = "how")]
    cancel: bool,
    /// Do not scrub now, but this often; 0 is never [new pools: 30]
    #[arg(long, value_name = "DAYS", group = "how")]
    every: Option<u32>,
}

/// A UUID parses as a relative path, and must stay as it is.
fn names(devices: &[DeviceSpec]) -> Result<Vec<String>> {
    let name = |device: &DeviceSpec| match device.to_string().parse::<uuid::Uuid>() {
        Ok(uuid) => Ok(uuid.to_string()),
        Err(_) => Ok(absolute(std::slice::from_ref(device))?.remove(0)),
    };
    devices.iter().map(name).collect()
}

fn show(printer: Printer, pool: &PoolStatus) -> Result<()> {
    printer.print(pool, |pool| raid_tables::devices(std::slice::from_ref(pool)))
}

pub(super) type DeviceCommand = WithDryRun<DeviceAction>;

impl Commands for DeviceAction {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (pool, wait) = match self {
            Self::List => {
                let status = client.prompt_status()?;
                return printer.print(&status.pools, |pools| match &pools[..] {
                    [] => tables::of_open_pools(&status, true, raid_tables::devices(pools)),
                    pools => raid_tables::devices(pools),
                });
            }
            Self::Replace { pool, old, new, erase, wait } => {
                let (old, new) = (names(&[old])?.remove(0), absolute(&[new])?);
                let (client, erase) = erase.apply(client);
                client.post::<()>(
                    &path(&pool, "replacements"),
                    &ReplaceDevice { old, new: new.concat(), erase },
                )?;
                (pool, wait)
            }
            Self::Fail { pool, devices, wait } => {
                client.post::<()>(&path(&pool, "failures"), &NameDevices { devices: names(&devices)? })?;
                (pool, wait)
            }
        };
        show(printer, &jobs::follow(client, &pool, &[JobType::Rebuild], wait)?)
    }
}

pub(super) type SpareCommand = WithDryRun<SpareAction>;

impl Commands for SpareAction {
    const INQUIRIES: &[&str] = &[];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let pool = match self {
            Self::Add { pool, devices, cache, tier, erase } => {
                let (client, erase) = erase.apply(client);
                let request = AddSpares { devices: absolute(&devices)?, for_cache: cache, tier, erase };
                client.post::<()>(&path(&pool, "spares"), &request).map(|()| pool)?
            }
            Self::Remove { pool, devices } => client
                .post::<()>(&path(&pool, "spare-removals"), &NameDevices { devices: names(&devices)? })
                .map(|()| pool)?,
        };
        show(printer, &jobs::find(client, &pool)?)
    }
}

impl Grow {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let Self { name, hdd, raid, tier, erase } = self;
        let (erasing, erase) = erase.apply(client);
        erasing.post::<()>(&path(&name, "groups"), &AddGroup { hdd: absolute(&hdd)?, raid, tier, erase })?;
        printer.print(&jobs::find(client, &name)?, |pool| {
            format!(
                "The pool {name} now has {} of space.\n{}",
                ByteSize(pool.stats.size_bytes),
                raid_tables::layout(pool)
            )
        })
    }
}

impl Scrub {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (Self { name, wait, cancel, every }, path) = (&self, path(&self.name, "scrub"));
        let () = match every {
            Some(days) => client.patch(&path, &ScheduleScrubs { interval_days: *days })?,
            None if *cancel => client.delete(&path)?,
            None => client.post(&path, &())?,
        };
        let asked = jobs::find(client, name)?.scrubs.counted_from;
        // A scrub goes on as part of a rebuild that begins meanwhile.
        let pool = jobs::follow(client, name, &[JobType::Scrub, JobType::Rebuild], *wait)?;
        ensure!(!wait || pool.scrubs.last_finished >= asked, "the scrub of {name} was cancelled");
        let [repaired, lost] = [pool.scrubs.repaired, pool.scrubs.unrepairable]
            .map(|blocks| ByteSize(blocks * BLOCK_BYTES as u64));
        printer.print(&pool, |pool| match every {
            Some(0) => format!("The pool {name} is scrubbed only when asked."),
            Some(days) => format!("The pool {name} is scrubbed every {days} days."),
            None if *cancel => format!("Stopped scrubbing the pool {name}."),
            None if !wait => {
                format!("The pool {name} is being scrubbed; `tierline status` shows how far it is.")
            }
            None if repaired.0 + lost.0 == 0 && pool.state != PoolState::Online => {
                format!(
                    "Scrubbed what the pool {name} can read, and found no damage there.\n{}",
                    tables::notes(pool)
                )
            }
            None if repaired.0 + lost.0 == 0 => format!("Scrubbed the pool {name}, and found nothing wrong."),
            None => format!("Scrubbed the pool {name}, and repaired {repaired}.\n{}", tables::notes(pool)),
        })?;
        ensure!(!wait || lost.0 == 0, "{lost} of the pool {name} is beyond repair");
        Ok(())
    }
}
