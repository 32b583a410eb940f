//! Giving blocks another pool address without their leaving any cache.
//!
//! The caller keeps hosts away from both chunks, and has them locked on the HDDs.

use tierline_reactor::Buffer;

use super::Cache;
use super::slot_table::Flags;
use crate::Failure;
use crate::address::{BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk};
use crate::disks::Transfer;

/// Some blocks on their way to the same places in another chunk of their shard.
#[derive(Clone, Copy)]
pub struct Transplant {
    pub from: PoolChunk,
    pub to: PoolChunk,
    pub blocks: BlockSet,
}

impl Cache {
    /// The journal room for a transplant and for giving up its old chunk, as records and bursts.
    pub const TRANSPLANT_RESERVATION: (usize, usize) = (3 * CHUNK_BLOCKS, 2);

    /// Copies what the HDDs have of the blocks, over whatever is there. It changes nothing that anyone can read.
    /// Returns the blocks that are lost, as they will be at their new address.
    pub async fn copy_on_disks(
        &self,
        Transplant { from, to, blocks }: Transplant,
    ) -> Result<BlockSet, Failure> {
        blocks.runs().for_each(|run| self.discard(to, run));
        // What has made the blocks' old contents unreachable must outlast a crash.
        self.lane.journal.sync().await?;

        let (mut transfers, mut data) = (self.disks.transfers.take(), Buffer::recycled(CHUNK_BYTES));
        let failure = |transfers: &[Transfer]| transfers.iter().find_map(|transfer| transfer.failure);
        let stored = blocks.iter().filter(|block| !self.covers(from, *block));
        transfers.extend(stored.map(|block| Transfer::new(from, block, block)));
        self.disks.fetch(self, &mut transfers, &mut data).await;
        transfers
            .iter_mut()
            .filter(|it| it.failure == Some(Failure::Checksum))
            .for_each(|it| *it = it.lost());
        failure(&transfers).map_or(Ok(()), Err)?;
        transfers.iter_mut().for_each(|transfer| (transfer.chunk, transfer.is_covered) = (to, true));
        self.disks.write(self, &mut transfers, &data).await;
        let mut lost = self.lane.losses.of(from).common(blocks);
        transfers
            .iter()
            .for_each(|it| if it.is_lost { lost.insert(it.block) } else { lost.remove(it.block) });
        failure(&transfers).map_or(Ok(lost), Err)
    }

    /// Has every cached copy go by its new address. The caller keeps its records together with those of the map.
    pub fn rekey(&self, Transplant { from, to, blocks }: Transplant) {
        let (guest, mut slots) = (self.guest.borrow(), self.slots(from.shard));
        for block in blocks.iter() {
            let (old, new) = (self.key(from, block), self.key(to, block));
            self.memory.rekey(old, new);
            self.offers.withdraw(old.1);
            guest.iter().for_each(|guest| guest.rekey(old.1, new.1));
            if let Some((slot, entry)) = slots.find(from.block(block)) {
                if entry.flags.has(Flags::DUE) {
                    self.note_due(to.shard, to.block(block));
                }
                slots.rekey(slot, entry, to.block(block));
            }
        }
    }
}
