//! Verifying the devices' labels and superblocks, and writing again what is damaged there. This runs on a reactor.

use futures::future::join_all;
use tierline_datapath::raid::superblocks::{mark_at, overwritten_by, read_if_sound, superblock_copy};
use tierline_datapath::raid::{Drive, Fence, Membership};
use tierline_format::address::BLOCK_BYTES;
use tierline_format::failed_devices::{self, FAILED_DEVICES_OFFSETS};
use tierline_format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS};
use tierline_format::lease::{CLAIM_OFFSET, HEARTBEAT_OFFSET, Mark, Page};
use tierline_format::{Error, Label};
use tierline_reactor::device::Device;
use uuid::Uuid;

use crate::Pool;

/// Returns how many pages of each drive were damaged. Superblocks are left to the next store of the catalog.
pub(crate) async fn mend_superblocks(pool: &Pool) -> Result<Vec<(Uuid, u64)>, Error> {
    let (tag, pool_name, membership) = (pool.tag, pool.catalog.uuid, pool.superblocks.membership.clone());
    let mend = pool.node.on(0, async move |engine| {
        let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
        let mut drives = membership.drives();
        drives.retain(|drive| !drive.is_failed());
        let found = join_all(drives.iter().map(|drive| mend(&membership, drive, pool_name, claim))).await;
        // The patrol deals with a drive that cannot be read at all.
        let found = drives.iter().zip(found).filter_map(|(drive, found)| Some((drive.uuid, found.ok()?)));
        let damaged: Vec<_> = found.filter(|(_, pages)| *pages > 0).collect();
        if !damaged.is_empty() {
            membership.rewrite().await?;
        }
        Ok(damaged)
    });
    mend.await?
}

/// The same for a scrub, which counts the damage. Returns the pages that it has repaired.
pub(crate) async fn scrub_superblocks(pool: &Pool) -> Result<u64, Error> {
    let (damaged, membership) = (mend_superblocks(pool).await?, &pool.superblocks.membership);
    for (uuid, pages) in &damaged {
        let drives = pool.superblocks.drives().filter(|drive| drive.uuid == *uuid);
        drives.for_each(|drive| (0..*pages).for_each(|_| membership.note_damage(drive)));
        membership.note_repairs(*pages);
    }
    Ok(damaged.iter().map(|(_, pages)| pages).sum())
}

async fn mend(membership: &Membership, drive: &Drive, pool: Uuid, claim: Mark) -> Result<u64, Error> {
    let (label, device) = (Label { pool, device: drive.uuid }, drive as &dyn Device);
    if let Some(what) = overwritten_by(device).await? {
        membership.fail(drive, format_args!("it has been overwritten with {what}"));
        return Ok(0);
    }
    let (label_page, claim_page, mut repairs) = (label.encode(), claim.encode(), Vec::new());
    for offset in LABEL_OFFSETS {
        if read_if_sound(device, offset, BLOCK_BYTES).await?.and_then(|page| Label::decode(&page))
            != Some(label)
        {
            repairs.push((offset, &label_page[..]));
        }
    }
    for offset in [CLAIM_OFFSET, HEARTBEAT_OFFSET] {
        if !matches!(mark_at(device, offset).await?, Page::Marked(_)) {
            repairs.push((offset, &claim_page[..]));
        }
    }
    let mut damaged = repairs.len() as u64;
    for offset in FAILED_DEVICES_OFFSETS {
        let page = read_if_sound(device, offset, BLOCK_BYTES).await?;
        damaged += u64::from(!page.is_some_and(|page| failed_devices::is_intact(&page)));
    }
    for copy in 0..SUPERBLOCK_OFFSETS.len() {
        damaged += u64::from(superblock_copy(device, label, copy, 0).await?.is_none());
    }
    if !repairs.is_empty() {
        membership.write_head(drive, Fence::Lease, &repairs).await?;
    }
    Ok(damaged)
}
