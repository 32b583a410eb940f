//! What the disks say of themselves. A thread of its own asks them, since a sick disk may take long to answer.

mod report;
pub mod smartctl;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use tierline_api_types::DiskStatus;
use tierline_config::DeviceSpec;
use uuid::Uuid;

use self::report::Report;
use crate::disks::Disk;

const INTERVAL: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Entry {
    /// The members that are on it. With other members it may be another disk under the same name.
    members: BTreeSet<Uuid>,
    status: Option<DiskStatus>,
    asked: Option<Instant>,
}

type Entries = Mutex<BTreeMap<PathBuf, Entry>>;

fn lock(entries: &Entries) -> MutexGuard<'_, BTreeMap<PathBuf, Entry>> {
    entries.lock().unwrap_or_else(PoisonError::into_inner)
}

fn path_of(device: &str) -> Option<PathBuf> {
    device.parse::<DeviceSpec>().ok()?.path().cloned()
}

pub struct Poller {
    entries: Arc<Entries>,
    thread: Thread,
}

impl Poller {
    pub fn start() -> Self {
        let entries = Arc::<Entries>::default();
        let weak = Arc::downgrade(&entries);
        let thread = std::thread::spawn(move || {
            while let Some(pause) = weak.upgrade().map(|entries| ask_next(&entries)) {
                std::thread::park_timeout(pause);
            }
        });
        Self { entries, thread: thread.thread().clone() }
    }

    /// From now on it asks the disks of these devices, and new ones at once.
    pub fn watch<'a>(&self, devices: impl Iterator<Item = (&'a str, Uuid)>) {
        let mut wanted = BTreeMap::<_, BTreeSet<_>>::new();
        for (path, uuid) in devices.filter_map(|(name, uuid)| Some((path_of(name)?, uuid))) {
            wanted.entry(path).or_default().insert(uuid);
        }
        let mut entries = lock(&self.entries);
        entries.retain(|path, entry| wanted.get(path) == Some(&entry.members));
        for (path, members) in wanted {
            entries.entry(path).or_insert_with(|| {
                self.thread.unpark();
                Entry { members, ..Entry::default() }
            });
        }
    }

    pub fn ask_again(&self) {
        lock(&self.entries).values_mut().for_each(|entry| entry.asked = None);
        self.thread.unpark();
    }

    /// Whether the device is on a disk of Linux that has yet to be asked.
    pub fn is_awaited(&self, device: &str) -> bool {
        path_of(device).is_some() && self.status(device).is_none()
    }

    /// `None` if the device is on no disk of Linux, or that has yet to be asked.
    pub fn status(&self, device: &str) -> Option<DiskStatus> {
        lock(&self.entries).get(&path_of(device)?)?.status.clone()
    }
}

/// Asks the disk whose turn it is. Returns how long it is until the next one's.
fn ask_next(entries: &Entries) -> Duration {
    let (path, members, last) = {
        let mut entries = lock(entries);
        let Some((path, entry)) = entries.iter_mut().min_by_key(|(_, entry)| entry.asked) else {
            return INTERVAL;
        };
        if let Some(pause) = entry.asked.and_then(|asked| INTERVAL.checked_sub(asked.elapsed())) {
            return pause;
        }
        entry.asked = Some(Instant::now());
        (path.clone(), entry.members.clone(), entry.status.clone())
    };
    let status = ask(&path, last.unwrap_or_default());
    if let Some(entry) = lock(entries).get_mut(&path).filter(|entry| entry.members == members) {
        entry.status = Some(status);
    }
    Duration::ZERO
}

/// A disk that is asleep, or does not answer, keeps its `last` verdict.
fn ask(path: &Path, last: DiskStatus) -> DiskStatus {
    let disk = Disk::at(path);
    // A multipath device passes on no SMART commands, but each of its paths does.
    let paths = disk.as_ref().map(|disk| disk.paths.clone()).filter(|paths| !paths.is_empty());
    let mut report = Report::Unsupported;
    for path in paths.unwrap_or_else(|| vec![path.into()]) {
        report = smartctl::ask(&path).map_or_else(Report::Failed, |output| Report::parse(&output));
        if !matches!(report, Report::Failed(_)) {
            break;
        }
    }
    let is_block_device = path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device());
    let earlier = DiskStatus { temperature_celsius: None, smart_error: None, ..last };
    let status = match report {
        Report::Read(status) => status,
        Report::Failed(error) if is_block_device => DiskStatus { smart_error: Some(error), ..earlier },
        Report::Failed(_) | Report::Asleep | Report::Unsupported => earlier,
    };
    let (model, serial, size_bytes) =
        disk.map(|disk| (disk.model, disk.serial, Some(disk.size_bytes))).unwrap_or_default();
    DiskStatus { model: status.model.or(model), serial: status.serial.or(serial), size_bytes, ..status }
}
