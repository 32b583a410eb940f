//! `tierline events`.

use std::time::Duration;

use anyhow::Result;

use crate::client::Client;
use crate::settings::by_name;
use crate::{Printer, terminal};
use tierline_api_types::{Event, Severity};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    /// The least to show: info, warning or error
    #[arg(long, value_name = "LEVEL", value_parser = by_name::<Severity>, default_value = "info")]
    severity: Severity,
    /// Only those about this pool
    #[arg(long)]
    pool: Option<String>,
    /// Go on printing events as they come
    #[arg(long, short)]
    follow: bool,
}

impl Options {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let mut last = 0;
        loop {
            let mut events: Vec<Event> = client.get(&format!("events?after={last}"))?;
            last = events.last().map_or(last, |event| event.number);
            events.retain(|event| {
                event.severity >= self.severity && (self.pool.is_none() || event.pool == self.pool)
            });
            if !self.follow {
                return printer.print(&events, |events| match &events[..] {
                    [] => "no events".into(),
                    events => events.iter().map(line).collect(),
                });
            }
            events.iter().try_for_each(|event| printer.print(event, line))?;
            std::thread::sleep(FOLLOW_INTERVAL);
        }
    }
}

fn line(Event { time, severity, name, message, by, .. }: &Event) -> String {
    let by = by.as_ref().map(|token| format!(" (by {token})")).unwrap_or_default();
    format!("{time}  {:7}  {name:22}  {}{by}\n", terminal::word(severity), terminal::printable(message))
}
