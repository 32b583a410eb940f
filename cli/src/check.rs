//! `tierline check`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use tierline_config::DeviceSpec;
use tierline_datapath::reports::check_report::CheckReport;

use crate::client::Client;
use crate::pools::absolute;
use crate::{Printer, keys, terminal};
use tierline_api_types::CheckPool;

#[derive(clap::Args)]
pub struct Options {
    /// All the pool's devices, in any order
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<DeviceSpec>,
    /// The key of an encrypted pool; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Options {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let check_report = client.post(
            "pool-checks",
            &CheckPool { devices: absolute(&self.devices)?, key: keys::read_if_named(self.key_file)? },
        )?;
        printer.print(&check_report, describe)?;
        ensure!(check_report.problem_count == 0, "the pool {} is damaged", check_report.pool);
        Ok(())
    }
}

fn describe(check_report: &CheckReport) -> String {
    let mut lines = vec![format!(
        "The pool {} has {} in use, and {} of writes that only its cache holds.",
        check_report.pool,
        ByteSize(check_report.used_bytes),
        ByteSize(check_report.dirty_bytes)
    )];
    if !check_report.missing.is_empty() {
        lines.push(format!("It was checked without {}.", check_report.missing.join(", ")));
    }
    if check_report.freeing_bytes > 0 {
        lines.push(format!(
            "Once it is opened, it frees what was deleted, which is {} before compression.",
            ByteSize(check_report.freeing_bytes)
        ));
    }
    lines.extend(check_report.problems.iter().cloned());
    lines.push(
        match (check_report.problem_count, check_report.problem_count - check_report.problems.len() as u64) {
            (0, _) => "Its metadata is sound.".into(),
            (_, 0) => String::new(),
            (_, more) => format!("and {more} more"),
        },
    );
    lines.iter().map(|line| terminal::printable(line) + "\n").collect()
}
