//! The former members that were last seen holding other software's data, to say why they are missing.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tierline_config::DeviceSpec;

/// What each holds, by the name of its disk.
static OVERWRITTEN: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());

fn table() -> MutexGuard<'static, BTreeMap<String, String>> {
    OVERWRITTEN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn disk_of(member: &str) -> String {
    member.parse::<DeviceSpec>().map_or(member.into(), |spec| spec.base().to_string())
}

fn sentence(disk: &str, what: &str) -> String {
    format!("{disk} now holds {what}, so it is left alone and counts as missing")
}

/// Records what a member was found to hold, if anything. Only a change is an event.
pub fn note_overwritten(member: &str, what: Option<&str>) {
    let disk = disk_of(member);
    let Some(what) = what else { return drop(table().remove(&disk)) };
    if table().insert(disk.clone(), what.into()).as_deref() != Some(what) {
        tracing::warn!(event = "device.overwritten", device = disk, "{}", sentence(&disk, what));
    }
}

/// A sentence that says why a member is missing, if that is the reason. It does not block.
pub fn overwritten(member: &str) -> Option<String> {
    let disk = disk_of(member);
    table().get(&disk).map(|what| sentence(&disk, what))
}

/// Adds that reason to the names of missing members.
pub fn explain_missing(members: &mut [String]) {
    for member in members {
        if let Some(what) = table().get(&disk_of(member)) {
            *member = format!("{member} (which now holds {what})");
        }
    }
}
