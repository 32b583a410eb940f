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
use crate::labels::{Filter, LabelFlags, Repeat};
use crate::pools::only_pool;
use crate::remote_caches::{Prepopulate, RemoteFlags};
use crate::settings::{VolumeFlags, by_name, snapshot_limit, switch};
use crate::{Printer, details, jobs, tables};
use tierline_api_types::{
    ChangeVolume, CloneVolume, CreateVolume, MoveVolumes, Rename, VolumeStatus, split_volume_name,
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
        #[command(flatten)]
        labels: LabelFlags,
        #[command(flatten)]
        repeat: Repeat,
    },
    /// Fetch a remote cache's data before hosts read it
    Prepopulate(Prepopulate),
    /// Make a writable volume of a snapshot or a volume, which shares its space and its cached blocks
    Clone {
        /// Or POOL/VOLUME, which is cloned as it is now
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        snapshot: String,
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
        #[command(flatten)]
        labels: LabelFlags,
        #[command(flatten)]
        repeat: Repeat,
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
    /// Change how a volume is cached, tiered, compressed, limited and labelled while it serves
    #[command(mut_group("settings", |group| group.required(true).args(LabelFlags::IDS)))]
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
        #[command(flatten)]
        labels: LabelFlags,
    },
    /// Rename a volume. Its hosts stay connected, and its export keeps its names
    Rename {
        #[arg(value_name = "POOL/VOLUME")]
        old: String,
        #[arg(value_name = "POOL/NAME")]
        new: String,
    },
    /// Grow a volume, and tell its hosts
    Resize {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
        #[arg(long)]
        size: Size,
    },
    /// List volumes
    List {
        #[arg(value_name = "POOL")]
        pool: Option<String>,
        #[command(flatten)]
        filter: Filter,
    },
    /// Show a volume, with its clones, its export and its snapshots
    Show {
        #[arg(value_name = "POOL/VOLUME")]
        name: String,
    },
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
        #[command(flatten)]
        repeat: Repeat,
    },
}

pub(super) type VolumeCommand = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list", "show"];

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
                labels,
                repeat,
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
                    annotation: labels.into(),
                    idempotent: repeat.idempotent,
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
            Self::Clone { snapshot, name, settings, labels, repeat } => {
                let names = [snapshot, name];
                let (pool, parts) = in_one_pool(&names, "a clone and its snapshot")?;
                let request = CloneVolume {
                    snapshot: parts[0].clone(),
                    name: parts[1].clone(),
                    settings: settings.into(),
                    annotation: labels.into(),
                    idempotent: repeat.idempotent,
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
            Self::Set { name, settings, snapshot_limit, compression, dedup, remote, labels } => {
                let volume = client.patch(
                    &volume_path(&name)?,
                    &ChangeVolume {
                        size_bytes: None,
                        snapshot_limit_bytes: snapshot_limit,
                        compression,
                        dedup,
                        remote_cache: remote.into(),
                        settings: settings.into(),
                        annotation: labels.into(),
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
            Self::Rename { old, new } => {
                let (pool, _) = split_volume_name(&old).map_err(anyhow::Error::msg)?;
                let name = new.strip_prefix(&format!("{pool}/")).unwrap_or(&new).to_string();
                ensure!(
                    !name.contains('/'),
                    "a volume is renamed within its pool; `tierline volume move` moves it"
                );
                let path = format!("{}/rename", volume_path(&old)?);
                printer.print(&client.post(&path, &Rename { name })?, |it: &VolumeStatus| {
                    format!("Renamed the volume {old} to {pool}/{}.", it.name)
                })
            }
            Self::List { pool, filter } => {
                let mut status = only_pool(client.status()?, pool.as_deref())?;
                status.volumes.retain(|it| filter.admits(&it.name, &it.annotation));
                printer.print(&status.volumes, |it| {
                    let table = if it.is_empty() && filter.is_set() {
                        "No volume matches.\n".into()
                    } else {
                        tables::volumes(it)
                    };
                    tables::of_open_pools(&status, it.is_empty(), table)
                })
            }
            Self::Show { name } => {
                let (volume, status) = (client.get(&volume_path(&name)?)?, client.status()?);
                printer.print(&volume, |volume| details::volume(volume, status))
            }
            Self::Delete { name, snapshots, wait, caution, repeat } => {
                let path = format!("{}?snapshots={snapshots}{}", volume_path(&name)?, repeat.query('&'));
                caution.destroying(client).delete::<()>(&path)?;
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
