//! Giving blocks another pool address without their leaving any cache.

use std::slice;

use tierline_format::Failure;
use tierline_format::address::{BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk};
use tierline_reactor::Buffer;

use super::Cache;
use super::ssd::slot_table::Flags;
use crate::journal::Room;
use crate::store::{ChunkLocks, Transfer};

/// Some blocks on their way to the same places in another chunk of their shard.
#[derive(Clone, Copy)]
pub struct BlockMove {
    pub from: PoolChunk,
    pub to: PoolChunk,
    pub blocks: BlockSet,
}

impl Cache {
    /// The journal room for a block move and for giving up its old chunk, as records and bursts.
    pub const BLOCK_MOVE_RESERVATION: (usize, usize) = (3 * CHUNK_BLOCKS, 2);

    /// Copies what the HDDs have of the blocks, over whatever is there. It changes nothing that anyone can read.
    /// Returns the blocks that are lost, as they will be at their new address.
    pub async fn copy_on_disks(
        &self,
        room: &Room<'_>,
        locks: &ChunkLocks<'_>,
        BlockMove { from, to, blocks }: BlockMove,
    ) -> Result<BlockSet, Failure> {
        blocks.runs().for_each(|run| self.discard(room, to, run));
        // What has made the blocks' old contents unreachable must outlast a crash.
        self.lane.journal.sync().await?;

        let (mut transfers, mut data) = (self.store.transfers.take(), Buffer::recycled(CHUNK_BYTES));
        let failure = |transfers: &[Transfer]| transfers.iter().find_map(|transfer| transfer.failure);
        let stored = blocks.iter().filter(|block| !self.covers(from, *block));
        transfers.extend(stored.map(|block| Transfer::new(from, block, block)));
        self.store.fetch(self, slice::from_ref(locks.of(from)), &mut transfers, &mut data).await;
        transfers
            .iter_mut()
            .filter(|it| it.failure == Some(Failure::Checksum))
            .for_each(|it| *it = it.lost());
        failure(&transfers).map_or(Ok(()), Err)?;
        transfers.iter_mut().for_each(|transfer| (transfer.chunk, transfer.is_covered) = (to, true));
        self.store.write(self, slice::from_ref(locks.of(to)), &mut transfers, &data).await;
        let mut lost = self.lane.permanent_errors.of(from).common(blocks);
        transfers
            .iter()
            .for_each(|it| if it.is_lost { lost.insert(it.block) } else { lost.remove(it.block) });
        failure(&transfers).map_or(Ok(lost), Err)
    }

    /// Has every cached copy go by its new address.
    pub fn rekey(&self, room: &Room<'_>, BlockMove { from, to, blocks }: BlockMove) {
        room.assert_fits(blocks.count() as usize);
        assert!(self.lane.journal.is_in_group(), "a crash could keep the map's change and lose the cache's");
        let (client, mut slots) = (self.client.borrow(), self.slots(from.shard));
        for block in blocks.iter() {
            let (old, new) = (self.key(from, block), self.key(to, block));
            self.memory.rekey(old, new);
            self.offers.withdraw(old.1);
            client.iter().for_each(|client| client.rekey(old.1, new.1));
            if let Some((slot, entry)) = slots.find(from.block(block)) {
                if entry.flags.has(Flags::DUE) {
                    self.note_due(to.shard, to.block(block));
                }
                slots.rekey(slot, entry, to.block(block));
            }
        }
    }
}
