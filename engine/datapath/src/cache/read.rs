//! The read path: DRAM, then the SSDs of the pool or of the node, then the HDDs.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CacheSlot, Sectors, Shard, ShardBlock};
use tierline_format::table::Checksum;
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::Kind;
use tierline_reactor::Buffer;

use super::dram::{Key, Onward, Reader};
use super::ssd::slot_table::{Entry, Flags};
use super::{Blocks, Cache, Hint, Neighbour};
use crate::reports::stats::Source;
use crate::store::Transfer;

/// A slot on its way to or from a buffer.
#[derive(Clone, Copy)]
pub struct Copy {
    pub shard: Shard,
    pub slot: CacheSlot,
    pub entry: Entry,
    /// The block's position in the buffer.
    pub position: usize,
    pub failure: Option<Failure>,
}

impl Cache {
    /// Reads blocks into their places in `into`, each from the fastest that has it. It calls `scattered` if the HDDs have them in many places.
    /// Before it goes there, `neighbours` gets the blocks that it has missed, and may list others to read along.
    pub fn read(
        &self,
        blocks: &Blocks<'_>,
        hint: Hint,
        into: &mut [u8],
        neighbours: impl FnOnce(BlockSet, &mut Vec<Neighbour>),
        scattered: impl FnOnce(),
    ) -> impl Future<Output = Result<Source, Failure>> {
        let from_disk = async move |misses, partial: &[Copy], into: &mut [u8]| {
            let mut list = self.neighbours.take();
            neighbours(misses, &mut list);
            self.read_disk(blocks, (misses, &list), hint, partial, into).await?.then(scattered);
            Ok(())
        };
        self.read_through(blocks, hint, into, from_disk)
    }

    /// `from_disk` reads what no cache has whole, given the copies that have some sectors of that.
    pub(super) async fn read_through(
        &self,
        blocks: &Blocks<'_>,
        hint: Hint,
        into: &mut [u8],
        from_disk: impl AsyncFnOnce(BlockSet, &[Copy], &mut [u8]) -> Result<(), Failure>,
    ) -> Result<Source, Failure> {
        let Blocks { shard, span, ids } = *blocks;
        self.slots(shard).prefetch(ids);
        if !self.offers.coming.is_empty() {
            self.await_coming(blocks).await;
        }
        let (arrival, onward) = (hint.offer.arrival, self.admits(hint).then_some((&self.offers, hint.offer)));
        let is_demand = arrival == Arrival::RandomRead || arrival.is_metadata() || onward.is_some();
        let (mut source, mut copies, mut misses) = (Source::Memory, self.copies.take(), BlockSet::default());

        for (block, id) in blocks.iter() {
            let key = self.key(shard, id);
            let reader = match arrival {
                _ if is_demand => Reader::Host(onward),
                Arrival::ReadAhead => Reader::Ahead,
                _ => Reader::Stream { is_done: span.sectors(block) == Sectors::ALL },
            };
            let data = &mut into[span.bytes(block)];
            if self.memory.read(key, reader, data) || self.log.read(shard, id, data) {
                continue;
            } else if let Some((slot, entry)) = { self.slots(shard).find(id) } {
                if is_demand {
                    self.warm(shard, (slot, entry), hint.offer.kind, onward.is_some());
                }
                copies.push(Copy { shard, slot, entry, position: block - span.first, failure: None });
            } else {
                misses.insert(block);
            }
        }

        if !copies.is_empty() {
            source = Source::Ssd;
            self.read_slots(&mut copies, into).await;
        }
        for copy in copies.iter() {
            let block = span.first + copy.position;
            if self.usable(copy)? != Sectors::ALL {
                misses.insert(block);
            } else if self.memory.is_on() && matches!(arrival, Arrival::RandomRead | Arrival::ReadAhead) {
                self.memory.insert(
                    self.key(shard, copy.entry.block),
                    &into[span.bytes(block)],
                    arrival,
                    onward,
                );
            }
        }

        let wanted = misses;
        if let Some(client) = self.client().filter(|_| !misses.is_empty()) {
            source = Source::NodeCache;
            misses =
                client.read(span, |block| self.key(shard, blocks.id(block)).1, misses, arrival, into).await;
        }

        if !misses.is_empty() {
            source = Source::Disk;
            copies.retain(|copy| copy.failure.is_none() && copy.entry.valid() != Sectors::ALL);
            from_disk(misses, &copies, into).await?;
        }
        for block in wanted.iter() {
            // A block of the node cache need not be offered to it before DRAM is done with it.
            let onward = onward.filter(|_| misses.contains(block) || self.memory.is_on());
            self.remember(self.key(shard, blocks.id(block)), &into[span.bytes(block)], arrival, onward);
        }
        Ok(source)
    }

    fn warm(&self, shard: Shard, (slot, entry): (CacheSlot, Entry), kind: Kind, is_admitted: bool) {
        let kind = if entry.valid() == Sectors::ALL { kind } else { Kind::PARTIAL };
        if self.evictor.borrow().is_unused_neighbour(entry.heat) {
            self.lane.stats.borrow_mut().read_cache_prefetch_hits += 1;
        }
        let heat = self.evictor.borrow_mut().hit(entry.heat, kind, entry.is_dirty());
        if entry.is_dirty() && is_admitted && !entry.flags.has(Flags::KEEP) {
            self.slots(shard).hint(slot, entry.with(Flags::KEEP, true));
        }
        self.slots(shard).set_heat(slot, heat);
    }

