//! `tierline snapshot`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use serde_json::json;

use crate::caution::{Caution, Commands, WithDryRun};
use crate::client::{Client, pool_path, segment};
use crate::labels::{Filter, LabelFlags, Repeat};
use crate::volumes::in_one_pool;
use crate::{Printer, jobs, schedules, space_tables, streams, tables};
use tierline_api_types::{
    ChangeAnnotation, CreateSnapshots, DEFAULT_HOLD_TAG, DeleteSnapshots, HoldSnapshots, Rename, RollBack,
    SnapshotStatus, split_volume_name,
};

#[derive(Subcommand)]
pub enum Action {
    /// Take a snapshot, or snapshots of several volumes at one moment
    Create {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT", required = true)]
        names: Vec<String>,
        #[command(flatten)]
        labels: LabelFlags,
        #[command(flatten)]
        repeat: Repeat,
    },
    /// List snapshots, from the oldest
    List {
        #[arg(value_name = "POOL[/VOLUME]")]
        of: Option<String>,
        #[command(flatten)]
        filter: Filter,
    },
    /// Change a snapshot's labels or its comment
    #[command(mut_group("labels", |group| group.required(true)))]
    Set {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        name: String,
        #[command(flatten)]
        labels: LabelFlags,
    },
    /// Rename a snapshot. If a schedule took it, that no longer deletes it
    Rename {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        old: String,
        #[arg(value_name = "POOL/VOLUME@NAME")]
        new: String,
    },
    /// Make a volume as its snapshot is. It keeps all its snapshots
    Rollback {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        name: String,
        /// Even if hosts are connected
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        caution: Caution,
    },
    /// Take snapshots at an interval, and keep the last few. Running it again changes the schedule
    Schedule(schedules::Set),
    /// Take volumes out of their schedules. The snapshots stay
    Unschedule(schedules::Remove),
    /// List the schedules
    Schedules {
        #[arg(value_name = "POOL[/VOLUME]")]
        of: Option<String>,
    },
    /// Keep snapshots from being deleted, also by their schedule
    Hold(Holds),
    /// End a hold
    Unhold(Holds),
    /// List the ranges of bytes that differ between two snapshots of a volume
    Diff(streams::Diff),
    /// Write a snapshot, or what it differs by from another, as a stream
    Send(streams::Send),
    /// Make a snapshot of a stream, and have the volume read as it does
    Receive(streams::Receive),
    /// Delete snapshots, all or none. Their clones stay
    Delete {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT", required = true)]
        names: Vec<String>,
        /// Show progress until their space is free
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        caution: Caution,
        #[command(flatten)]
        repeat: Repeat,
    },
}

#[derive(clap::Args)]
pub struct Holds {
    #[arg(value_name = "POOL/VOLUME@SNAPSHOT", required = true)]
    names: Vec<String>,
    /// Tells the holds of one snapshot apart
    #[arg(long, default_value = DEFAULT_HOLD_TAG)]
    tag: String,
}

impl Holds {
    fn send(&self, client: &Client, route: &str) -> Result<String> {
        let (pool, names) = in_one_pool(&self.names, "snapshots that are held together")?;
        client.post::<()>(&pool_path(pool, route), &HoldSnapshots { names, tag: Some(self.tag.clone()) })?;
        Ok(self.names.join(", "))
    }
}

fn snapshot_path(name: &str) -> Result<String> {
    let (pool, snapshot) = split_volume_name(name).map_err(anyhow::Error::msg)?;
    Ok(pool_path(pool, &format!("snapshots/{}", segment(snapshot))))
}

