//! `tierline doctor`. It needs no daemon, and changes nothing.

mod devices;
mod system;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use tierline_config::Settings;

use crate::{Printer, health, terminal};
use tierline_api_types::{HealthProblem, HealthState, PoolStatus, ProblemCode, Status};
use tierline_system::state_dir;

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
    /// If it is one of the problems of `tierline health`.
    code: Option<ProblemCode>,
}

impl Finding {
    fn ok(subject: &str, found: impl Into<String>) -> Self {
        Self { subject: subject.into(), verdict: Verdict::Ok, found: found.into(), remedy: None, code: None }
    }

    fn warning(self, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, remedy: Some(remedy.into()), ..self }
    }

    fn problem(self, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Problem, ..self.warning(remedy) }
    }
}

impl From<&HealthProblem> for Finding {
    fn from(HealthProblem { code, severity, subject, message, next_step, .. }: &HealthProblem) -> Self {
        let finding = Self { code: Some(*code), ..Self::ok(subject, message) };
        if *severity == HealthState::Critical {
            finding.problem(next_step)
        } else {
            finding.warning(next_step)
        }
    }
}

impl Options {
    pub(super) fn run(self, state_dir: Option<PathBuf>, printer: Printer, has_spdk: bool) -> Result<()> {
        let config = self.config.or_else(|| Some(PathBuf::from(CONFIG)).filter(|path| path.exists()));
        let file = config.map(|path| Settings::load(&path)).transpose()?.unwrap_or_default();
        let settings = Settings { state_dir, ..Settings::default() }.or(file);
        let state_dir = settings.state_dir.clone().unwrap_or_else(state_dir::default_path);
        let answer = health::prompt_status(&state_dir);
        let status = answer.as_ref().ok();

        let mut findings = system::check(&settings, status.is_some(), has_spdk);
        findings.extend(match &answer {
            Ok(status) => of_daemon(status),
            Err(error) if error.is::<health::Silent>() => vec![Finding::from(&health::unreachable(error))],
            Err(_) => system::check_start(&settings, &state_dir),
        });
        findings.extend(devices::check(&self.devices, status));
        printer.print(&findings, |findings| describe(findings))?;
        // Scripts rely on a degraded pool passing, as it serves everything.
        let fails =
            |it: &&Finding| it.verdict == Verdict::Problem && it.code != Some(ProblemCode::NoRedundancy);
        let problems = findings.iter().filter(fails).count();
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
    let problems = &status.health.problems;
    findings.extend(problems.iter().map(Finding::from));
    let is_well =
        |pool: &&PoolStatus| problems.iter().all(|problem| problem.pool.as_ref() != Some(&pool.name));
    findings.extend(status.pools.iter().filter(is_well).map(|pool| {
        let words = [terminal::word(&pool.state)].into_iter().chain(pool.notes.iter().cloned());
        Finding::ok(&format!("pool {}", pool.name), Vec::from_iter(words).join("; "))
    }));
    let disks = (status.pools.iter().flat_map(PoolStatus::devices).map(|it| (&it.name, &it.disk)))
        .chain(status.node_cache_devices.iter().map(|it| (&it.name, &it.disk)));
    findings.extend(disks.filter_map(|(name, disk)| {
        let error = disk.smart_error.as_ref()?;
        let (reason, advice) =
            error.rsplit_once("; ").unwrap_or((error, "see what `smartctl --all` says of it"));
        Some(Finding::ok(&format!("device {name}"), format!("cannot read SMART: {reason}")).warning(advice))
    }));
    findings
}

fn describe(findings: &[Finding]) -> String {
    let width = findings.iter().map(|finding| finding.subject.chars().count()).max().unwrap_or(0);
    let lines = findings.iter().flat_map(|Finding { subject, verdict, found, remedy, .. }| {
        let remedy =
            remedy.iter().map(move |remedy| format!("{:7}  {:width$}  to mend it, {remedy}", "", ""));
        [format!("{:7}  {subject:width$}  {found}", terminal::word(verdict))].into_iter().chain(remedy)
    });
    lines.map(|line| terminal::printable(&line) + "\n").collect()
}
