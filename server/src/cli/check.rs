//! `tierline check`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use tierline_config::DeviceSpec;
use tierline_engine::Findings;

use super::client::Client;
use super::pools::absolute;
use super::{Printer, terminal};
use crate::api::types::CheckPool;

#[derive(clap::Args)]
pub struct Options {
    /// All the pool's devices, in any order
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<DeviceSpec>,
}

impl Options {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let findings = client.post("pool-checks", &CheckPool { devices: absolute(&self.devices)? })?;
        printer.print(&findings, describe)?;
        ensure!(findings.problem_count == 0, "the pool {} is damaged", findings.pool);
        Ok(())
    }
}

fn describe(findings: &Findings) -> String {
    let mut lines = vec![format!(
        "The pool {} has {} in use, and {} of writes that only its cache holds.",
        findings.pool,
        ByteSize(findings.used_bytes),
        ByteSize(findings.dirty_bytes)
    )];
    if !findings.missing.is_empty() {
        lines.push(format!("It was checked without {}.", findings.missing.join(", ")));
    }
    if findings.freeing_bytes > 0 {
        lines.push(format!(
            "It frees {} of deleted volumes once it is opened.",
            ByteSize(findings.freeing_bytes)
        ));
    }
    lines.extend(findings.problems.iter().cloned());
    lines.push(match (findings.problem_count, findings.problem_count - findings.problems.len() as u64) {
        (0, _) => "Its metadata is sound.".into(),
        (_, 0) => String::new(),
        (_, more) => format!("and {more} more"),
    });
    lines.iter().map(|line| terminal::printable(line) + "\n").collect()
}
