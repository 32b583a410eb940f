//! Where to look for a device that has moved.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tierline_reactor::device::Device;

use super::{BlockDevice, Footprint};

/// How many entries of a folder are searched.
const SEARCH_ENTRIES_MAX: usize = 4096;

type OpenDisks = Vec<(BlockDevice, Weak<dyn Device>)>;

/// The disks that this process has claimed. A search, which is repeated while a device is missing, spares them.
static OPEN: Mutex<OpenDisks> = Mutex::new(Vec::new());

fn open_disks() -> MutexGuard<'static, OpenDisks> {
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    open.retain(|(_, device)| device.strong_count() > 0);
    open
}

pub fn note_open(path: &Path, device: &Arc<dyn Device>) {
    if let Some(disk) = BlockDevice::at(path) {
        open_disks().push((disk, Arc::downgrade(device)));
    }
}

pub fn is_multipath_member(path: &Path) -> bool {
    BlockDevice::at(path).is_some_and(|device| device.multipath().is_some())
}

/// Where a device that was at `path` may be now: any block device, or any file in the same folder. The paths that
/// multipath holds are left out, and so are the disks that are open here, unless `includes_open`.
pub fn places_near(path: &Path, includes_open: bool) -> Vec<PathBuf> {
    let places: BTreeSet<_> = if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        BlockDevice::all().iter().map(BlockDevice::path).collect()
    } else {
        let entries = std::fs::read_dir(path.parent().unwrap_or(path)).into_iter().flatten().flatten();
        entries.take(SEARCH_ENTRIES_MAX).filter_map(|entry| entry.path().canonicalize().ok()).collect()
    };
    let is_free = |device: BlockDevice| {
        device.is_usable()
            && device.multipath().is_none()
            && (includes_open || open_disks().iter().all(|(open, _)| *open != device))
    };
    places.into_iter().filter(|path| BlockDevice::at(path).is_none_or(is_free)).collect()
}

/// One path for each disk. A multipath device is preferred, and then a device that nothing is built on.
pub fn distinct(mut paths: Vec<PathBuf>) -> Vec<PathBuf> {
    paths.sort_by_cached_key(|path| {
        BlockDevice::at(path).map(|device| (!device.is_multipath(), !device.holders().is_empty()))
    });
    let mut kept = Vec::<Footprint>::new();
    paths.retain(|path| {
        let new = Footprint::at(path).filter(|new| kept.iter().all(|old| old.overlap(new).is_none()));
        new.map(|new| kept.push(new)).is_some()
    });
    paths
}
