//! What a dry run says of volumes and snapshots that are to be deleted.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use tierline_api_types::plans::DryRunReport;
use tierline_format::{Catalog, Error, Volume, VolumeId};
use tierline_pool::Pool;
use tierline_pool::monitor::Stats;
use tierline_pool::volumes::space;

use super::snapshots::listed;
use crate::run::Run;
use crate::status;

fn of_volume(catalog: &Catalog, volume: &Volume, stats: &Stats) -> String {
    let (status, name) =
        (status::of_volume_in(catalog, volume, stats, 0), format!("{}/{}", catalog.name, volume.name));
    if let Some(origin) = status.origin {
        return format!("delete the remote cache {name}, all of whose data stays in {origin}");
    }
    // Shared blocks count for the oldest volume, so a clone may use no space and still be the last to read them.
    let holds =
        (!status.counting).then(|| format!(", which holds {}", ByteSize(status.stats.referenced_bytes)));
    let shared = Some(ByteSize(status.stats.deduplicated_bytes)).filter(|bytes| bytes.0 > 0);
    let shared = shared
        .map(|bytes| format!("; it also has {bytes} in shared blocks, of which it may be the last owner"));
    format!("delete the volume {name}{}{}", holds.unwrap_or_default(), shared.unwrap_or_default())
}

pub(super) async fn deletions(
    run: Run,
    pool: &Pool,
    is_doomed: impl Fn(VolumeId) -> bool,
) -> Result<Vec<String>, Error> {
    if run == Run::Real {
        return Ok(Vec::new());
    }
    let (catalog, stats) = (pool.catalog(), pool.stats().await?);
    let volumes = catalog.volumes.iter().filter(|volume| !catalog.hides(volume) && is_doomed(volume.id));
    let snapshots =
        catalog.snapshots.iter().filter(|snapshot| is_doomed(snapshot.id)).filter_map(|snapshot| {
            let volume = &catalog.volume(snapshot.volume)?.name;
            let shares = stats.1.get(&snapshot.volume).is_some_and(|it| it.deduplicated_bytes > 0);
            let shared = if shares { "; it may be the last owner of shared blocks too" } else { "" };
            Some(format!("delete the snapshot {}/{volume}@{}{shared}", catalog.name, snapshot.name))
        });
    Ok(volumes.map(|volume| of_volume(catalog, volume, &stats)).chain(snapshots).collect())
}

/// The same with what that frees and with the clones that stay, for some of a pool.
pub(super) async fn deletion(run: Run, pool: &Pool, units: &[VolumeId]) -> Result<DryRunReport, Error> {
    if run == Run::Real {
        return Ok(DryRunReport::default());
    }
    let (catalog, doomed) = (pool.catalog(), BTreeSet::from_iter(units));
    let freed_bytes = space::freed_by(pool, units).await?;
    let mut report =
        DryRunReport::from(deletions(run, pool, |id| doomed.contains(&id)).await?).freeing(freed_bytes);
    let is_clone = |it: &&Volume| catalog.parent_of(it.id).is_some_and(|parent| doomed.contains(&parent));
    let clones = Vec::from_iter(catalog.volumes.iter().filter(is_clone).map(|clone| clone.name.clone()));
    if !clones.is_empty() {
        let noun = if clones.len() == 1 { "clone" } else { "clones" };
        report.would.push(format!("keep the {noun} {}, with all data", listed(&catalog.name, &clones)));
    }
    Ok(report)
}