fn is_of(of: Option<&str>, pool: &str, volume: &str) -> bool {
    of.is_none_or(|of| of == pool || of.split_once('/') == Some((pool, volume)))
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list", "schedules", "diff", "send"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { names, labels, repeat } => {
                let (pool, own_names) = in_one_pool(&names, "snapshots that are taken together")?;
                let request = CreateSnapshots {
                    names: own_names,
                    annotation: labels.into(),
                    idempotent: repeat.idempotent,
                };
                let taken: Vec<SnapshotStatus> = client.post(&pool_path(pool, "snapshots"), &request)?;
                printer.print(&taken, |_| format!("Took {}.", names.join(", ")))
            }
            Self::List { of, filter } => {
                let mut status = client.status()?;
                status.snapshots.retain(|it| {
                    is_of(of.as_deref(), &it.pool, &it.volume)
                        && filter.admits(&it.full_name(), &it.annotation)
                });
                printer.print(&status.snapshots, |it| {
                    let table = if it.is_empty() && filter.is_set() {
                        "No snapshot matches.\n".into()
                    } else {
                        space_tables::snapshots(it)
                    };
                    tables::of_open_pools(&status, it.is_empty(), table)
                })
            }
            Self::Set { name, labels } => {
                let snapshot = client.patch(&snapshot_path(&name)?, &ChangeAnnotation::from(labels))?;
                printer.print(&snapshot, |it| space_tables::snapshots(std::slice::from_ref(it)))
            }
            Self::Rename { old, new } => {
                let volume = old.split('@').next().unwrap_or_default();
                let (of, name) = new.split_once('@').unwrap_or(("", &new));
                ensure!(
                    ["", volume].contains(&of),
                    "a snapshot stays with its volume; write {volume}@{name}"
                );
                let path = format!("{}/rename", snapshot_path(&old)?);
                let renamed: SnapshotStatus = client.post(&path, &Rename { name: name.into() })?;
                printer.print(&renamed, |_| format!("Renamed the snapshot {old} to {volume}@{name}."))
            }
            Self::Rollback { name, force, caution } => {
                let (pool, snapshot) = split_volume_name(&name).map_err(anyhow::Error::msg)?;
                let request = RollBack { snapshot: snapshot.into(), force, dry_run: false };
                caution.destroying(client).post::<()>(&pool_path(pool, "rollbacks"), &request)?;
                printer.print(&json!({ "rolled_back": name }), |_| format!("Rolled back to {name}."))
            }
            Self::Schedule(command) => command.run(client, printer),
            Self::Unschedule(command) => command.run(client, printer),
            Self::Schedules { of } => {
                let mut status = client.status()?;
                status
                    .schedules
                    .retain(|it| it.volumes.iter().any(|volume| is_of(of.as_deref(), &it.pool, volume)));
                printer.print(&status.schedules, |it| {
                    tables::of_open_pools(&status, it.is_empty(), schedules::table(it))
                })
            }
            Self::Hold(holds) => {
                let names = holds.send(client, "holds")?;
                printer.print(&json!({ "held": holds.names }), |_| format!("Held {names}."))
            }
            Self::Unhold(holds) => {
                let names = holds.send(client, "hold-removals")?;
                printer.print(&json!({ "released": holds.names }), |_| format!("Ended the hold on {names}."))
            }
            Self::Diff(command) => command.run(client, printer),
            Self::Send(command) => command.run(client, printer),
            Self::Receive(command) => command.run(client, printer),
            Self::Delete { names, wait, caution, repeat } => {
                let ((pool, own), asking) =
                    (in_one_pool(&names, "snapshots that are deleted together")?, caution.destroying(client));
                // A daemon of an older version has only the route for one.
                let (deleted, plural) = if let [name] = &names[..] {
                    asking.delete::<()>(&(snapshot_path(name)? + &repeat.query('?')))?;
                    (json!(names[0]), "")
                } else {
                    asking.post::<()>(
                        &pool_path(pool, "snapshot-deletions"),
                        &DeleteSnapshots { names: own, idempotent: repeat.idempotent },
                    )?;
                    (json!(names), "s")
                };
                jobs::await_freeing(client, pool, wait)?;
                printer.print(&json!({ "deleted": deleted }), |_| {
                    format!("Deleted the snapshot{plural} {}.", names.join(", "))
                })
            }
        }
    }
}
