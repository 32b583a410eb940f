//! `tierline pool remove-group` and `tidy`.

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;
use tierline_api_types::{Event, JobStatus, RemoveGroup as Request, Severity};
use tierline_pool::jobs::report::JobType;

use crate::client::{Client, pool_path as path};
use crate::{Printer, jobs, raid_tables};

#[derive(clap::Args)]
pub struct RemoveGroup {
    name: String,
    /// Such as hdd0; `tierline device list` shows the names
    #[arg(required_unless_present = "cancel", conflicts_with = "cancel")]
    group: Option<String>,
    /// Show progress until its devices are free, also if the removal has begun already
    #[arg(long, group = "how")]
    wait: bool,
    /// Keep the group that is being removed
    #[arg(long, group = "how")]
    cancel: bool,
}

#[derive(clap::Args)]
pub struct Tidy {
    name: String,
    /// Show progress until it is done, also if it has begun already
    #[arg(long, group = "how")]
    wait: bool,
    /// Stop the tidying that is running
    #[arg(long, group = "how")]
    cancel: bool,
}

impl RemoveGroup {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (Self { name, group, wait, .. }, path) = (&self, path(&self.name, "group-removal"));
        let Some(group) = group else {
            let () = client.delete(&path)?;
            return printer
                .print(&jobs::find(client, name)?, |_| format!("The pool {name} keeps its groups."));
        };
        let is_it =
            |job: &JobStatus| job.kind == JobType::GroupRemoval && job.group.eq_ignore_ascii_case(group);
        if !(*wait && is_running(client, name, is_it)) {
            let () = client.post(&path, &Request { group: group.clone() })?;
        }
        let pool = jobs::follow(client, name, &[JobType::GroupRemoval], *wait)?;
        let is_there = pool.groups.iter().any(|other| other.name.eq_ignore_ascii_case(group));
        ensure!(!wait || !is_there, "the removal of {group} from {name} was cancelled");
        printer.print(&pool, |pool| {
            if is_there {
                return format!("{group} is being emptied; `tierline status` shows how far it is.");
            }
            let (size, layout) = (ByteSize(pool.stats.size_bytes), raid_tables::layout(pool));
            format!("Removed {group}, and its devices are free. The pool {name} now has {size} of space.\n{layout}")
        })
    }
}

impl Tidy {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (Self { name, wait, cancel }, path) = (&self, path(&self.name, "tidy"));
        let earlier: Vec<Event> = if *wait { client.get("events")? } else { Vec::new() };
        if *cancel {
            let () = client.delete(&path)?;
        } else if !(*wait && is_running(client, name, |job| job.kind == JobType::Tidy)) {
            let () = client.post(&path, &())?;
        }
        let pool = jobs::follow(client, name, &[JobType::Tidy], *wait)?;
        if *wait {
            check_tidied(client, name, earlier.last().map_or(0, |event| event.number))?;
        }
        printer.print(&pool, |_| match (cancel, wait) {
            (true, _) => format!("Stopped tidying the pool {name}."),
            (_, true) => format!("Tidied the pool {name}."),
            _ => format!("The pool {name} is being tidied; `tierline status` shows how far it is."),
        })
    }
}

/// Whether `--wait` has only to join a job. If the pool cannot be asked, the request that begins one says why.
fn is_running(client: &Client, name: &str, is_it: impl Fn(&JobStatus) -> bool) -> bool {
    !client.is_dry_run() && jobs::find(client, name).is_ok_and(|pool| pool.all_jobs.iter().any(is_it))
}

/// Only its event tells how a tidying has ended. `after` is the number of the last one before it began.
fn check_tidied(client: &Client, name: &str, after: u64) -> Result<()> {
    let events: Vec<Event> = client.get(&format!("events?after={after}"))?;
    for event in events.into_iter().filter(|event| event.pool.as_deref() == Some(name)) {
        match (&*event.name, event.severity) {
            ("tidy.finished", Severity::Info) => return Ok(()),
            ("tidy.finished", _) => bail!(event.message),
            ("tidy.cancelled", _) => bail!("the tidying of the pool {name} was cancelled"),
            _ => {}
        }
    }
    bail!("the pool {name} is no longer being tidied, and no event says why; run the command again")
}
