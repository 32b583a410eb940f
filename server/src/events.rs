//! The event log: the newest of the daemon's log records that have an `event` field.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fmt::Debug;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::SystemTime;

use crossbeam_queue::ArrayQueue;
use serde::Serialize;
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Instrument, Level, Span, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use crate::api::types::{Event, Severity};

const EVENTS_MAX: usize = 4096;

static LOG: LazyLock<EventLog> = LazyLock::new(|| EventLog::new(EVENTS_MAX));

struct EventLog {
    /// Reactors add to this, and so take no lock.
    fresh: ArrayQueue<Event>,
    numbered: Mutex<VecDeque<Event>>,
}

impl EventLog {
    fn new(capacity: usize) -> Self {
        Self { fresh: ArrayQueue::new(capacity), numbered: Mutex::default() }
    }

    fn after(&self, number: u64) -> Vec<Event> {
        let mut events = self.numbered.lock().unwrap_or_else(PoisonError::into_inner);
        let mut last = events.back().map_or(0, |event| event.number);
        // A number that is yet to come is from before a restart.
        let number = if number > last { 0 } else { number };
        while let Some(event) = self.fresh.pop() {
            if events.len() == self.fresh.capacity() {
                events.pop_front();
            }
            last += 1;
            events.push_back(Event { number: last, ..event });
        }
        events.iter().filter(|event| event.number > number).cloned().collect()
    }
}

/// The events with a higher number, oldest first.
pub fn after(number: u64) -> Vec<Event> {
    LOG.after(number)
}

tokio::task_local! {
    /// Whose request the task carries out, and whether that has had an event.
    static CAUSE: (Option<String>, Cell<bool>);
}

/// Has the events of `work` name a token, and says whether there were any.
pub async fn attribute<T>(by: Option<String>, work: impl Future<Output = T>) -> (T, bool) {
    let span = by.as_ref().map_or_else(Span::none, |token| tracing::info_span!("api", token));
    let work = async { (work.await, CAUSE.with(|(_, has_event)| has_event.get())) };
    CAUSE.scope((by, Cell::new(false)), work.instrument(span)).await
}

/// The fields that a request sets, as words for an event.
pub fn settings_in(request: &impl Serialize) -> String {
    fn words((key, value): (String, Value)) -> Vec<String> {
        match value {
            Value::Null => Vec::new(),
            Value::Object(fields) => fields.into_iter().flat_map(words).collect(),
            value => vec![format!("{key} {}", value.to_string().trim_matches('"'))],
        }
    }
    words((String::new(), serde_json::to_value(request).unwrap_or_default())).join(", ")
}

pub struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, record: &tracing::Event<'_>, _: Context<'_, S>) {
        if record.metadata().fields().field("event").is_none() {
            return;
        }
        let severity = match *record.metadata().level() {
            Level::ERROR => Severity::Error,
            Level::WARN => Severity::Warning,
            _ => Severity::Info,
        };
        let time =
            humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string();
        let by = CAUSE.try_with(|(by, has_event)| {
            has_event.set(true);
            by.clone()
        });
        let mut event = Event { time, severity, by: by.ok().flatten(), ..Event::default() };
        record.record(&mut event);
        LOG.fresh.force_push(event);
    }
}

impl Visit for Event {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "event" => self.name = value.into(),
            "pool" => self.pool = Some(value.into()),
            _ => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if field.name() == "message" {
            self.message = format!("{value:?}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn log_keeps_the_newest_and_gives_each_once() {
        let log = EventLog::new(3);
        let add = |names: &[&str]| {
            names.iter().for_each(|name| {
                _ = log.fresh.force_push(Event { name: (*name).into(), ..Event::default() })
            });
        };
        let after = |number| log.after(number).into_iter().map(|event| event.name).collect::<String>();
        add(&["a", "b", "c", "d"]);
        assert_eq!(after(0), "bcd");
        add(&["e"]);
        assert_eq!([3, 4, 0, 99].map(after), ["e", "", "cde", "cde"]);
    }
}
