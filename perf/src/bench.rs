//! Runs a workload at a fixed depth.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use slab::Slab;
use tierline_config::{Address, Size};
use tierline_nvme::command::opcode;
use tierline_reactor::Payload;

use crate::host::{DEFAULT_HOST_NQN, Host, Target};
use crate::report::Tally;
use crate::verify::Verifier;
use crate::workload::{Workload, commands};
use crate::{Report, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    Random,
    Sequential,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The export to load. Writes overwrite what is on it
    #[arg(long)]
    pub nqn: String,
    /// The target's address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4420")]
    pub nvme: Address,
    /// The NQN to connect as
    #[arg(long, value_name = "NQN", default_value = DEFAULT_HOST_NQN)]
    pub host: String,
    /// Use header and data digests
    #[arg(long)]
    pub digests: bool,
    /// I/O queues, each a connection
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=64))]
    pub queues: u16,
    /// Requests in flight on each queue
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u16).range(1..=1023))]
    pub depth: u16,

    /// Replay this trace as fast as it goes, with all its disks on the one volume
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pattern", "read_percent", "block_size", "span", "seed"])]
    pub trace: Option<PathBuf>,
    /// Leave out the trace's first requests
    #[arg(long, value_name = "COUNT", default_value_t = 0, requires = "trace")]
    pub skip: u64,
    #[arg(long, value_enum, default_value_t = Pattern::Random, ignore_case = true)]
    pub pattern: Pattern,
    /// The share of reads; the rest are writes
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = value_parser!(u8).range(..=100))]
    pub read_percent: u8,
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    pub block_size: Size,
    /// Use only the start of the volume [default: all of it]
    #[arg(long, value_name = "SIZE")]
    pub span: Option<Size>,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Stop after this long [default: 10, without --trace or --requests]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    pub seconds: Option<u32>,
    /// Stop after this many requests
    #[arg(long, value_name = "COUNT")]
    pub requests: Option<u64>,

    /// First deallocate the area, so that every read has exactly one right answer
    #[arg(long)]
    pub erase: bool,
    /// First write the area. Space never written is read without touching any device
    #[arg(long)]
    pub prefill: bool,
    /// Do not check what is read, and let requests overlap
    #[arg(long)]
    pub no_verify: bool,
    /// Stay connected and idle for this long after the run
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    pub linger: u32,
}

// All flags. `Options` cannot grow, as programs name each of its fields.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Bench {
    #[command(flatten)]
    pub options: Options,
    /// Begin a sequential pattern this far into the span
    #[arg(long, value_name = "SIZE", conflicts_with = "trace")]
    pub start: Option<Size>,
}

impl Bench {
    /// As [`run`].
    pub fn run(&self) -> Result<Report> {
        run_from(&self.options, self.start.map_or(0, |start| start.0))
    }
}

/// Fails at the first I/O error or wrong read.
pub fn run(options: &Options) -> Result<Report> {
    run_from(options, 0)
}

fn run_from(options: &Options, start: u64) -> Result<Report> {
    let Options { digests, queues, depth, .. } = *options;
    let target = Target {
        host_nqn: options.host.clone(),
        digests,
        queues,
        depth,
        ..Target::new(options.nvme.0, &options.nqn)
    };
    // Scanning a long trace would outlast a keep-alive, so the run gets a new connection.
    let workload = Workload::new(options, start, &Host::connect(&target)?)?;
    let mut host = Host::connect(&target)?;
    if options.erase {
        host.deallocate(0, workload.span).context("erasing")?;
    }
    let mut driver = Driver {
        host,
        depth: depth.into(),
        verifier: Verifier::new(options.erase),
        verifies: !options.no_verify,
        in_flight: Slab::new(),
        tallies: Default::default(),
    };
    if options.prefill {
        driver.run("prefill", workload.fill(), None)?;
    }
    let seconds = options.seconds.or(workload.count.is_none().then_some(10));
    let report = driver.run("run", workload, seconds.map(|seconds| Duration::from_secs(seconds.into())))?;
    for _ in 0..options.linger {
        std::thread::sleep(Duration::from_secs(1));
        driver.host.keep_alive()?;
    }
    Ok(report)
}

