//! The command line. Most commands are requests to the daemon.

#![forbid(unsafe_code)]

mod cache;
mod caution;
mod check;
mod client;
mod details;
mod doctor;
mod events;
mod examples;
mod exports;
mod failover;
mod health;
mod jobs;
mod keys;
mod labels;
mod layout;
mod manual;
mod node_cache;
mod peers;
mod pools;
mod raid;
mod raid_tables;
mod remote_caches;
mod replicas;
mod schedules;
mod secret;
mod serve;
mod settings;
mod shared_ssd;
mod sizing;
mod snapshots;
mod space_tables;
mod stats;
mod streams;
mod tables;
mod terminal;
mod tiering;
mod tokens;
mod volumes;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde::Serialize;

use self::client::Client;
use tierline_api_types::{ErrorCode, Refusal};
use tierline_system::state_dir;

/// A storage target: LUNs from HDDs fronted by NVMe SSDs
#[derive(Parser)]
#[command(name = "tierline", version)]
struct Arguments {
    /// The daemon's state directory [default: /var/lib/tierline for root, else ~/.local/state/tierline]
    #[arg(long, global = true, env = "TIERLINE_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Serve(serve::Options),
    /// Create, open, change, grow, scrub, list, release and destroy pools
    #[command(subcommand)]
    Pool(pools::PoolCommand),
    /// Add SSDs to a pool, or remove them, while it serves
    #[command(subcommand)]
    Cache(cache::Command),
    /// List, replace and fail the devices of pools
    #[command(subcommand)]
    Device(raid::DeviceCommand),
    /// Add and remove a pool's hot spares
    #[command(subcommand)]
    Spare(raid::SpareCommand),
    /// Share SSDs among the caches of several pools
    #[command(subcommand)]
    SharedSsd(shared_ssd::Command),
    /// Create, clone, change, rename, move, list and delete volumes and remote caches
    #[command(subcommand)]
    Volume(volumes::VolumeCommand),
    /// Take, schedule, hold, send, receive, delete and roll back to snapshots
    #[command(subcommand)]
    Snapshot(snapshots::Command),
    /// Keep copies of another node's volumes, and switch over to them
    #[command(subcommand)]
    Replica(replicas::Command),
    /// Have two nodes on shared disks take turns in serving a pool
    #[command(subcommand)]
    Failover(failover::Command),
    /// Show and control how data moves between a pool's tiers
    #[command(subcommand)]
    Tiering(tiering::Command),
    /// Offer volumes to hosts
    #[command(subcommand)]
    Export(exports::Command),
    /// Pair with other nodes, so that one can cache or replicate the other's volumes
    #[command(subcommand)]
    Peer(peers::Command),
    /// Manage the read cache for pools without SSDs
    #[command(subcommand)]
    NodeCache(node_cache::Command),
    /// Size a cache for a pool's live traffic
    #[command(subcommand)]
    Analyze(sizing::Analyze),
    /// Size a cache for a trace file
    Simulate(sizing::Simulate),
    /// Show the node's pools, volumes and exports
    Status,
    /// Say whether anything needs an administrator, and exit with 0 (ok), 1 (warning) or 2 (critical)
    Health(health::Options),
    /// Print the SMART report of the disk that standard input names, for tierline-smart.socket
    #[command(hide = true)]
    SmartHelper,
    /// Print a link that opens the dashboard, signed in
    Dashboard(tokens::Dashboard),
    /// Create, list and delete tokens for the API and the dashboard
    #[command(subcommand)]
    Token(tokens::Command),
    /// Check the kernel, limits, hugepages and devices, and say how to mend them
    Doctor(doctor::Options),
    /// Show what has happened
    Events(events::Options),
    /// Verify a closed pool's metadata, without changing it
    Check(check::Options),
    /// Watch counters
    #[command(subcommand)]
    Stats(stats::Command),
    /// Load or replay a trace against any NVMe/TCP target, and verify what is read
    Bench(tierline_perf::Bench),
    /// Generate completions, man pages, the OpenAPI document or a TLS key
    #[command(subcommand)]
    Generate(manual::Command),
}

