//! `tierline doctor`. It needs no daemon, and changes nothing.

mod devices;
mod system;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use tierline_config::Settings;

use super::client::Client;
use super::{Printer, terminal};
use crate::api::types::{PoolState, Status};
use crate::state_dir;

/// The package's.
const CONFIG: &str = "/etc/tierline/tierline.toml";

#[derive(clap::Args)]
pub struct Options {
    /// The devices that a pool is to have [default: list the machine's disks]
    #[arg(value_name = "DEV")]
    devices: Vec<PathBuf>,
    /// The daemon's settings [default: /etc/tierline/tierline.toml, if there is one]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// It works, but not as well as it could.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    verdict: Verdict,
    found: String,
    remedy: Option<String>,
}

impl Finding {
    fn ok(subject: &str, found: impl Into<String>) -> Self {
        Self { subject: subject.into(), verdict: Verdict::Ok, found: found.into(), remedy: None }
    }

    fn warning(self, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, remedy: Some(remedy.into()), ..self }
    }

    fn problem(self, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Problem, ..self.warning(remedy) }
    }
}

impl Options {
    pub(super) fn run(self, state_dir: Option<PathBuf>, printer: Printer) -> Result<()> {
        let config = self.config.or_else(|| Some(PathBuf::from(CONFIG)).filter(|path| path.exists()));
        let file = config.map(|path| Settings::load(&path)).transpose()?.unwrap_or_default();
        let settings = Settings { state_dir, ..Settings::default() }.or(file);
        let state_dir = settings.state_dir.clone().unwrap_or_else(state_dir::default_path);
        let status = Client::new(state_dir.clone()).status().ok();

        let mut findings = system::check(&settings, status.is_some());
        findings.extend(match &status {
            Some(status) => of_daemon(status),
            None => system::check_start(&settings, &state_dir),
        });
        findings.extend(devices::check(&self.devices, status.as_ref()));
        printer.print(&findings, |findings| describe(findings))?;
        let problems = findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count();
        ensure!(problems == 0, "{problems} of these must be mended");
        Ok(())
    }
}

fn of_daemon(status: &Status) -> Vec<Finding> {
    let mut findings = vec![Finding::ok(
        "daemon",
        format!("{} is running, on {}", status.node.version, status.node.runtime),
    )];
    let warned = |warning: &String| {
        let (found, advice) = warning.rsplit_once("; ").unwrap_or((warning, ""));
        Finding::ok("daemon", found).warning(if found.contains("io_uring") {
            system::IO_URING_REMEDY
        } else {
            advice
        })
    };
    findings.extend(status.node.warnings.iter().map(warned));
    findings.extend(status.pools.iter().map(|pool| {
        let words = [terminal::word(&pool.state)].into_iter().chain(pool.notes.iter().cloned());
        let finding = Finding::ok(&format!("pool {}", pool.name), Vec::from_iter(words).join("; "));
        match pool.state {
            PoolState::Online => finding,
            PoolState::Unavailable if !status.ready => finding,
            PoolState::Degraded => finding.warning(
                "find the failed device in `tierline device list`, and run `tierline device replace`",
            ),
            PoolState::Failed => finding.problem("bring its devices back, and restart the daemon"),
            PoolState::Unavailable => {
                finding.problem("attach the missing devices, or run `tierline pool open --degraded`")
            }
        }
    }));
    findings
}

fn describe(findings: &[Finding]) -> String {
    let width = findings.iter().map(|finding| finding.subject.chars().count()).max().unwrap_or(0);
    let lines = findings.iter().flat_map(|Finding { subject, verdict, found, remedy }| {
        let remedy =
            remedy.iter().map(move |remedy| format!("{:7}  {:width$}  to mend it, {remedy}", "", ""));
        [format!("{:7}  {subject:width$}  {found}", terminal::word(verdict))].into_iter().chain(remedy)
    });
    lines.map(|line| terminal::printable(&line) + "\n").collect()
}
