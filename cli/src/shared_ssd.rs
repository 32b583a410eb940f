//! `tierline shared-ssd`.

use anyhow::{Result, ensure};
use clap::{Subcommand, value_parser};
use tierline_config::DeviceSpec;
use tierline_format::RaidLevel;

use crate::caution::{Commands, EraseFlags, WithDryRun};
use crate::client::{Client, segment};
use crate::pools::absolute;
use crate::settings::by_name;
use crate::{Printer, cache, raid_tables};
use tierline_api_types::{AddSharedSsdsAtLevel, AssignUnits, NameDevices, ReleaseUnitsAtLevel, SharedSet};

#[derive(clap::Args)]
pub struct Ssds {
    name: String,
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<DeviceSpec>,
    #[command(flatten)]
    erase: EraseFlags,
}

#[derive(Subcommand)]
pub enum Action {
    /// Cut SSDs into four equal allocation units, each of which spans them all
    Create(Ssds),
    /// Add SSDs to a set, which grows all its units
    Add {
        #[command(flatten)]
        ssds: Ssds,
        /// As spares, for all units
        #[arg(long)]
        spare: bool,
        /// The level of the caches that grow: mirror, raid4, raid5, raid6 or none [default: the one that each has]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>, conflicts_with = "spare")]
        raid: Option<RaidLevel>,
        /// Show progress until the pools' caches have grown
        #[arg(long)]
        wait: bool,
    },
    /// Give a pool's cache free units
    Assign {
        name: String,
        pool: String,
        /// More than one need the level mirror or none
        #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u8).range(1..=4))]
        units: u8,
        /// mirror, raid4, raid5, raid6 or none [default: the cache's, or a safe one for a first cache]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        #[command(flatten)]
        erase: EraseFlags,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Write a pool's cache to its HDDs, and free its units
    Release {
        name: String,
        pool: String,
        /// Only this one
        #[arg(long, value_name = "NUMBER", value_parser = value_parser!(u8).range(1..=4))]
        unit: Option<u8>,
        /// The level of what is left of the cache: mirror, raid4, raid5, raid6 or none [default: the old one]
        #[arg(long, value_name = "LEVEL", value_parser = by_name::<RaidLevel>)]
        raid: Option<RaidLevel>,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Take SSDs that no pool uses out of a set
    Remove {
        name: String,
        /// [default: all]
        #[arg(value_name = "DEV")]
        devices: Vec<DeviceSpec>,
    },
    /// List the sets and their units
    List,
}

fn path(set: &str, what: &str) -> String {
    format!("shared-ssds/{}/{what}", segment(set))
}

fn list(client: &Client) -> Result<Vec<SharedSet>> {
    client.get("shared-ssds")
}

impl Ssds {
    fn add(self, client: &Client, spare: bool, raid: Option<RaidLevel>, is_new: bool) -> Result<()> {
        let Self { name, devices, erase } = self;
        let exists = list(client)?.iter().any(|set| set.name == name);
        ensure!(
            !(exists && is_new),
            "the shared SSDs {name} exist already; `tierline shared-ssd add` adds to them"
        );
        ensure!(
            exists || is_new,
            "there are no shared SSDs named {name:?}; `tierline shared-ssd create` makes them"
        );
        let ((client, erase), devices) = (erase.apply(client), absolute(&devices)?);
        client.post(&path(&name, "devices"), &AddSharedSsdsAtLevel { devices, spare, raid, erase })
    }
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let awaited = match &self {
            Self::Add { ssds, spare: false, wait: true, .. } => {
                let sets = list(client)?.into_iter().filter(|set| set.name == ssds.name);
                sets.flat_map(|set| set.units).filter_map(|unit| unit.pool).collect()
            }
            Self::Assign { pool, wait: true, .. } | Self::Release { pool, wait: true, .. } => {
                vec![pool.clone()]
            }
            _ => Vec::new(),
        };
        let () = match self {
            Self::Create(ssds) => ssds.add(client, false, None, true)?,
            Self::Add { ssds, spare, raid, .. } => ssds.add(client, spare, raid, false)?,
            Self::Assign { name, pool, units, raid, erase, .. } => {
                let (client, erase) = erase.apply(client);
                client.post(&path(&name, "assignments"), &AssignUnits { pool, count: units, raid, erase })?
            }
            Self::Release { name, pool, unit, raid, .. } => {
                client.post(&path(&name, "releases"), &ReleaseUnitsAtLevel { pool, unit, raid })?
            }
            Self::Remove { name, devices } => {
                client.post(&path(&name, "removals"), &NameDevices { devices: absolute(&devices)? })?
            }
            Self::List => {}
        };
        for pool in awaited {
            cache::await_change(client, &pool)?;
        }
        printer.print(&list(client)?, |sets| raid_tables::shared_ssds(sets))
    }
}
