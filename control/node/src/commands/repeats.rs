//! Whether what exists is what an idempotent request asks for. A request that differs is refused, as it would be anyway.

use tierline_api_types::{Annotation, ChangeAnnotation, CloneVolume, CreateVolume, VolumeStatus};
use tierline_format::{Error, Export, volume_size};

fn require(name: &str, facts: &[(&str, bool)]) -> Result<(), Error> {
    match facts.iter().find(|(_, is_same)| !is_same) {
        Some((fact, _)) => Err(Error::Conflict(format!("{name} exists already, and differs in its {fact}"))),
        None => Ok(()),
    }
}

fn changes_nothing(change: &ChangeAnnotation, old: &Annotation) -> Result<bool, Error> {
    Ok(change.applied_to(old)? == *old)
}

pub(super) fn check_volume(request: &CreateVolume, old: &VolumeStatus) -> Result<(), Error> {
    let is_cache = old.origin.is_some();
    require(
        &format!("the volume {}/{}", old.pool, old.name),
        &[
            ("origin", request.origin == old.origin),
            ("size", is_cache || volume_size(request.size_bytes) == Some(old.size_bytes)),
            ("sector size", request.sector_bytes.is_none_or(|bytes| bytes == old.sector_bytes)),
            ("sync mode", request.sync == old.sync),
            ("settings", request.settings.applied_to(old.settings) == old.settings),
            ("snapshot limit", request.snapshot_limit_bytes.is_none_or(|it| it == old.snapshot_limit_bytes)),
            ("compression", request.compression.is_none_or(|codec| codec == old.compression)),
            ("deduplication", request.dedup.is_none_or(|is_on| is_on == old.dedup)),
            ("labels or comment", changes_nothing(&request.annotation, &old.annotation)?),
        ],
    )
}

pub(super) fn check_clone(request: &CloneVolume, old: &VolumeStatus) -> Result<(), Error> {
    require(
        &format!("the volume {}/{}", old.pool, old.name),
        &[
            ("parent", old.parent == Some(format!("{}/{}", old.pool, request.snapshot))),
            ("settings", request.settings.applied_to(old.settings) == old.settings),
            ("labels or comment", changes_nothing(&request.annotation, &old.annotation)?),
        ],
    )
}

pub(super) fn check_snapshot(name: &str, request: &ChangeAnnotation, old: &Annotation) -> Result<(), Error> {
    require(name, &[("labels or comment", changes_nothing(request, old)?)])
}

/// `names_are_given` is false if the request left them to be made from its first volume's, which may have been renamed.
pub(super) fn check_export(new: &Export, old: &Export, names_are_given: bool) -> Result<(), Error> {
    require(
        &format!("the export {}", old.name()),
        &[
            ("volumes", new.volumes.iter().flatten().eq(old.volumes.iter().flatten())),
            ("names", !names_are_given || (&new.nqn, &new.iqn) == (&old.nqn, &old.iqn)),
            ("hosts", (&new.hosts, new.any_host) == (&old.hosts, old.any_host)),
            ("access", (new.read_only, new.require_tls) == (old.read_only, old.require_tls)),
        ],
    )
}
