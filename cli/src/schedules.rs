//! `tierline snapshot schedule`, `unschedule` and `schedules`.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use tierline_api_types::{RemoveSchedule, ScheduleStatus, SetSchedule};
use tierline_config::Span;
use tierline_policies::tiering::TimeOfDay;

use crate::client::{Client, pool_path};
use crate::space_tables::local_time;
use crate::volumes::in_one_pool;
use crate::{Printer, terminal};

#[derive(clap::Args)]
pub struct Set {
    /// Their snapshots are taken at one moment
    #[arg(value_name = "POOL/VOLUME", required = true)]
    volumes: Vec<String>,
    /// Such as 15min, 1h, 1d or 1week
    #[arg(long, value_name = "TIME")]
    every: Span,
    /// How many snapshots of each volume stay
    #[arg(long, value_name = "COUNT")]
    keep: u32,
    /// The local time, for an interval of whole days [default: 00:00]
    #[arg(long, value_name = "HH:MM")]
    at: Option<TimeOfDay>,
    /// What its snapshots' names begin with [default: after the interval, such as hourly]
    #[arg(long)]
    name: Option<String>,
    /// Give up its oldest snapshots when space runs short
    #[arg(long)]
    expendable: bool,
}

impl Set {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let Self { volumes, every, keep, at, name, expendable } = self;
        let (pool, own) = in_one_pool(&volumes, "the volumes of a schedule")?;
        let request =
            SetSchedule { volumes: own, name, every_seconds: every.0.as_secs(), at, keep, expendable };
        printer.print(&client.post(&pool_path(pool, "schedules"), &request)?, |it: &ScheduleStatus| {
            format!("The schedule {} takes a snapshot {}, and keeps {keep}.", it.name, when(it))
        })
    }
}

#[derive(clap::Args)]
pub struct Remove {
    #[arg(value_name = "POOL/VOLUME", required = true)]
    volumes: Vec<String>,
    /// Only out of this schedule
    #[arg(long)]
    name: Option<String>,
}

impl Remove {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (pool, volumes) = in_one_pool(&self.volumes, "the volumes of a schedule")?;
        client.post::<()>(
            &pool_path(pool, "schedule-removals"),
            &RemoveSchedule { volumes, name: self.name },
        )?;
        printer.print(&json!({ "unscheduled": self.volumes }), |_| {
            format!("Took {} out. The snapshots stay until you delete them.", self.volumes.join(", "))
        })
    }
}

pub fn span(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

fn when(schedule: &ScheduleStatus) -> String {
    let at = schedule.timetable.at.map(|at| format!(" at {at}")).unwrap_or_default();
    format!("every {}{at}", span(schedule.timetable.every_seconds))
}

pub fn table(schedules: &[ScheduleStatus]) -> String {
    if schedules.is_empty() {
        return "No schedules. `tierline snapshot schedule` makes one.\n".into();
    }
    let row = |it: &ScheduleStatus| {
        let notes = it
            .expendable
            .then(|| "expendable".into())
            .into_iter()
            .chain(it.error.iter().map(|it| format!("failed: {it}")));
        vec![
            Vec::from_iter(it.volumes.iter().map(|volume| format!("{}/{volume}", it.pool))).join(" "),
            it.name.clone(),
            when(it),
            it.keep.to_string(),
            it.last_taken.map_or("-".into(), local_time),
            local_time(it.next_due),
            Vec::<String>::from_iter(notes).join("; "),
        ]
    };
    terminal::table(
        &["VOLUMES", "SCHEDULE", "WHEN", "KEEP", "LAST", "NEXT", "NOTES"],
        schedules.iter().map(row),
    )
}
