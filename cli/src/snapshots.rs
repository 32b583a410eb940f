//! `tierline snapshot`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use crate::caution::{Caution, Commands, WithDryRun};
use crate::client::{Client, pool_path, segment};
use crate::volumes::in_one_pool;
use crate::{Printer, jobs, space_tables, tables};
use tierline_api_types::{CreateSnapshots, RollBack, SnapshotStatus, split_volume_name};

#[derive(Subcommand)]
pub enum Action {
    /// Take a snapshot, or snapshots of several volumes at one moment
    Create {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT", required = true)]
        names: Vec<String>,
    },
    /// List snapshots, from the oldest
    List {
        #[arg(value_name = "POOL[/VOLUME]")]
        of: Option<String>,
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
    /// Delete a snapshot. Its clones stay
    Delete {
        #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
        name: String,
        /// Show progress until its space is free
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        caution: Caution,
    },
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { names } => {
                let (pool, own_names) = in_one_pool(&names, "snapshots that are taken together")?;
                let taken: Vec<SnapshotStatus> =
                    client.post(&pool_path(pool, "snapshots"), &CreateSnapshots { names: own_names })?;
                printer.print(&taken, |_| format!("Took {}.", names.join(", ")))
            }
            Self::List { of } => {
                let mut status = client.status()?;
                status.snapshots.retain(|it| {
                    of.as_ref().is_none_or(|of| *of == it.pool || *of == format!("{}/{}", it.pool, it.volume))
                });
                printer.print(&status.snapshots, |it| {
                    tables::of_open_pools(&status, it.is_empty(), space_tables::snapshots(it))
                })
            }
            Self::Rollback { name, force, caution } => {
                let (pool, snapshot) = split_volume_name(&name).map_err(anyhow::Error::msg)?;
                let request = RollBack { snapshot: snapshot.into(), force, dry_run: false };
                caution.destroying(client).post::<()>(&pool_path(pool, "rollbacks"), &request)?;
                printer.print(&json!({ "rolled_back": name }), |_| format!("Rolled back to {name}."))
            }
            Self::Delete { name, wait, caution } => {
                let (pool, snapshot) = split_volume_name(&name).map_err(anyhow::Error::msg)?;
                let path = pool_path(pool, &format!("snapshots/{}", segment(snapshot)));
                caution.destroying(client).delete::<()>(&path)?;
                jobs::await_freeing(client, pool, wait)?;
                printer.print(&json!({ "deleted": name }), |_| format!("Deleted the snapshot {name}."))
            }
        }
    }
}
