//! Blocks that are beyond repair. They are marked as lost on the HDDs, so that they hold up no job and still give errors.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk, Sectors};
use tierline_reactor::Buffer;

use super::Cache;
use super::read::Copy;
use crate::journal::Room;
use crate::store::Transfer;

impl Cache {
    /// Those of some blocks that are no loss, as they can be read or hold nothing.
    pub async fn sound_among(&self, chunk: PoolChunk, blocks: BlockSet) -> BlockSet {
        let lock = self.store.lock(chunk, 0..CHUNK_BLOCKS).await;
        let (mut data, mut sound, mut on_disks) = (Buffer::recycled(CHUNK_BYTES), blocks, blocks);
        let dirty = blocks.iter().filter_map(|block| {
            let (slot, entry) = self.slots(chunk.shard).find(chunk.block(block))?;
            entry.is_dirty().then_some(Copy {
                shard: chunk.shard,
                slot,
                entry,
                position: block,
                failure: None,
            })
        });
        let mut copies: Vec<_> = dirty.collect();
        self.read_slots(&mut copies, &mut data).await;
        for copy in copies {
            if copy.failure.is_some() {
                sound.remove(copy.position);
            } else if copy.entry.dirty == Sectors::ALL {
                on_disks.remove(copy.position);
            }
        }
        let on_disks = on_disks.without(self.store.vacant_blocks(self, chunk).await);
        let mut transfers: Vec<_> = on_disks.iter().map(|block| Transfer::new(chunk, block, block)).collect();
        self.store.fetch(self, &[lock], &mut transfers, &mut data).await;
        transfers.iter().filter(|it| it.failure.is_some()).for_each(|it| sound.remove(it.block));
        sound
    }

    /// Has a block give errors until it is written again.
    pub async fn mark_lost(&self, room: &Room<'_>, chunk: PoolChunk, block: usize) -> Result<(), Failure> {
        let lock = self.store.lock(chunk, block..block + 1).await;
        self.discard(room, chunk, block..block + 1);
        let mut transfer = [Transfer::new(chunk, block, 0).lost()];
        self.store.write(self, &[lock], &mut transfer, &[0; BLOCK_BYTES]).await;
        transfer[0].failure.map_or(Ok(()), Err)
    }
}