    /// Reads the `misses` from the HDDs, around the sectors that the `partial` copies have put in `into`. Says whether they were scattered.
    pub(super) async fn read_disk(
        &self,
        blocks: &Blocks<'_>,
        (misses, neighbours): (BlockSet, &[Neighbour]),
        hint: Hint,
        partial: &[Copy],
        into: &mut [u8],
    ) -> Result<bool, Failure> {
        let (span, mut transfers) = (blocks.span, self.store.transfers.take());
        transfers.extend(
            misses.iter().map(|block| Transfer::to_read(blocks.shard, blocks.id(block), block - span.first)),
        );
        let mut disk = if partial.is_empty() { Buffer::default() } else { Buffer::recycled(into.len()) };
        let (target, mut is_scattered) = (if partial.is_empty() { &mut *into } else { &mut disk }, false);
        if neighbours.is_empty() {
            is_scattered = self.store.read(self, &mut transfers, hint.policy, target).await;
        } else {
            self.read_with_neighbours((span.first, &mut transfers), neighbours, hint, target).await;
        }
        transfers.iter().find_map(|transfer| transfer.failure).map_or(Ok(()), Err)?;
        let mut partial = partial.iter().peekable();
        for block in misses.iter().filter(|_| !disk.is_empty()) {
            let valid = partial
                .next_if(|copy| span.first + copy.position == block)
                .map_or(Sectors::NONE, |copy| copy.entry.valid());
            valid.fill_rest(&mut into[span.bytes(block)], &disk[span.bytes(block)]);
        }
        Ok(is_scattered)
    }

    /// Of the latest version of each block, without reading it. One that is dirty in part has none, as has [`ShardBlock::NONE`].
    pub async fn checksums(&self, shard: Shard, ids: &[ShardBlock]) -> Vec<Checksum> {
        let (mut sums, mut stored, mut data) =
            (vec![Checksum::VACANT; ids.len()], Vec::new(), [0; BLOCK_BYTES]);
        for (position, id) in ids.iter().copied().enumerate().filter(|(_, id)| *id != ShardBlock::NONE) {
            match self.slots(shard).find(id) {
                _ if self.log.read(shard, id, &mut data) => sums[position] = Checksum::of(&data),
                Some((_, entry)) if entry.valid() == Sectors::ALL => {
                    sums[position] = Checksum::of_crc(entry.crc)
                }
                Some(_) => {}
                None => stored.push(Transfer::to_read(shard, id, position)),
            }
        }
        self.store.locate(self, &mut stored, CachingPolicy::NONE).await;
        stored
            .iter()
            .filter(|block| block.failure.is_none())
            .for_each(|block| sums[block.position] = block.checksum);
        sums
    }

    /// For whole blocks that have just been written, and that a stream is about to read.
    pub fn keep_for_stream(&self, blocks: &Blocks<'_>, data: &[u8]) {
        blocks.iter().for_each(|(block, id)| {
            self.memory.insert(
                self.key(blocks.shard, id),
                &data[blocks.span.bytes(block)],
                Arrival::ReadAhead,
                None,
            )
        });
    }

    fn remember(&self, key: Key, data: &[u8], arrival: Arrival, onward: Onward<'_>) {
        match arrival {
            Arrival::RandomRead | Arrival::ReadAhead => self.memory.insert(key, data, arrival, onward),
            // Maps have their own memory, and a scan must not push everything else out of DRAM.
            _ => onward.map_or((), |(offers, offer)| offers.push(key.1, offer, data)),
        }
    }

    /// The sectors that a copy supplies. A bad clean copy is dropped, since the HDDs have the block.
    pub(super) fn usable(&self, copy: &Copy) -> Result<Sectors, Failure> {
        let Some(failure) = copy.failure else { return Ok(copy.entry.valid()) };
        if copy.entry.is_dirty() {
            self.lane.journal.check()?;
            self.note_loss(copy);
            return Err(failure);
        }
        let mut slots = self.slots(copy.shard);
        if let (Some(_room), Some((slot, entry))) =
            (self.lane.journal.try_reserve(1, 1), slots.find(copy.entry.block))
            && slot == copy.slot
            && !entry.is_dirty()
        {
            slots.remove(slot);
        }
        Ok(Sectors::NONE)
    }

    /// A lane that has failed may have left a write for recovery to finish, and so cannot tell what is lost.
    pub(super) fn note_loss(&self, copy: &Copy) {
        if copy.failure == Some(Failure::Checksum)
            && self.lane.journal.check().is_ok()
            && self.page_at(copy.entry.block).is_none()
        {
            self.lane.permanent_errors.note(copy.shard, copy.entry.block);
        }
    }

    pub(super) fn key(&self, shard: Shard, id: ShardBlock) -> Key {
        (self.lane.tag, self.lane.geometry.pool_block(shard, id))
    }
}
