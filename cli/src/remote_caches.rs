//! The flags, jobs and tables of remote caches.

use std::ops::ControlFlow;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use serde_json::json;
use tierline_config::Size;
use tierline_policies::remote::OnDisconnect;
use tierline_remote::{Prepopulation, PrepopulationState};

use crate::client::Client;
use crate::settings::by_name;
use crate::terminal::{printable, table, word};
use crate::volumes::volume_path;
use crate::{Printer, jobs};
use tierline_api_types as types;
use tierline_api_types::{ChangeRemote, Links, RemoteCacheStatus};

#[derive(clap::Args)]
#[group(skip)]
pub struct RemoteFlags {
    /// What a disconnected remote cache does with reads of what it holds: serve or refuse [default: serve for a snapshot]
    #[arg(long, group = "settings", value_name = "ACTION", value_parser = by_name::<OnDisconnect>)]
    on_disconnect: Option<OnDisconnect>,
    /// The pool space that a remote cache may take [default: a tenth of its origin]
    #[arg(long, group = "settings", value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Let it grow on its own up to this; 0 does not
    #[arg(long, group = "settings", value_name = "SIZE")]
    cache_size_max: Option<Size>,
}

impl From<RemoteFlags> for ChangeRemote {
    fn from(RemoteFlags { on_disconnect, cache_size, cache_size_max }: RemoteFlags) -> Self {
        Self {
            on_disconnect,
            cache_bytes: cache_size.map(|it| it.0),
            cache_bytes_max: cache_size_max.map(|it| it.0),
        }
    }
}

#[derive(clap::Args)]
pub struct Prepopulate {
    #[arg(value_name = "POOL/VOLUME")]
    name: String,
    /// Where to begin
    #[arg(long, value_name = "SIZE", default_value = "0")]
    offset: Size,
    /// How much [default: all the rest]
    #[arg(long, value_name = "SIZE")]
    length: Option<Size>,
    /// Show progress until it is done
    #[arg(long)]
    wait: bool,
    /// Stop, and keep what has come
    #[arg(long, conflicts_with_all = ["offset", "length", "wait"])]
    cancel: bool,
}

impl Prepopulate {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (name, path) = (&self.name, format!("{}/prepopulation", volume_path(&self.name)?));
        if self.cancel {
            client.delete::<()>(&path)?;
            return printer.print(&json!({ "cancelled": name }), |_| {
                format!("{name} is no longer being prepopulated.")
            });
        }
        client.post::<()>(
            &path,
            &types::Prepopulate { offset: self.offset.0, length: self.length.map(|it| it.0) },
        )?;
        let job = jobs::show(|| {
            let cache =
                client.status()?.links.remote_caches.into_iter().find(|cache| full_name(cache) == *name);
            let job = cache
                .and_then(|cache| cache.status.prepopulation)
                .context("its pool was closed; run this again")?;
            Ok(match job.state {
                PrepopulationState::Running if self.wait => {
                    ControlFlow::Continue((job.done_bytes, job.total_bytes, progress(&job)))
                }
                state if !self.wait || state == PrepopulationState::Finished => ControlFlow::Break(job),
                _ => bail!("{name}: {}", progress(&job)),
            })
        })?;
        printer.print(&job, |job| format!("{name}: {}", progress(job)))
    }
}

fn full_name(cache: &RemoteCacheStatus) -> String {
    format!("{}/{}", cache.pool, cache.volume)
}

fn progress(job: &Prepopulation) -> String {
    let amount = format!("{} of {}", ByteSize(job.done_bytes), ByteSize(job.total_bytes));
    match job.state {
        PrepopulationState::Running => format!("prepopulating: {amount}"),
        PrepopulationState::Finished => format!("prepopulated {}", ByteSize(job.total_bytes)),
        PrepopulationState::Full => format!("prepopulated {amount}, which fills it; raise its --cache-size"),
        PrepopulationState::Failed => format!("prepopulated {amount}, and then could not read or store more"),
        PrepopulationState::Cancelled => format!("prepopulated {amount}, and was cancelled"),
    }
}

/// Those that have any rows.
pub fn tables(links: &Links) -> impl Iterator<Item = String> {
    let (caches, holders) = (&links.remote_caches, &links.cached_elsewhere);
    let rows = caches.iter().map(|cache| {
        let status = &cache.status;
        vec![
            full_name(cache),
            format!("{}:{}", cache.peer, cache.origin),
            word(&status.state),
            status.round_trip_seconds.map_or("-".into(), |seconds| format!("{:.1} ms", seconds * 1000.0)),
            format!("{} of {}", ByteSize(status.used_bytes), ByteSize(status.size_bytes)),
            ByteSize(status.stats.blocks_retrieved * tierline_format::BLOCK_BYTES as u64).to_string(),
            word(&cache.settings.on_disconnect),
        ]
    });
    let notes = caches.iter().flat_map(|cache| {
        let job = cache.status.prepopulation.filter(|job| job.state != PrepopulationState::Finished);
        let notes = cache.error.clone().into_iter().chain(job.as_ref().map(progress));
        notes.map(|note| printable(&format!("{}: {note}", full_name(cache))) + "\n")
    });
    let heads = ["REMOTE CACHE", "ORIGIN", "LINK", "ROUND TRIP", "HOLDS", "FETCHED", "ON DISCONNECT"];
    let here = (!caches.is_empty()).then(|| table(&heads, rows) + &notes.collect::<String>());
    let rows = holders.iter().map(|it| {
        vec![
            format!("{}/{}", it.pool, it.volume),
            printable(&format!("{}:{}", it.peer, it.cache)),
            word(&it.status.state),
        ]
    });
    here.into_iter().chain((!holders.is_empty()).then(|| table(&["ORIGIN", "CACHED AS", "LINK"], rows)))
}
