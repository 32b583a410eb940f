//! Verifying the devices' heads, and writing again what is damaged there. This runs on a reactor.

use futures::future::join_all;
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::Pool;
use crate::Error;
use crate::address::BLOCK_BYTES;
use crate::format::Label;
use crate::format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS};
use crate::format::lease::{BEAT_OFFSET, CLAIM_OFFSET, Mark, Page};
use crate::format::roster::{self, ROSTER_OFFSETS};
use crate::raid::head::{mark_at, overwritten_by, read_if_sound, superblock_copy};
use crate::raid::{Drive, Fence, Roster};

impl Pool {
    /// Returns how many pages of each drive were damaged. Superblocks are left to the next store of the catalog.
    pub(super) async fn mend_heads(&self) -> Result<Vec<(Uuid, u64)>, Error> {
        let (tag, pool, roster) = (self.tag, self.catalog.uuid, self.heads.roster.clone());
        let mend = self.node.on(0, async move |engine| {
            let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
            let mut drives = roster.drives();
            drives.retain(|drive| !drive.is_failed());
            let found = join_all(drives.iter().map(|drive| mend(&roster, drive, pool, claim))).await;
            // The patrol deals with a drive that cannot be read at all.
            let found = drives.iter().zip(found).filter_map(|(drive, found)| Some((drive.uuid, found.ok()?)));
            let damaged: Vec<_> = found.filter(|(_, pages)| *pages > 0).collect();
            if !damaged.is_empty() {
                roster.rewrite().await?;
            }
            Ok(damaged)
        });
        mend.await?
    }

    /// The same for a scrub, which counts the damage. Returns the pages that it has repaired.
    pub(super) async fn scrub_heads(&self) -> Result<u64, Error> {
        let (damaged, roster) = (self.mend_heads().await?, &self.heads.roster);
        for (uuid, pages) in &damaged {
            let drives = self.heads.drives().filter(|drive| drive.uuid == *uuid);
            drives.for_each(|drive| (0..*pages).for_each(|_| roster.note_damage(drive)));
            roster.note_repairs(*pages);
        }
        Ok(damaged.iter().map(|(_, pages)| pages).sum())
    }
}

async fn mend(roster: &Roster, drive: &Drive, pool: Uuid, claim: Mark) -> Result<u64, Error> {
    let (label, device) = (Label { pool, device: drive.uuid }, drive as &dyn Device);
    if let Some(what) = overwritten_by(device).await? {
        roster.fail(drive, format_args!("it has been overwritten with {what}"));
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
    for offset in [CLAIM_OFFSET, BEAT_OFFSET] {
        if !matches!(mark_at(device, offset).await?, Page::Marked(_)) {
            repairs.push((offset, &claim_page[..]));
        }
    }
    let mut damaged = repairs.len() as u64;
    for offset in ROSTER_OFFSETS {
        let page = read_if_sound(device, offset, BLOCK_BYTES).await?;
        damaged += u64::from(!page.is_some_and(|page| roster::is_intact(&page)));
    }
    for copy in 0..SUPERBLOCK_OFFSETS.len() {
        damaged += u64::from(superblock_copy(device, label, copy, 0).await?.is_none());
    }
    if !repairs.is_empty() {
        roster.write_head(drive, Fence::Lease, &repairs).await?;
    }
    Ok(damaged)
}