/// Prints a command's result as text or as JSON.
#[derive(Clone, Copy)]
struct Printer {
    json: bool,
}

/// Standard output has a result, or a part of one, that an error must not be added to.
static HAS_PRINTED: AtomicBool = AtomicBool::new(false);

impl Printer {
    fn print<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        let output = if self.json { serde_json::to_string(value)? } else { text(value) };
        HAS_PRINTED.store(true, Relaxed);
        Ok(writeln!(std::io::stdout(), "{}", output.trim_end())?)
    }
}

fn command() -> clap::Command {
    examples::add_to(Arguments::command(), "")
}

/// What the commands need of the daemon's own code. The binary supplies it, so that this crate builds without that.
pub struct Daemon {
    /// With whether it is the demo.
    pub serve: fn(tierline_config::Settings, bool) -> Result<()>,
    pub openapi: fn() -> serde_json::Value,
    /// Whether the SPDK runtime was built.
    pub has_spdk: bool,
}

pub fn main(daemon: &Daemon) -> ExitCode {
    let arguments =
        Arguments::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit());
    let printer = Printer { json: arguments.json };
    match run(arguments, daemon) {
        Ok(code) => code,
        Err(error) if error.is::<caution::Rehearsed>() => ExitCode::SUCCESS,
        // Whoever read our output, such as `head`, has seen enough.
        Err(error)
            if error.chain().count() == 1
                && error
                    .downcast_ref::<std::io::Error>()
                    .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("tierline: {}", terminal::printable(&format!("{error:#}")));
            if printer.json && !HAS_PRINTED.load(Relaxed) {
                // Standard error has said it, should this fail.
                let _ =
                    printer.print(&Refusal::new(code_of(&error), format!("{error:#}")), |_| String::new());
            }
            ExitCode::FAILURE
        }
    }
}

fn code_of(error: &anyhow::Error) -> ErrorCode {
    match error.downcast_ref::<Refusal>() {
        Some(refusal) => refusal.code,
        None if error.is::<client::NoDaemon>() => ErrorCode::Unavailable,
        None => ErrorCode::Other,
    }
}

fn run(Arguments { state_dir, json, command }: Arguments, daemon: &Daemon) -> Result<ExitCode> {
    let folder = state_dir.clone().unwrap_or_else(state_dir::default_path);
    let (client, printer) = (Client::new(folder.clone()), Printer { json });
    let done = match command {
        Command::Serve(options) => serve::run(options, state_dir, daemon),
        Command::Pool(command) => command.run(&client, printer),
        Command::Cache(command) => command.run(&client, printer),
        Command::Device(command) => command.run(&client, printer),
        Command::Spare(command) => command.run(&client, printer),
        Command::SharedSsd(command) => command.run(&client, printer),
        Command::Volume(command) => command.run(&client, printer),
        Command::Snapshot(command) => command.run(&client, printer),
        Command::Replica(command) => command.run(&client, printer),
        Command::Failover(command) => command.run(&client, printer),
        Command::Tiering(command) => command.run(&client, printer),
        Command::Export(command) => command.run(&client, printer),
        Command::Peer(command) => command.run(&client, printer),
        Command::NodeCache(command) => command.run(&client, printer),
        Command::Analyze(command) => command.run(&client, printer),
        Command::Simulate(options) => options.run(printer),
        Command::Status => printer.print(&health::prompt_status(&folder)?, tables::status),
        Command::Health(options) => return options.run(folder, printer),
        Command::SmartHelper => tierline_system::smart::smartctl::serve_helper(),
        Command::Dashboard(options) => options.run(&client, printer),
        Command::Token(command) => command.run(&client, printer),
        Command::Doctor(options) => options.run(state_dir, printer, daemon.has_spdk),
        Command::Generate(command) => command.run(daemon),
        Command::Events(options) => options.run(&client, printer),
        Command::Check(options) => options.run(&client, printer),
        Command::Stats(command) => command.run(&client, printer),
        Command::Bench(bench) => printer.print(&bench.run()?, ToString::to_string),
    };
    done.map(|()| ExitCode::SUCCESS)
}
