//! The log: without a write cache, a small write goes into the journal whole, and is acknowledged after one commit. It stays in
//! memory until enough others have come to fill stripes.

mod frames;

use std::ops::Range;
use std::time::Duration;

pub use frames::Log;
use frames::RECORDS_PER_BLOCK;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, Shard, ShardBlock, block_bytes};
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::dirty::GATHER_TIME;
use tierline_policies::tiering::Tier;
use tierline_reactor::{Buffer, time, yield_now};

use super::{Blocks, Cache};
use crate::store::meta::Needs;
use crate::store::space::Claim;
use crate::store::{Transfer, Writer};

/// A larger write is not worth writing twice.
const WRITE_BLOCKS_MAX: usize = 64;
const PAGES_GIVEN_UP_AT_ONCE: usize = 512;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

impl Cache {
    /// Flash takes a write and its commit quickly enough one after the other.
    pub(super) fn logs(&self) -> bool {
        let layout = self.lane.layout();
        let root = layout.index_of(layout.store.root.group);
        !self.lane.geometry.write_cache && root.is_some_and(|group| layout.groups[group].tier != Tier::Flash)
    }

    /// Logs `part` of some blocks, of which `data` has all, and returns those that it has not taken.
    pub(super) async fn write_log(
        &self,
        blocks: &Blocks<'_>,
        part: Range<usize>,
        data: &[u8],
    ) -> Result<Range<usize>, Failure> {
        if part.len() > WRITE_BLOCKS_MAX || !self.logs() {
            return Ok(part);
        }
        for block in part.clone() {
            match self.log_block(blocks.shard, blocks.id(block), &data[blocks.span.bytes(block)]).await {
                Err(Failure::NoSpace) => return Ok(block..part.end),
                logged => logged?,
            }
        }
        Ok(part.end..part.end)
    }

    async fn log_block(&self, shard: Shard, id: ShardBlock, data: &[u8]) -> Result<(), Failure> {
        let (log, failures) = (&self.log, self.log.failures.get());
        let attempt = |needs: &mut Needs<'_, Self>| {
            if !log.has_room_for(shard, id) {
                return Some(Ok(false));
            }
            let units = log.units_for(shard, id, &self.store.space(shard).heap);
            needs.units(shard, units, Claim::Host).then_some(())?;
            self.remove_slot(shard, id);
            log.put(shard, id, data, &mut self.store.space(shard).heap);
            Some(Ok(true))
        };
        while !self.store.edit(self, RECORDS_PER_BLOCK + 1, CachingPolicy::NONE, attempt).await? {
            let is_hopeless = || log.failures.get() != failures || self.lane.has_stopped();
            log.changed.until(|| log.has_room_for(shard, id) || is_hopeless()).await;
            if is_hopeless() {
                return Err(Failure::NoSpace);
            }
        }
        self.lane.journal.has_logged.set(true);
        log.changed.notify();
        Ok(())
    }

    /// The task that takes the log's blocks to the store.
    pub async fn empty_log_continually(&self) {
        let (log, stopped) = (&self.log, || self.lane.has_stopped());
        loop {
            log.changed.until(|| log.blocks() > 0 || log.has_vacated() || stopped()).await;
            time::timeout(GATHER_TIME, log.changed.until(|| log.is_half_full() || stopped())).await;
            if stopped() {
                return log.changed.notify();
            }
            let is_whole = self.store_log().await;
            log.failures.update(|failures| failures + u64::from(!is_whole));
            log.changed.notify();
            for shard in self.lane.shards() {
                self.give_up_log_pages(shard).await;
            }
            self.store.free_spare_books().await;
            if is_whole { yield_now().await } else { time::sleep(PAUSE_AFTER_ERROR).await }
        }
    }

    /// Says whether the store took all blocks.
    async fn store_log(&self) -> bool {
        let (mut data, mut blocks) =
            (Buffer::recycled(self.log.blocks() * BLOCK_BYTES), self.store.transfers.take());
        for shard in self.lane.shards() {
            self.log.take_all(shard, |id| {
                let position = blocks.len();
                blocks.push(Transfer::to_read(shard, id, position));
            });
        }
        for block in blocks.iter_mut() {
            let bytes = &mut data[block_bytes(block.position)];
            self.log.read(block.shard, block.id, bytes);
            block.checksum = Checksum::of(bytes);
        }
        let settle = |block: &Transfer| self.log.settle(block.shard, block.id);
        self.store.write(self, &mut blocks, &data, Writer::Destage(None), settle).await;
        blocks.iter().all(|block| block.failure.is_none())
    }

    async fn give_up_log_pages(&self, shard: Shard) {
        let give_up = |_: &mut Needs<'_, Self>| {
            Some(Ok(self.log.give_up_pages(shard, PAGES_GIVEN_UP_AT_ONCE, &mut self.store.space(shard).heap)))
        };
        while self.store.edit(self, PAGES_GIVEN_UP_AT_ONCE, CachingPolicy::NONE, give_up).await == Ok(true) {}
    }
}
