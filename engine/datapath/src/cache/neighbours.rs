//! Reading a miss's neighbours in the same HDD request, and offering them to the SSDs.

use std::ops::Range;

use tierline_format::address::{BLOCK_BYTES, Shard, ShardBlock, block_bytes};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::{AREA_BLOCKS, Kind, Neighbours, Wanted};
use tierline_policies::tiering::Tier;
use tierline_reactor::Buffer;

use super::coming::Fetch;
use super::fill::Offer;
use super::{Blocks, Cache, Hint};
use crate::store::Transfer;

/// Neighbours leave room for this many offers of blocks that hosts have asked for.
const OFFERS_KEPT: usize = 128;

/// The part of a read that lies in one area of its volume.
#[derive(Clone, Copy)]
pub struct Visit {
    pub area: u64,
    /// The area's first block in the chunk.
    pub first: usize,
    /// A bit for each of its blocks.
    pub asked: u64,
}

impl Visit {
    /// `first_area` names that of the chunk's first block.
    #[inline]
    pub fn all(first_area: u64, blocks: Range<usize>) -> impl Iterator<Item = Self> {
        (blocks.start / AREA_BLOCKS..blocks.end.div_ceil(AREA_BLOCKS)).map(move |number| {
            let first = number * AREA_BLOCKS;
            let below = |block: usize| ((1u128 << block.saturating_sub(first).min(AREA_BLOCKS)) - 1) as u64;
            Self { area: first_area + number as u64, first, asked: below(blocks.end) & !below(blocks.start) }
        })
    }
}

#[derive(Clone, Copy)]
pub struct Neighbour {
    /// In the chunk.
    block: usize,
    id: ShardBlock,
    kind: Kind,
    fetch: Fetch,
}

impl Cache {
    #[inline]
    pub fn note_read(&self, visit: Visit) {
        if let Some(neighbours) = self.evictor.borrow_mut().neighbours() {
            neighbours.note_read(visit.area, visit.asked);
        }
    }

    /// For a visit that goes to the HDDs for `id`. Says whether its neighbours are worth [a look](Self::choose_neighbours).
    pub fn note_miss(&self, visit: Visit, (shard, id): (Shard, ShardBlock), hint: Hint) -> bool {
        hint.offer.arrival == Arrival::RandomRead
            && self.lane.geometry.has_cache()
            && self.admits(hint)
            && self.tier_of(shard, id) != Tier::Flash
            && self.evictor.borrow_mut().neighbours().is_some_and(|it| it.note_miss(visit.area, visit.asked))
    }

    /// Lists the blocks of an `area` to fetch, among those that `are_steady`: no write to them is under way.
    pub fn choose_neighbours(
        &self,
        visit: Visit,
        area: &Blocks<'_>,
        are_steady: impl Fn(usize) -> bool,
        list: &mut Vec<Neighbour>,
    ) {
        let (shard, coming) = (area.shard, &self.offers.coming);
        self.slots(shard).prefetch(area.ids);
        let lacks = |(_, id): &(usize, ShardBlock)| {
            let key = self.key(shard, *id);
            self.slots(shard).find(*id).is_none()
                && !self.memory.peek(key, |_| ())
                && !self.log.has(shard, *id)
                && !coming.has(key.1)
        };
        let lacking = area.iter().filter(lacks).fold(0, |bits, (block, _)| bits | 1 << (block - visit.first));
        let choose = |it: &mut Neighbours| it.choose(visit.area, visit.asked, lacking);
        let (wanted, fetch): (Wanted, _) =
            (self.evictor.borrow_mut().neighbours().map(choose).unwrap_or_default(), coming.begin());
        for (block, id) in area.iter() {
            let level = wanted.iter().position(|blocks| blocks >> (block - visit.first) & 1 != 0);
            if let Some(level) =
                level.filter(|_| are_steady(block) && coming.add(self.key(shard, id).1, fetch))
            {
                list.push(Neighbour { block, id, kind: Kind::neighbour(level), fetch });
            }
        }
    }

    /// As [`Store::read`](crate::store::Store::read), for blocks of a span that begins with the chunk's `first`. It reads those of the
    /// neighbours too that lie next to them on a disk, and offers them.
    pub(super) async fn read_with_neighbours(
        &self,
        (first, asked): (usize, &mut [Transfer]),
        neighbours: &[Neighbour],
        hint: Hint,
        into: &mut [u8],
    ) {
        let (shard, mut all) = (asked[0].shard, self.store.transfers.take());
        let lowest = neighbours[0].block.min(first + asked[0].position);
        all.extend(asked.iter().map(|it| Transfer::to_read(shard, it.id, first + it.position - lowest)));
        all.extend(neighbours.iter().map(|it| Transfer::to_read(shard, it.id, it.block - lowest)));
        self.store.locate(self, &mut all, hint.policy).await;
        let (ends, mut index) = ([all[0], all[asked.len() - 1]], 0);
        all.retain(|block| {
            index += 1;
            index <= asked.len()
                || (block.failure.is_none() && ends.iter().any(|end| self.store.are_adjacent(end, block)))
        });
        all.sort_unstable_by_key(|block| block.position);
        let mut data = Buffer::recycled((all[all.len() - 1].position + 1) * BLOCK_BYTES);
        self.store.fetch(self, &mut all, hint.policy, &mut data).await;

        let outcome = |block: usize| {
            all.binary_search_by_key(&(block - lowest), |it| it.position).ok().map(|index| all[index])
        };
        for Neighbour { block, id, kind, fetch } in neighbours.iter().copied() {
            let (key, read) = (self.key(shard, id).1, outcome(block).filter(|it| it.failure.is_none()));
            if self.offers.coming.end(key, fetch, read.is_some() && self.offers.has_room(OFFERS_KEPT + 1)) {
                self.offers.push(key, Offer { kind, ..hint.offer }, &data[block_bytes(block - lowest)]);
            }
        }
        for block in asked.iter_mut() {
            block.failure = outcome(first + block.position).and_then(|it| it.failure);
            into[block_bytes(block.position)]
                .copy_from_slice(&data[block_bytes(first + block.position - lowest)]);
        }
        self.store.note_losses(asked);
    }

    /// Waits for those of some blocks that are being fetched as neighbours.
    pub(super) async fn await_coming(&self, blocks: &Blocks<'_>) {
        let coming = &self.offers.coming;
        let is_coming = |(_, id)| coming.has(self.key(blocks.shard, id).1);
        coming.ended.until(|| !blocks.iter().any(is_coming) || self.lane.has_stopped()).await;
    }

    /// What the algorithm has learnt.
    pub fn lessons(&self) -> Vec<u8> {
        self.evictor.borrow().lessons()
    }

    pub fn recall(&self, lessons: &[u8]) {
        self.evictor.borrow_mut().recall(lessons);
    }
}
