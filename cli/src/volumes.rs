//! `tierline volume`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use tierline_config::Size;
use tierline_format::SyncMode;
use tierline_format::compression::Compression;
use tierline_pool::jobs::report::JobType;

use crate::caution::{Caution, Commands, WithDryRun};
use crate::client::{Client, pool_path, segment};
use crate::remote_caches::{Prepopulate, RemoteFlags};
use crate::settings::{VolumeFlags, by_name, snapshot_limit, switch};
use crate::{Printer, jobs, tables};
use tierline_api_types::{
    ChangeVolume, CloneVolume, CreateVolume, MoveVolumes, VolumeStatus, split_volume_name,
};

#[derive(Subcommand)]
pub enum Action {
    /// Create a thin volume, or a cache of another node's
    Create {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[arg(long, required_unless_present = "origin")]
        size: Option<Size>,
        /// 512 or 4KiB [default: 512]
        #[arg(long, value_name = "SIZE")]
        sector_size: Option<Size>,
        #[command(flatten)]
        settings: VolumeFlags,
        /// The most space that its snapshots may hold, or none [default: none]
        #[arg(long, value_name = "SIZE", value_parser = snapshot_limit)]
        snapshot_limit: Option<u64>,
        /// off, lz4 (quick) or zstd (smaller) [default: off]
        #[arg(long, value_name = "CODEC", value_parser = by_name::<Compression>)]
        compression: Option<Compression>,
        /// Keep one copy of the blocks that it has in common with itself, or with other such volumes [default: off]
        #[arg(long, value_name = "on|off", value_parser = switch, num_args = 0..=1, default_missing_value = "on")]
        dedup: Option<bool>,
        /// When writes are durable: always (once acknowledged) or on-flush
        #[arg(long, value_name = "WHEN", value_parser = by_name::<SyncMode>, default_value = "always")]
        sync: SyncMode,
        /// Make it a remote cache of a peer's volume or snapshot
        #[arg(long, value_name = "PEER:POOL/VOLUME", conflicts_with_all = ["size", "sector_size"])]
        origin: Option<String>,
        #[command(flatten)]
        remote: RemoteFlags,
    },
    /// Fetch a remote cache's data before hosts read it
    Prepopulate(Prepopulate),
    /// Make a writable volume of a snapshot, which shares its space and its cached blocks
    Clone {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        snapshot: String,
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
    },
    /// Move volumes and their exports to another pool, while hosts use them
    Move {
        /// All the volumes of an export move together
        #[arg(value_name = "POOL/VOLUME", required = true)]
        names: Vec<String>,
        #[arg(long, value_name = "POOL", required_unless_present = "cancel")]
        to: Option<String>,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
        /// Leave them where they are, with any that are moving with them
        #[arg(long, conflicts_with_all = ["to", "wait"])]
        cancel: bool,
    },
    /// Change how a volume is cached, tiered, compressed and limited while it serves
    #[command(mut_group("settings", |group| group.required(true)))]
    Set {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
        /// The most space that its snapshots may hold, or none. At the limit, writes over what they share fail
        #[arg(long, group = "settings", value_name = "SIZE", value_parser = snapshot_limit)]
        snapshot_limit: Option<u64>,
        /// off, lz4 (quick) or zstd (smaller), for what is written from now on. `pool tidy` compresses the rest
        #[arg(long, group = "settings", value_name = "CODEC", value_parser = by_name::<Compression>)]
        compression: Option<Compression>,
        /// Keep one copy of the blocks that it has in common with itself, or with other such volumes
        #[arg(long, group = "settings", value_name = "on|off", value_parser = switch, num_args = 0..=1, default_missing_value = "on")]
        dedup: Option<bool>,
        #[command(flatten)]
        remote: RemoteFlags,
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
        /// Its snapshots too. Their clones stay
        #[arg(long)]
        snapshots: bool,
        /// Show progress until its space is free
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        caution: Caution,
    },
}

