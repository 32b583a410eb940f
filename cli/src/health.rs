//! `tierline health`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Subcommand;
use tierline_config::DeviceSpec;

use crate::client::Client;
use crate::terminal::printable;
use crate::{Printer, pools};
use tierline_api_types::{ClearHealth, Health, HealthProblem, HealthState, ProblemCode, Status};

/// A daemon whose management is held up answers in 5 s, so one that takes this long is stuck.
const ANSWER_PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Reset the counts of past errors, which ends their warnings, and read SMART again
    Clear {
        /// Only this pool's
        pool: Option<String>,
        /// Only this device's, by its name or its UUID
        device: Option<DeviceSpec>,
        /// Say what it would do, or why it would be refused, and change nothing
        #[arg(long, short = 'n')]
        dry_run: bool,
    },
}

/// The daemon is there, but does not answer.
#[derive(Debug, thiserror::Error)]
#[error("the daemon has not answered in {} s", ANSWER_PATIENCE.as_secs())]
pub struct Silent;

fn ask<T: Send + 'static>(state_dir: &Path, request: fn(&Client) -> Result<T>) -> Result<T> {
    let (client, (sender, answer)) = (Client::new(state_dir.into()), mpsc::channel());
    std::thread::spawn(move || sender.send(request(&client)));
    answer.recv_timeout(ANSWER_PATIENCE).map_err(|_| anyhow!(Silent))?
}

/// The status, which may be an older one if management is held up. Its verdict is current.
pub fn prompt_status(state_dir: &Path) -> Result<Status> {
    // An older daemon refuses the query.
    ask(state_dir, |client| client.get("status?allow_stale=true").or_else(|_| client.status()))
}

pub fn unreachable(error: &anyhow::Error) -> HealthProblem {
    let next_step = "see whether `tierline serve` is running, and what its log says";
    HealthProblem::new(ProblemCode::DaemonUnreachable, HealthState::Critical, format!("{error:#}"), next_step)
}

pub fn describe(health: &Health) -> String {
    let lines =
        health.problems.iter().flat_map(|HealthProblem { severity, subject, message, next_step, .. }| {
            [format!("{:8}  {subject}: {message}", severity.name()), format!("{:8}  next: {next_step}", "")]
        });
    let head = format!("health: {}", health.state.name());
    [head].into_iter().chain(lines).map(|line| printable(&line) + "\n").collect()
}

impl Options {
    pub(super) fn run(self, state_dir: PathBuf, printer: Printer) -> Result<ExitCode> {
        let Some(Command::Clear { pool, device, dry_run }) = self.command else {
            // An older daemon has no such route.
            let health =
                ask(&state_dir, |client| client.get("health").or_else(|_| Ok(client.status()?.health)));
            let health = health.unwrap_or_else(|error| Health::from_iter([unreachable(&error)]));
            // The exit status is the verdict, also if nobody reads the output.
            let _ = printer.print(&health, describe);
            return Ok(ExitCode::from(health.state as u8));
        };
        let name = |device: DeviceSpec| match device.to_string().parse::<uuid::Uuid>() {
            Ok(uuid) => Ok(uuid.to_string()),
            Err(_) => pools::absolute(&[device]).map(|names| names.concat()),
        };
        let request = ClearHealth { pool, device: device.map(name).transpose()? };
        Client::new(state_dir).rehearsing(dry_run, printer).post::<()>("health/clearings", &request)?;
        printer.print(&(), |()| "Cleared the error counts.".into())?;
        Ok(ExitCode::SUCCESS)
    }
}
