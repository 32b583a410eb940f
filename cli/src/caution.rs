//! `--dry-run`, and asking before data is destroyed.
//!
//! Every change goes through the [`Client`], which is where both take effect. So a command needs no code for either.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use clap::{Arg, ArgAction, ArgMatches, FromArgMatches, Subcommand};

use crate::client::Client;
use crate::{Printer, terminal};
use tierline_api_types::Erase;
use tierline_api_types::plans::DryRunReport;

const DRY_RUN: &str = "dry_run";

/// Ends a command whose dry run has been printed. It is no failure.
#[derive(Debug, thiserror::Error)]
#[error("nothing was changed")]
pub struct Rehearsed;

/// What a client does with a request for a change.
#[derive(Clone, Copy)]
pub(super) enum Manner {
    Direct,
    /// Shows its dry run, and asks before the real one.
    Asking,
    DryRun(Printer),
}

impl Manner {
    /// Returns if the real run may follow. Nobody is asked about what would be refused.
    pub fn approve(self, dry_run: impl FnOnce() -> Result<DryRunReport>) -> Result<()> {
        let list = |report: &DryRunReport| -> String {
            report.would.iter().map(|effect| format!("  {}\n", terminal::printable(effect))).collect()
        };
        match self {
            Self::Direct => Ok(()),
            Self::DryRun(printer) => {
                printer.print(&dry_run()?, |report| {
                    format!("This would:\n{}Nothing was changed.", list(report))
                })?;
                Err(Rehearsed.into())
            }
            Self::Asking => {
                let report = dry_run()?;
                let first = report.would.first().map_or("go on", String::as_str);
                ensure!(
                    std::io::stdin().is_terminal(),
                    "this would {first}. Pass --yes to confirm, or --dry-run to see it all"
                );
                eprint!("This will:\n{}Go on? [y/N] ", list(&report));
                let mut answer = String::new();
                std::io::stdin().read_line(&mut answer)?;
                ensure!(["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase()), "nothing was changed");
                Ok(())
            }
        }
    }
}

fn dry_run_flag() -> Arg {
    Arg::new(DRY_RUN)
        .long("dry-run")
        .short('n')
        .action(ArgAction::SetTrue)
        .help("Make every check, say what would result, and change nothing")
}

/// The commands about one kind of thing.
pub(super) trait Commands: Subcommand {
    /// The names of those that change nothing.
    const INQUIRIES: &[&str];

    fn run(self, client: &Client, printer: Printer) -> Result<()>;
}

/// Gives `--dry-run` to each of the commands that is not an inquiry.
pub(super) struct WithDryRun<C> {
    command: C,
    is_dry_run: bool,
}

impl<C: Commands> WithDryRun<C> {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        self.command.run(&client.rehearsing(self.is_dry_run, printer), printer)
    }
}

impl<C: Commands> FromArgMatches for WithDryRun<C> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_dry_run = matches
            .subcommand()
            .is_some_and(|(name, own)| !C::INQUIRIES.contains(&name) && own.get_flag(DRY_RUN));
        Ok(Self { command: C::from_arg_matches(matches)?, is_dry_run })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl<C: Commands> Subcommand for WithDryRun<C> {
    fn augment_subcommands(parent: clap::Command) -> clap::Command {
        C::augment_subcommands(parent).mut_subcommands(|command| {
            if C::INQUIRIES.contains(&command.get_name()) { command } else { command.arg(dry_run_flag()) }
        })
    }

    fn augment_subcommands_for_update(parent: clap::Command) -> clap::Command {
        Self::augment_subcommands(parent)
    }

    fn has_subcommand(name: &str) -> bool {
        C::has_subcommand(name)
    }
}

#[derive(clap::Args)]
pub struct Caution {
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

impl Caution {
    /// A client for a change that destroys data.
    pub fn destroying(&self, client: &Client) -> Client {
        client.asking(!self.yes)
    }

    /// A client for a change that formats devices. In a script, `--force` is the confirmation.
    pub fn erasing(&self, client: &Client, force: bool) -> Client {
        client.asking(force && !self.yes && std::io::stdin().is_terminal())
    }
}

#[derive(clap::Args)]
pub struct EraseFlags {
    /// Erase a filesystem, a partition table or another pool
    #[arg(long)]
    force: bool,
    /// Erase even another pool's cache that holds the only copy of some writes
    #[arg(long, requires = "force")]
    discard_dirty_data: bool,
    #[command(flatten)]
    caution: Caution,
}

impl EraseFlags {
    /// Returns the client to make the request with, and what the request allows.
    pub fn apply(&self, client: &Client) -> (Client, Erase) {
        let Self { force, discard_dirty_data, .. } = *self;
        (self.caution.erasing(client, force), Erase { force, discard_dirty_data })
    }
}
