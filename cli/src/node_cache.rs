//! `tierline node-cache`.

use anyhow::Result;
use serde_json::json;
use tierline_config::DeviceSpec;

use crate::caution::{Caution, Commands, WithDryRun};
use crate::client::Client;
use crate::pools::absolute;
use crate::settings::ModeFlags;
use crate::{Printer, tables};
use tierline_api_types::{ChangeNodeCache, CreateNodeCache};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Format SSDs as the read cache of every pool that has none of its own
    Add {
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        #[command(flatten)]
        modes: ModeFlags,
        /// Erase a filesystem, a partition table or a pool
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        caution: Caution,
    },
    /// Change what it admits
    #[command(mut_group("settings", |group| group.required(true)))]
    Set(ModeFlags),
    /// Show its state and its modes
    Show,
    /// Stop using it, and free its SSDs. No data is lost
    Remove,
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["show"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let status = match self {
            Self::Add { devices, modes, force, caution } => {
                let devices = absolute(&devices)?;
                let client = caution.erasing(client, force);
                client.post("node-cache", &CreateNodeCache { devices, modes: modes.into(), force })?
            }
            Self::Set(modes) => client.patch("node-cache", &ChangeNodeCache::from(modes))?,
            Self::Show => client.status()?.node_cache,
            Self::Remove => {
                client.delete::<()>("node-cache")?;
                return printer
                    .print(&json!({ "deleted": "node-cache" }), |_| "Removed the node cache.".into());
            }
        };
        let absent = || "No node cache. `tierline node-cache add` makes one.".into();
        printer.print(&status, |status| status.as_ref().map_or_else(absent, tables::node_cache))
    }
}