pub(super) type VolumeCommand = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create {
                name,
                size,
                sector_size,
                settings,
                snapshot_limit,
                compression,
                dedup,
                sync,
                origin,
                remote,
            } => {
                let (pool, volume) = split_volume_name(&name).map_err(anyhow::Error::msg)?;
                let sector_bytes = sector_size.map(|size| size.0.try_into().unwrap_or(0));
                let request = CreateVolume {
                    name: volume.into(),
                    size_bytes: size.map_or(0, |size| size.0),
                    sector_bytes,
                    settings: settings.into(),
                    sync,
                    snapshot_limit_bytes: snapshot_limit,
                    compression,
                    dedup,
                    origin,
                    remote_cache: remote.into(),
                };
                let created: VolumeStatus = client.post(&pool_path(pool, "volumes"), &request)?;
                printer.print(&created, |volume| {
                    let of = volume
                        .origin
                        .as_ref()
                        .map(|origin| format!(", as a cache of {origin}"))
                        .unwrap_or_default();
                    format!("Created the volume {name}, of {}{of}.", ByteSize(volume.size_bytes))
                })
            }
            Self::Prepopulate(options) => options.run(client, printer),
            Self::Clone { snapshot, name, settings } => {
                let names = [snapshot, name];
                let (pool, parts) = in_one_pool(&names, "a clone and its snapshot")?;
                let request = CloneVolume {
                    snapshot: parts[0].clone(),
                    name: parts[1].clone(),
                    settings: settings.into(),
                };
                let clone: VolumeStatus = client.post(&pool_path(pool, "clones"), &request)?;
                printer.print(&clone, |_| format!("Cloned {} as the volume {}.", names[0], names[1]))
            }
            Self::Move { names, to: Some(to), wait, .. } => move_volumes(client, printer, &names, to, wait),
            Self::Move { names, .. } => {
                let (pool, _) = in_one_pool(&names, "volumes that move together")?;
                client.delete::<()>(&pool_path(pool, "move"))?;
                printer.print(&json!({ "cancelled": names }), |_| {
                    format!("The volumes stay in the pool {pool}.")
                })
            }
            Self::Set { name, settings, snapshot_limit, compression, dedup, remote } => {
                let volume = client.patch(
                    &volume_path(&name)?,
                    &ChangeVolume {
                        size_bytes: None,
                        snapshot_limit_bytes: snapshot_limit,
                        compression,
                        dedup,
                        remote_cache: remote.into(),
                        settings: settings.into(),
                    },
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
            Self::List => {
                let status = client.status()?;
                printer.print(&status.volumes, |it| {
                    tables::of_open_pools(&status, it.is_empty(), tables::volumes(it))
                })
            }
            Self::Delete { name, snapshots, wait, caution } => {
                let path = volume_path(&name)?;
                caution.destroying(client).delete::<()>(&format!("{path}?snapshots={snapshots}"))?;
                jobs::await_freeing(client, name.split('/').next().unwrap_or_default(), wait)?;
                printer.print(&json!({ "deleted": name }), |_| format!("Deleted the volume {name}."))
            }
        }
    }
}

pub(super) fn volume_path(name: &str) -> Result<String> {
    let (pool, volume) = split_volume_name(name).map_err(anyhow::Error::msg)?;
    Ok(format!("pools/{}/volumes/{}", segment(pool), segment(volume)))
}

fn move_volumes(client: &Client, printer: Printer, names: &[String], to: String, waits: bool) -> Result<()> {
    let (pool, volumes) = in_one_pool(names, "volumes that move together")?;
    client.post::<()>(&pool_path(pool, "move"), &MoveVolumes { volumes: volumes.clone(), to: to.clone() })?;
    jobs::follow(client, pool, &[JobType::VolumeMove], waits)?;
    let mut copies = client.status()?.volumes;
    copies.retain(|copy| copy.pool == to && volumes.contains(&copy.name));
    let is_done = !copies.is_empty() && copies.iter().all(|copy| copy.moving_from.is_none());
    ensure!(is_done || !waits, "the move was cancelled");
    printer.print(&copies, |_| match names.join(", ") {
        names if is_done => format!("Moved {names} to the pool {to}."),
        names => format!("Moving {names} to the pool {to}; `tierline status` shows how far it is."),
    })
}

/// Splits names, of which there is at least one, into their pool and the rest of each.
pub(super) fn in_one_pool<'a>(names: &'a [String], what: &str) -> Result<(&'a str, Vec<String>)> {
    let parts = names.iter().map(|name| split_volume_name(name)).collect::<Result<Vec<_>, _>>();
    let parts = parts.map_err(anyhow::Error::msg)?;
    ensure!(parts.iter().all(|(pool, _)| *pool == parts[0].0), "{what} must be in one pool");
    Ok((parts[0].0, parts.into_iter().map(|(_, name)| name.into()).collect()))
}
