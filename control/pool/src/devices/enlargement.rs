//! Giving a RAID group the rest of its disks, once all have been replaced by larger ones.

use bytesize::ByteSize;
use tierline_format::{Catalog, Error, GroupId, GroupRecord};
use tierline_reactor::device::Device;

use super::switch;
use crate::Pool;
use crate::create::member_bytes;

/// A group that can be larger, and the catalog in which it is.
pub(crate) fn find(pool: &Pool) -> Option<(GroupId, Catalog)> {
    let old = &pool.catalog;
    // A removal may have set aside the end of a group, and a sweep has to know where its group ends.
    if old.store?.removal.is_some() {
        return None;
    }
    let is_settled = |group: &GroupRecord| !group.is_degraded() && group.sweep.is_none();
    old.hdd.iter().enumerate().filter(|(_, group)| is_settled(group)).find_map(|(index, group)| {
        let sizes = group.members.iter().map(|member| pool.superblocks.drive(member).size());
        let bytes = sizes.min().map(member_bytes).filter(|bytes| *bytes > group.member_bytes)?;
        let new = old.with_enlarged_group(index, bytes).filter(|new| new.check().is_ok())?;
        Some((GroupId::Hdd(group.number()?.into()), new))
    })
}

pub(crate) async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let Some((group, catalog)) = find(pool) else { return Ok(()) };
    switch::switch_to(pool, catalog).await?;
    pool.jobs.relocation = Default::default();
    let (name, size) = (&pool.catalog.name, ByteSize(pool.catalog.geometry.capacity_bytes()));
    tracing::info!(
        event = "pool.grown",
        pool = name,
        "all disks of {group} are larger now, so the pool {name} has grown to {size}"
    );
    Ok(())
}
