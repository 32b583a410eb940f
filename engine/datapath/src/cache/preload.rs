//! Blocks that enter the cache without being asked for: the pages that `promotion` picks, pinned volumes, and what an earlier cache had.

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CacheSlot, Sectors, Shard, ShardBlock, page_blocks};
use tierline_format::{Failure, VolumeId};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::{Kind, PageVisit, free_slots_wanted};
use tierline_policies::tiering::Tier;
use tierline_reactor::{Buffer, yield_now};

use super::fill::Offer;
use super::ssd::slot_table::Flags;
use super::{Blocks, Cache, Hint};

const SLOTS_PER_TURN: u32 = 4096;

/// Of a chunk's pages, a bit for each.
#[derive(Clone, Copy, Default)]
pub struct Pages {
    pub resident: u16,
    pub promoted: u16,
}

/// Some blocks of a lane, by the rows of their ids.
#[derive(Clone, Default)]
pub struct BlockList {
    pub lane: u32,
    rows: FxHashMap<(Shard, u32), BlockSet>,
    count: u64,
}

impl BlockList {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Says whether it had the block.
    pub fn remove(&mut self, shard: Shard, id: ShardBlock) -> bool {
        let blocks =
            self.rows.get_mut(&(shard, id.row())).filter(|blocks| blocks.contains(id.within_chunk()));
        let had = blocks
            .map(|it| *it = it.without(BlockSet::of(id.within_chunk()..id.within_chunk() + 1)))
            .is_some();
        self.count -= u64::from(had);
        had
    }
}

impl Cache {
    /// The hosts' blocks that the SSDs have.
    pub async fn list_blocks(&self) -> BlockList {
        let mut list = BlockList { lane: self.lane.index, ..BlockList::default() };
        for (shard, slot) in
            self.lane.shards().flat_map(|shard| (0..self.lane.geometry.slots).map(move |slot| (shard, slot)))
        {
            let entry = self.slots(shard).get(CacheSlot(slot));
            if let Some(id) = entry.map(|entry| entry.block).filter(|id| self.page_at(*id).is_none()) {
                list.rows.entry((shard, id.row())).or_default().insert(id.within_chunk());
            }
            if slot % SLOTS_PER_TURN == 0 {
                yield_now().await;
            }
        }
        list.count = list.rows.values().map(|blocks| blocks.count()).sum();
        list
    }

    /// Whether a shard takes more blocks without evicting any.
    pub fn has_spare_slots(&self, shard: Shard) -> bool {
        self.slots(shard).unused() > free_slots_wanted(self.open_slots.get()) as usize
    }

    /// Counts an access toward promoting its pages, if that is the algorithm and the policy lets it.
    pub fn visit_pages(&self, blocks: &Blocks<'_>, hint: Hint) -> Pages {
        let mut pages = Pages::default();
        self.is_idle.set(false);
        if self.goes_by_page(hint) && hint.policy.promotes(hint.offer.arrival) {
            for page in blocks.span.pages() {
                let first = blocks.iter().find(|(block, _)| page_blocks(page).contains(block));
                let Some((_, id)) = first.filter(|(_, id)| self.tier_of(blocks.shard, *id) != Tier::Flash)
                else {
                    continue;
                };
                match self.scan(blocks.shard, |evictor, place, scan| evictor.visit_page(place, scan, id.0)) {
                    PageVisit::Resident => pages.resident |= 1 << page,
                    PageVisit::Promoted => pages.promoted |= 1 << page,
                    PageVisit::Absent => {}
                }
            }
        }
        pages
    }

    pub(super) fn tier_of(&self, shard: Shard, id: ShardBlock) -> Tier {
        let rows = &self.store.space(shard).rows;
        self.lane.layout().groups[rows.group_of(rows.get(id.row()))].tier
    }

    /// Waits until this many offers would be taken.
    pub async fn await_offer_room(&self, count: usize) {
        self.offers.taken.until(|| self.offers.has_room(count) || self.lane.has_stopped()).await;
    }

    /// Offers the SSDs those of some blocks that they lack, and returns how many those were.
    pub async fn preload(&self, blocks: &Blocks<'_>, volume: VolumeId) -> Result<u64, Failure> {
        let mut ids = blocks.ids.to_vec();
        for id in ids.iter_mut().filter(|id| **id != ShardBlock::NONE) {
            let mut slots = self.slots(blocks.shard);
            if let Some((slot, entry)) = slots.find(*id).filter(|(_, entry)| entry.valid() == Sectors::ALL) {
                slots.hint(slot, entry.with(Flags::KEEP, entry.is_dirty()));
                *id = ShardBlock::NONE;
            }
        }
        let lacking = Blocks { ids: &ids, ..*blocks };
        if lacking.iter().next().is_some() {
            let offer = Offer { volume, arrival: Arrival::RandomRead, kind: Kind::UNASKED };
            let unseen = Hint {
                offer: Offer { arrival: Arrival::SequentialRead, ..offer },
                ..Hint::metadata(Arrival::Metadata, CachingPolicy::NONE)
            };
            let mut data = Buffer::recycled(ids.len() * BLOCK_BYTES);
            self.read(&lacking, unseen, &mut data, |_, _| (), || ()).await?;
            for (block, id) in lacking.iter() {
                self.offers.push(self.key(blocks.shard, id).1, offer, &data[blocks.span.bytes(block)]);
            }
        }
        Ok(lacking.iter().count() as u64)
    }
}
