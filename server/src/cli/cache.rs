//! `tierline cache`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tierline_config::DeviceSpec;

use super::client::{Client, segment};
use super::manage::absolute;
use super::{Printer, tables};
use crate::api::types::{ChangeCacheDevices, PoolState, PoolStatus};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Subcommand)]
pub enum Command {
    /// Give a pool a cache, or a larger one. The new cache starts cold
    Add {
        pool: String,
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// Erase a filesystem, a partition table or another pool
        #[arg(long)]
        force: bool,
        /// Erase even another pool's cache that holds the only copy of some writes
        #[arg(long, requires = "force")]
        discard_dirty_data: bool,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Write the cache's data to the HDDs, and take SSDs out of the pool
    Remove {
        pool: String,
        /// [default: all]
        #[arg(value_name = "DEV")]
        devices: Vec<DeviceSpec>,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// Stop adding or removing, and keep the cache that the pool has now
    Cancel { pool: String },
}

impl Command {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let none = ChangeCacheDevices::default();
        let (name, request, wait) = match self {
            Self::Add { pool, devices, force, discard_dirty_data, wait } => (
                pool,
                Some(ChangeCacheDevices { add: absolute(&devices)?, force, discard_dirty_data, ..none }),
                wait,
            ),
            Self::Remove { pool, devices, wait } => {
                let (remove, remove_all) = (absolute(&devices)?, devices.is_empty());
                (pool, Some(ChangeCacheDevices { remove, remove_all, ..none }), wait)
            }
            Self::Cancel { pool } => (pool, None, false),
        };
        let path = format!("pools/{}/cache-change", segment(&name));
        let () = match request {
            Some(request) => client.post(&path, &request)?,
            None => client.delete(&path)?,
        };
        let pool = if wait { wait_for_jobs(client, &name)? } else { find(client, &name)? };
        printer.print(&pool, |pool| match (pool.jobs.is_empty(), pool.cache.is_empty()) {
            (false, _) => {
                format!("The cache of {name} is being changed; `tierline status` shows how far it is.")
            }
            (true, true) => format!("The pool {name} has no cache."),
            (true, false) => format!("The pool {name} has {} of cache.", ByteSize(pool.stats.ssd_size_bytes)),
        })
    }
}

fn find(client: &Client, name: &str) -> Result<PoolStatus> {
    let pool = client.status()?.pools.into_iter().find(|pool| pool.name == name);
    pool.filter(|pool| pool.state != PoolState::Unavailable)
        .with_context(|| format!("the pool {name} is no longer open"))
}

fn wait_for_jobs(client: &Client, name: &str) -> Result<PoolStatus> {
    let style = ProgressStyle::with_template("{bar:20} {wide_msg}")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    loop {
        let pool = find(client, name)?;
        let Some(job) = pool.jobs.first() else { return Ok(pool) };
        if let Some(error) = &job.error {
            bail!("{error}; the daemon keeps trying until `tierline cache cancel {name}`");
        }
        bar.set_length(job.total_bytes);
        bar.set_position(job.done_bytes);
        bar.set_message(tables::job(job));
        std::thread::sleep(POLL_INTERVAL);
    }
}
