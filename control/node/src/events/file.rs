//! The event log's copy in the state directory: a line of JSON for each event.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tierline_api_types::Event;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// More than the file can have grown to.
const READ_BYTES_MAX: u64 = 128 << 20;

pub struct EventFile {
    path: PathBuf,
    /// `None` if the file has to be written anew, as its end may be torn.
    file: Option<File>,
    lines: usize,
    is_synced: bool,
    /// When and why the last write failed.
    failure: Option<(Instant, String)>,
}

fn lines_of<'a>(events: impl Iterator<Item = &'a Event>) -> String {
    events.filter_map(|event| serde_json::to_string(event).ok()).map(|line| line + "\n").collect()
}

impl EventFile {
    /// Returns it with the events that can be read, and whether any cannot.
    pub fn load(path: &Path) -> (Self, Vec<Event>, bool) {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(READ_BYTES_MAX).read_to_end(&mut bytes));
        let mut is_damaged = read.is_err_and(|error| error.kind() != ErrorKind::NotFound);
        let mut events = Vec::<Event>::new();
        for line in bytes.split_inclusive(|byte| *byte == b'\n') {
            match serde_json::from_slice::<Event>(line) {
                Ok(event) if events.last().is_none_or(|last| last.number < event.number) => {
                    events.push(event)
                }
                // A crash may tear the last line.
                _ => is_damaged |= line.ends_with(b"\n"),
            }
        }
        (Self { path: path.into(), file: None, lines: 0, is_synced: true, failure: None }, events, is_damaged)
    }

    /// Stores the last `new` of `events`. Once the file has `lines_max`, it starts again with only `events`.
    pub fn store(&mut self, events: &VecDeque<Event>, new: usize, lines_max: usize) {
        let is_due = self.failure.as_ref().map_or(new > 0, |(time, _)| time.elapsed() >= RETRY_INTERVAL);
        if !is_due {
            return;
        }
        let written = match self.file.take().filter(|_| self.lines + new <= lines_max) {
            Some(mut file) => {
                self.lines += new;
                let lines = lines_of(events.range(events.len().saturating_sub(new)..));
                file.write_all(lines.as_bytes()).map(|()| file)
            }
            None => self.rewrite(events),
        };
        self.failure = written.as_ref().err().map(|error| (Instant::now(), error.to_string()));
        (self.file, self.is_synced) = (written.ok(), false);
    }

    fn rewrite(&mut self, events: &VecDeque<Event>) -> io::Result<File> {
        let draft = self.path.with_extension("jsonl.new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        let written = (file.write_all(lines_of(events.iter()).as_bytes()))
            .and_then(|()| file.sync_all())
            .and_then(|()| std::fs::rename(&draft, &self.path));
        if written.is_err() {
            // On a full filesystem, the other state files need the room more.
            let _ = std::fs::remove_file(&draft);
        }
        written?;
        File::open(self.path.with_file_name("."))?.sync_all()?;
        self.lines = events.len();
        Ok(file)
    }

    /// The file, if it has been written since the last call. Syncing takes long, so the caller does it without a lock.
    pub fn take_unsynced(&mut self) -> Option<File> {
        let is_synced = std::mem::replace(&mut self.is_synced, true);
        self.file.as_ref().filter(|_| !is_synced)?.try_clone().ok()
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.as_ref().map(|(_, error)| format!("cannot write {}: {error}", self.path.display()))
    }
}
