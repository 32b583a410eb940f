//! The event log: the newest of the daemon's log records that have an `event` field. An event gets its number as it is
//! written to the state directory, so a number that anyone has seen is not used again after a crash of the daemon.

mod file;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam_queue::ArrayQueue;
use serde::Serialize;
use serde_json::Value;
use tierline_api_types::{Event, Severity};
use tracing::field::{Field, Visit};
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use self::file::EventFile;
use crate::request::Request;

const EVENTS_MAX: usize = 4096;
const MESSAGE_CHARS_MAX: usize = 2000;
const FILE_NAME: &str = "events.jsonl";
const STORE_INTERVAL: Duration = Duration::from_millis(250);

static LOG: LazyLock<EventLog> = LazyLock::new(|| EventLog::new(EVENTS_MAX));

struct EventLog {
    /// Reactors add to this, and so take no lock.
    fresh: ArrayQueue<Event>,
    numbered: Mutex<Numbered>,
}

#[derive(Default)]
struct Numbered {
    events: VecDeque<Event>,
    file: Option<EventFile>,
}

impl Numbered {
    fn last_number(&self) -> u64 {
        self.events.back().map_or(0, |event| event.number)
    }
}

impl EventLog {
    fn new(capacity: usize) -> Self {
        Self { fresh: ArrayQueue::new(capacity), numbered: Mutex::default() }
    }

    /// Goes on from the events in a file, and keeps them there. Says whether some could not be read.
    fn attach(&self, path: &Path) -> bool {
        let (file, mut events, is_damaged) = EventFile::load(path);
        let events = events.split_off(events.len().saturating_sub(self.fresh.capacity())).into();
        *self.numbered.lock().unwrap_or_else(PoisonError::into_inner) = Numbered { events, file: Some(file) };
        is_damaged
    }

    /// Numbers and stores the fresh events.
    fn settle(&self) -> MutexGuard<'_, Numbered> {
        let (mut numbered, capacity) =
            (self.numbered.lock().unwrap_or_else(PoisonError::into_inner), self.fresh.capacity());
        let mut new = 0;
        while let Some(event) = self.fresh.pop() {
            let number = numbered.last_number().saturating_add(1);
            if numbered.events.len() == capacity {
                numbered.events.pop_front();
            }
            numbered.events.push_back(Event { number, ..event });
            new += 1;
        }
        if let Numbered { events, file: Some(file) } = &mut *numbered {
            file.store(events, new, 2 * capacity);
        }
        numbered
    }

    fn after(&self, number: u64) -> Vec<Event> {
        let numbered = self.settle();
        // A number that is yet to come is from a log that has been lost.
        let number = if number > numbered.last_number() { 0 } else { number };
        numbered.events.iter().filter(|event| event.number > number).cloned().collect()
    }

    fn sync(&self) {
        let file = self.settle().file.as_mut().and_then(EventFile::take_unsynced);
        // A filesystem that fails this fails the next write too, which is reported.
        let _ = file.map(|file| file.sync_data());
    }
}

/// The events with a higher number, oldest first.
pub fn after(number: u64) -> Vec<Event> {
    LOG.after(number)
}

pub fn last_number() -> u64 {
    LOG.settle().last_number()
}

/// Why the events are only in memory for now.
pub fn storing_failure() -> Option<String> {
    LOG.settle().file.as_ref()?.failure()
}

/// The thread that stores events. Dropping it stores the last ones.
pub struct Keeper(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

/// Loads the events of earlier runs from a state directory, and keeps new ones there.
pub fn keep_in(state_dir: &Path) -> Keeper {
    let path = state_dir.join(FILE_NAME);
    if LOG.attach(&path) {
        tracing::error!(
            event = "state.damaged",
            "{} is damaged, so some earlier events are lost",
            path.display()
        );
    }
    let (running, stopped) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        while stopped.recv_timeout(STORE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            LOG.sync();
        }
        LOG.sync();
    });
    Keeper(Some((running, thread)))
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}

/// The fields that a request sets, as words for an event.
pub fn settings_in(request: &impl Serialize) -> String {
    fn words((key, value): (String, Value)) -> Vec<String> {
        match value {
            Value::Null => Vec::new(),
            Value::Object(labels) if key == "labels" => {
                let label = |(key, value): (String, Value)| match value {
                    Value::Null => format!("no label {key}"),
                    value => format!("label {key}={value}"),
                };
                labels.into_iter().map(label).collect()
            }
            comment if key == "comment" => vec![format!("comment {comment}")],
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
        let request = Request::current();
        let by = request.as_ref().and_then(|request| request.note_event());
        let mut fields = Fields(Event { time, severity, by, ..Event::default() });
        record.record(&mut fields);
        LOG.fresh.force_push(fields.0);
        // A request never runs on a reactor, so it can store its event before it is answered.
        if request.is_some() {
            drop(LOG.settle());
        }
    }
}

/// Fills in an event from a log record.
struct Fields(Event);

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "event" => self.0.name = value.into(),
            "pool" => self.0.pool = Some(value.into()),
            _ => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if field.name() == "message" {
            self.0.message = format!("{value:?}").chars().take(MESSAGE_CHARS_MAX).collect();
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

    #[test]
    fn file_stays_bounded_and_damage_costs_only_its_lines() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE_NAME);
        let run = |events| {
            let log = EventLog::new(3);
            let is_damaged = log.attach(&path);
            for _ in 0..events {
                log.fresh.force_push(Event::default());
                log.sync();
                assert!(std::fs::read_to_string(&path).unwrap().lines().count() <= 6);
            }
            (log.after(0).iter().map(|event| event.number).collect::<Vec<_>>(), is_damaged)
        };
        let edit = |change: fn(String) -> String| {
            std::fs::write(&path, change(std::fs::read_to_string(&path).unwrap())).unwrap();
        };
        assert_eq!(run(20), (vec![18, 19, 20], false));
        edit(|text| text + "{\"number\":21,\"ti");
        assert_eq!(run(1), (vec![19, 20, 21], false));
        edit(|text| text.replace("\"number\":20", "\0\0"));
        assert_eq!(run(1), (vec![19, 21, 22], true));
    }
}
