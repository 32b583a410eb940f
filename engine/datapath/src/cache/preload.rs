//! Blocks that enter the cache without being asked for: the pages that `promotion` picks, and pinned volumes.

use tierline_format::address::{BLOCK_BYTES, BlockSet, PoolChunk, Sectors, Span, page_blocks};
use tierline_format::{Failure, VolumeId};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::{Kind, PageVisit};
use tierline_policies::tiering::Tier;
use tierline_reactor::Buffer;

use super::fill::Offer;
use super::ssd::slot_table::Flags;
use super::{Cache, Hint};

/// Of a chunk's pages, a bit for each.
#[derive(Clone, Copy, Default)]
pub struct Pages {
    pub resident: u16,
    pub promoted: u16,
}

impl Cache {
    /// Counts an access toward promoting its pages, if that is the algorithm and the policy lets it.
    pub fn visit_pages(&self, chunk: PoolChunk, span: Span, hint: Hint) -> Pages {
        let mut pages = Pages::default();
        self.is_idle.set(false);
        if self.goes_by_page(hint)
            && hint.policy.promotes(hint.offer.arrival)
            && self.lane.groups.layout.tier_of(chunk) != Tier::Flash
        {
            for page in span.pages() {
                let key = chunk.block(page_blocks(page).start).0;
                match self.scan(chunk.shard, |evictor, place, scan| evictor.visit_page(place, scan, key)) {
                    PageVisit::Resident => pages.resident |= 1 << page,
                    PageVisit::Promoted => pages.promoted |= 1 << page,
                    PageVisit::Absent => {}
                }
            }
        }
        pages
    }

    /// Waits until this many offers would be taken.
    pub async fn await_offer_room(&self, count: usize) {
        self.offers.taken.until(|| self.offers.has_room(count) || self.has_stopped()).await;
    }

    /// Offers the SSDs the `written` blocks of a span that they lack, and returns how many those were.
    pub async fn preload(
        &self,
        chunk: PoolChunk,
        span: Span,
        written: BlockSet,
        volume: VolumeId,
    ) -> Result<u64, Failure> {
        let mut lacking = BlockSet::default();
        for block in span.blocks().filter(|block| written.contains(*block)) {
            let mut slots = self.slots(chunk.shard);
            match slots.find(chunk.block(block)).filter(|(_, entry)| entry.valid() == Sectors::ALL) {
                Some((slot, entry)) => slots.hint(slot, entry.with(Flags::KEEP, entry.is_dirty())),
                None => lacking.insert(block),
            }
        }
        if !lacking.is_empty() {
            let offer = Offer { volume, arrival: Arrival::RandomRead, kind: Kind::UNASKED };
            let unseen = Hint {
                offer: Offer { arrival: Arrival::SequentialRead, ..offer },
                ..Hint::metadata(Arrival::Metadata, CachingPolicy::NONE)
            };
            let mut data = Buffer::recycled(span.blocks().len() * BLOCK_BYTES);
            self.read(chunk, span, lacking, unseen, &mut data).await?;
            for block in span.blocks().filter(|block| lacking.contains(*block)) {
                self.offers.push(self.key(chunk, block).1, offer, &data[span.bytes(block)]);
            }
        }
        Ok(lacking.count())
    }
}
