//! `--dry-run`, and asking before data is destroyed.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use serde_json::json;

use super::client::Client;
use super::{Printer, terminal};
use crate::api::types::{Erase, Status, SurveyDevices, SurveyedDevice};

/// Ends a command whose dry run has been printed. It is no failure.
#[derive(Debug, thiserror::Error)]
#[error("nothing was changed")]
pub struct Rehearsed;

#[derive(clap::Args)]
pub struct Caution {
    /// Say what would be destroyed, and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

impl Caution {
    /// Calls `act`, which takes whether it is a dry run, so that nobody is asked about what would be refused.
    pub fn approve(
        &self,
        printer: Printer,
        act: impl Fn(bool) -> Result<()>,
        effects: impl FnOnce() -> Result<Vec<String>>,
    ) -> Result<()> {
        if self.dry_run || !self.yes {
            act(true)?;
            self.present(printer, &effects()?)?;
        }
        act(false)
    }

    /// In a script, `--force` is the confirmation.
    fn presents(&self, erase: Erase) -> bool {
        self.dry_run || erase.force && !self.yes && std::io::stdin().is_terminal()
    }

    pub fn approve_erasing(
        &self,
        client: &Client,
        printer: Printer,
        devices: &[String],
        erase: Erase,
    ) -> Result<()> {
        if !self.presents(erase) {
            return Ok(());
        }
        let found: Vec<SurveyedDevice> =
            client.post("device-surveys", &SurveyDevices { devices: devices.into(), erase })?;
        let effect = |SurveyedDevice { name, size_bytes, holds }: &SurveyedDevice| {
            format!(
                "erase {name}, of {}, which holds {}",
                ByteSize(*size_bytes),
                holds.as_deref().unwrap_or("nothing known")
            )
        };
        self.present(printer, &Vec::from_iter(found.iter().map(effect)))
    }

    fn present(&self, printer: Printer, effects: &[String]) -> Result<()> {
        let list: String =
            effects.iter().map(|effect| format!("  {}\n", terminal::printable(effect))).collect();
        if self.dry_run {
            printer.print(&json!({ "would": effects }), |_| {
                format!("This would:\n{list}Nothing was changed.")
            })?;
            return Err(Rehearsed.into());
        }
        let first = effects.first().map_or("go on", String::as_str);
        ensure!(
            std::io::stdin().is_terminal(),
            "this would {first}. Pass --yes to confirm, or --dry-run to see it all"
        );
        eprint!("This will:\n{list}Go on? [y/N] ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase()), "nothing was changed");
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct EraseFlags {
    /// Erase a filesystem, a partition table or another pool
    #[arg(long)]
    pub force: bool,
    /// Erase even another pool's cache that holds the only copy of some writes
    #[arg(long, requires = "force")]
    discard_dirty_data: bool,
    #[command(flatten)]
    caution: Caution,
}

impl EraseFlags {
    fn erase(&self) -> Erase {
        Erase { force: self.force, discard_dirty_data: self.discard_dirty_data }
    }

    pub fn approve(&self, client: &Client, printer: Printer, devices: &[String]) -> Result<Erase> {
        self.caution.approve_erasing(client, printer, devices, self.erase()).map(|()| self.erase())
    }

    /// For devices that the daemon picks.
    pub fn approve_effects(&self, printer: Printer, effects: Vec<String>) -> Result<Erase> {
        if self.caution.presents(self.erase()) {
            self.caution.present(printer, &effects)?;
        }
        Ok(self.erase())
    }
}

/// The volumes and snapshots whose full names are `doomed`.
pub fn losses(status: &Status, is_doomed: impl Fn(&str) -> bool) -> Vec<String> {
    let volumes =
        status.volumes.iter().map(|it| ("volume", format!("{}/{}", it.pool, it.name), it.stats.used_bytes));
    let snapshots = status
        .snapshots
        .iter()
        .map(|it| ("snapshot", format!("{}/{}@{}", it.pool, it.volume, it.name), it.used_bytes));
    let doomed = volumes.chain(snapshots).filter(|(_, name, _)| is_doomed(name));
    doomed
        .map(|(kind, name, bytes)| format!("delete the {kind} {name}, which holds {}", ByteSize(bytes)))
        .collect()
}
