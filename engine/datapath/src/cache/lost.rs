//! Blocks that are beyond repair. They are marked as lost on the HDDs, so that they hold up no job and still give errors.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, Sectors, Shard, ShardBlock};
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::Buffer;

use super::Cache;
use super::read::Copy;
use crate::store::{Transfer, Writer};

impl Cache {
    /// Whether all of a block can be read.
    pub async fn is_sound(&self, shard: Shard, id: ShardBlock) -> bool {
        if self.log.has(shard, id) {
            return true;
        }
        let mut data = Buffer::recycled(BLOCK_BYTES);
        let dirty = self.slots(shard).find(id).filter(|(_, entry)| entry.is_dirty());
        if let Some((slot, entry)) = dirty {
            let mut copy = [Copy { shard, slot, entry, position: 0, failure: None }];
            self.read_slots(&mut copy, &mut data).await;
            if copy[0].failure.is_some() || entry.dirty == Sectors::ALL {
                return copy[0].failure.is_none();
            }
        }
        let mut block = [Transfer::to_read(shard, id, 0)];
        self.store.fetch(self, &mut block, CachingPolicy::NONE, &mut data).await;
        block[0].failure.is_none()
    }

    /// Has a block give errors until it is written again.
    pub async fn mark_lost(&self, shard: Shard, id: ShardBlock) -> Result<(), Failure> {
        self.forget(shard, id);
        let mut block = [Transfer::new(shard, id, 0, Checksum::LOST)];
        self.store.write(self, &mut block, &[], Writer::Host(None), |block| self.outdate(block)).await;
        block[0].failure.map_or(Ok(()), Err)
    }
}
