//! Blocks that enter the cache without being asked for: the pages that `promotion` picks, and pinned volumes.

use tierline_format::address::{BLOCK_BYTES, Sectors, Shard, ShardBlock, page_blocks};
use tierline_format::{Failure, VolumeId};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::{Kind, PageVisit};
use tierline_policies::tiering::Tier;
use tierline_reactor::Buffer;

use super::fill::Offer;
use super::ssd::slot_table::Flags;
use super::{Blocks, Cache, Hint};

/// Of a chunk's pages, a bit for each.
#[derive(Clone, Copy, Default)]
pub struct Pages {
    pub resident: u16,
    pub promoted: u16,
}

impl Cache {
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

    fn tier_of(&self, shard: Shard, id: ShardBlock) -> Tier {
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
            self.read(&lacking, unseen, &mut data, || ()).await?;
            for (block, id) in lacking.iter() {
                self.offers.push(self.key(blocks.shard, id).1, offer, &data[blocks.span.bytes(block)]);
            }
        }
        Ok(lacking.iter().count() as u64)
    }
}
