//! `tierline analyze` and `tierline simulate`: what caches of different sizes would do.

mod html;
mod text;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use serde::Serialize;
use tierline_config::Size;
use tierline_perf::simulate::{self, Plan};
use tierline_perf::trace::Trace;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::dirty::DIRTY_PERCENT_DEFAULT;
use tierline_policies::settings::CacheSettings;
use tierline_policies::sizing::{Report, Subject, check_sizes, sizes_around};

use crate::Printer;
use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, pool_path};
use crate::settings::percent;
use tierline_api_types::StartAnalysis;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Begin to watch a pool's traffic, until it is stopped or the daemon is
    Start {
        pool: String,
        /// The sizes to model [default: a range that suits the pool]
        #[arg(long, value_name = "SIZE", value_delimiter = ',')]
        cache_size: Vec<Size>,
    },
    /// Report on the time since the start, up to a week
    Show(Reading),
    /// Report a last time, and stop
    Stop(Reading),
}

#[derive(clap::Args)]
pub struct Reading {
    pool: String,
    /// Also write the report as a web page that needs no other file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub(super) type Analyze = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["show"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let path = |pool: &str| pool_path(pool, "analysis");
        match self {
            Self::Start { pool, cache_size } => {
                let request = StartAnalysis { cache_bytes: cache_size.iter().map(|size| size.0).collect() };
                printer.print(&client.post(&path(&pool), &request)?, |report: &Report| {
                    let sizes: Vec<_> =
                        report.curve.iter().map(|point| ByteSize(point.cache_bytes).to_string()).collect();
                    format!(
                        "Analyzing {pool} for caches of {}.\nSee `tierline analyze show {pool}`.",
                        sizes.join(", ")
                    )
                })
            }
            Self::Show(Reading { pool, html }) => {
                present(&pool, client.get(&path(&pool))?, None, html, printer)
            }
            Self::Stop(Reading { pool, html }) => {
                // What was found is gone once the analysis stops.
                html.as_deref().map(check_writable).transpose()?;
                present(&pool, client.delete(&path(&pool))?, None, html, printer)
            }
        }
    }
}

fn check_writable(file: &Path) -> Result<()> {
    let file = std::path::absolute(file)?;
    ensure!(!file.is_dir(), "cannot write {}, as it is a folder", file.display());
    let place = file.parent().filter(|_| !file.exists()).unwrap_or(&file);
    rustix::fs::access(place, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("cannot write {}", file.display()))
}

#[derive(clap::Args)]
pub struct Simulate {
    /// MSR CSV, SPC, blkparse's output or a fio iolog; plain, gzip or zstd. `-` is standard input
    trace: PathBuf,
    /// adaptive, promotion, temperature or, with --eviction-only, lru
    #[arg(long, alias = "cache-algorithm", value_name = "NAME", default_value = "adaptive")]
    algorithm: String,
    /// One or more sizes to model [default: from 16 MiB up]
    #[arg(long, value_name = "SIZE", value_delimiter = ',')]
    cache_size: Vec<Size>,
    /// Count every block of every request as one access, and admit it, as papers on eviction do
    #[arg(long, conflicts_with_all = ["caching_policy", "dirty_share"])]
    eviction_only: bool,
    #[arg(long, value_name = "POLICY", default_value_t)]
    caching_policy: CachingPolicy,
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value_t = DIRTY_PERCENT_DEFAULT)]
    dirty_share: u8,
    /// Space the requests evenly at this rate, whatever times the trace has
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    iops: Option<u32>,
    /// Also write the report as a web page that needs no other file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl Simulate {
    fn subject(&self) -> Result<Subject> {
        if self.algorithm.trim().eq_ignore_ascii_case("lru") {
            ensure!(self.eviction_only, "`lru` is only a baseline, and needs --eviction-only");
            return Ok(Subject::Lru);
        }
        let cache_algorithm =
            self.algorithm.parse().map_err(|known| anyhow!("{known}; `lru` is a baseline"))?;
        let settings = CacheSettings { cache_algorithm, dirty_share_percent: self.dirty_share };
        settings.check().map_err(|reason| anyhow!(reason))?;
        Ok(if self.eviction_only { Subject::Eviction(cache_algorithm) } else { Subject::Cache(settings) })
    }

    pub(super) fn run(self, printer: Printer) -> Result<()> {
        let exact_sizes: Vec<_> = self.cache_size.iter().map(|size| size.0).collect();
        check_sizes(&exact_sizes).map_err(|reason| anyhow!(reason))?;
        let other_sizes = match exact_sizes[..] {
            [] => (24..=46).map(|bits| 1 << bits).collect(),
            // One point draws no curve.
            [size] if !printer.json || self.html.is_some() => sizes_around(size).collect(),
            _ => Vec::new(),
        };
        let is_the_trace = |html: &PathBuf| {
            html.canonicalize().is_ok_and(|html| self.trace.canonicalize().is_ok_and(|trace| trace == html))
        };
        ensure!(!self.html.as_ref().is_some_and(is_the_trace), "--html names the trace itself");
        let plan = Plan {
            subject: self.subject()?,
            policy: self.caching_policy,
            exact_sizes,
            other_sizes,
            iops: self.iops,
        };
        let path = if self.trace == Path::new("-") { Path::new("/dev/stdin") } else { &self.trace };
        let mut report = simulate::run(Trace::open(path)?, &plan)?;
        if plan.exact_sizes.is_empty() {
            report.curve.truncate(report.curve.iter().take_while(|point| point.filled).count() + 1);
        }
        let name = self.trace.file_name().unwrap_or_default().to_string_lossy();
        present(&name, report, plan.exact_sizes.first().copied(), self.html, printer)
    }
}

/// A report, with the figures for the first size that was asked for.
#[derive(Serialize)]
struct Answer<'a> {
    #[serde(flatten)]
    asked: Option<&'a tierline_policies::sizing::Point>,
    #[serde(flatten)]
    report: &'a Report,
}

fn present(
    name: &str,
    report: Report,
    asked: Option<u64>,
    html: Option<PathBuf>,
    printer: Printer,
) -> Result<()> {
    let answer =
        Answer { asked: report.curve.iter().find(|point| Some(point.cache_bytes) == asked), report: &report };
    // The page is written even if nobody reads the rest, and the rest is printed even if the page cannot be.
    let written = html.map_or(Ok(()), |path| {
        std::fs::write(&path, html::page(name, &report))
            .with_context(|| format!("cannot write {}", path.display()))
    });
    written.and(printer.print(&answer, |_| text::report(name, &report, asked)))
}