struct Driver {
    host: Host,
    depth: usize,
    verifier: Verifier,
    verifies: bool,
    in_flight: Slab<(Request, Instant)>,
    /// Reads, then writes.
    tallies: [Tally; 2],
}

impl Driver {
    fn run(&mut self, phase: &'static str, workload: Workload, limit: Option<Duration>) -> Result<Report> {
        let style = ProgressStyle::with_template("{prefix:8}{wide_bar} {percent:>3}% {msg:>14}, {eta} left")?;
        let progress = ProgressBar::new(1000)
            .with_style(style)
            .with_prefix(phase)
            .with_finish(indicatif::ProgressFinish::AndClear);
        let (began, mut shown) = (Instant::now(), (Duration::ZERO, 0));
        self.tallies = Default::default();

        for (issued, request) in (0u64..).zip(workload.requests) {
            let elapsed = began.elapsed();
            if limit.is_some_and(|limit| elapsed >= limit) {
                break;
            }
            if elapsed - shown.0 > Duration::from_millis(250) {
                let by_time = limit.map_or(0.0, |limit| elapsed.div_duration_f64(limit));
                let by_count = workload.count.map_or(0.0, |count| issued as f64 / count as f64);
                progress.set_message(format!(
                    "{:.0} IOPS",
                    (issued - shown.1) as f64 / (elapsed - shown.0).as_secs_f64()
                ));
                progress.set_position((by_time.max(by_count) * 1000.0) as u64);
                shown = (elapsed, issued);
            }
            commands(request?, self.host.sector_bytes(), self.host.transfer_bytes_max())
                .try_for_each(|command| self.submit(command))?;
        }
        while !self.in_flight.is_empty() {
            self.reap()?;
        }

        let (elapsed, [reads, writes]) = (began.elapsed(), &self.tallies);
        Ok(Report {
            seconds: elapsed.as_secs_f64(),
            reads: reads.summary(elapsed),
            writes: writes.summary(elapsed),
            reads_verified: if self.verifies { reads.count() } else { 0 },
            bytes_inherited: self.verifier.inherited_sectors * 512,
        })
    }

    fn submit(&mut self, request: Request) -> Result<()> {
        // The order of overlapping commands is undefined, so a verifying host must not leave it open.
        let conflicts = |other: &Request| {
            (request.write || other.write) && request.offset < other.end() && other.offset < request.end()
        };
        while self.in_flight.len() >= self.depth * self.host.queues.len()
            || (self.verifies && self.in_flight.iter().any(|(_, (other, _))| conflicts(other)))
        {
            self.reap()?;
        }
        let mut payload = Payload::recycled(0, request.len as usize);
        if request.write {
            self.verifier.stamp(request.offset, payload.bytes_mut());
        }
        let command = self.host.command(
            if request.write { opcode::WRITE } else { opcode::READ },
            request.offset,
            request.len,
        );
        let token = self.in_flight.insert((request, Instant::now()));
        self.host
            .queues
            .iter_mut()
            .min_by_key(|queue| queue.in_flight())
            .context("there is no queue")?
            .submit(command, payload, token);
        Ok(())
    }

    fn reap(&mut self) -> Result<()> {
        let done = self.host.wait()?;
        let (request, began) = self.in_flight.remove(done.token);
        self.tallies[usize::from(request.write)].record(request.len, began.elapsed());
        let verb = if request.write { "writing" } else { "reading" };
        let done = done
            .succeeded()
            .with_context(|| format!("{verb} {} bytes at {} failed", request.len, request.offset))?;
        if self.verifies && !request.write {
            self.verifier
                .check(request.offset, done.payload.bytes())
                .context("a read returned wrong data")?;
        }
        Ok(())
    }
}
