//! The read path: DRAM, then the SSDs of the pool or of the node, then the HDDs.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::Buffer;

use super::memory::{Key, Onward};
use super::slot_table::{Entry, Flags};
use super::{Cache, Hint};
use crate::Failure;
use crate::address::{BlockSet, CacheSlot, PoolChunk, Sectors, Shard, Span, block_bytes};
use crate::format::crc32c;
use crate::stats::Source;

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

/// A list of copies whose memory is recycled.
pub struct Copies<'a> {
    list: Vec<Copy>,
    spare: &'a RefCell<Vec<Vec<Copy>>>,
}

impl Deref for Copies<'_> {
    type Target = Vec<Copy>;

    fn deref(&self) -> &Vec<Copy> {
        &self.list
    }
}

impl DerefMut for Copies<'_> {
    fn deref_mut(&mut self) -> &mut Vec<Copy> {
        &mut self.list
    }
}

impl Drop for Copies<'_> {
    fn drop(&mut self) {
        self.list.clear();
        self.spare.borrow_mut().push(std::mem::take(&mut self.list));
    }
}

impl Cache {
    /// Reads the `wanted` blocks of a span into their places in `into`, each from the fastest that has it.
    pub async fn read(
        &self,
        chunk: PoolChunk,
        span: Span,
        wanted: BlockSet,
        hint: Hint,
        into: &mut [u8],
    ) -> Result<Source, Failure> {
        let (arrival, onward) = (hint.offer.arrival, self.admits(hint).then_some((&self.offers, hint.offer)));
        let is_demand = matches!(arrival, Arrival::RandomRead | Arrival::Metadata) || onward.is_some();
        let (mut source, mut copies, mut misses) = (Source::Memory, self.copies(), BlockSet::default());

        for block in span.blocks().filter(|block| wanted.contains(*block)) {
            let key = self.key(chunk, block);
            if self.memory.peek(key, |data| into[span.bytes(block)].copy_from_slice(data)) {
                if is_demand {
                    self.memory.reference(key, onward);
                }
            } else if let Some((slot, entry)) = { self.slots(chunk.shard).find(chunk.block(block)) } {
                if is_demand {
                    self.warm(chunk.shard, (slot, entry), hint.offer.kind, onward.is_some());
                }
                copies.push(Copy {
                    shard: chunk.shard,
                    slot,
                    entry,
                    position: block - span.first,
                    failure: None,
                });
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
                self.memory.insert(self.key(chunk, block), &into[span.bytes(block)], onward);
            }
        }

        let wanted = misses;
        if let Some(guest) = self.guest().filter(|_| !misses.is_empty()) {
            source = Source::NodeCache;
            misses = guest.read((self.key(chunk, 0).1, span), misses, arrival, into).await;
        }

        if !misses.is_empty() {
            source = Source::Disk;
            copies.retain(|copy| copy.failure.is_none() && copy.entry.valid() != Sectors::ALL);
            self.read_disk(chunk, span, misses, &copies, into).await?;
        }
        for block in span.blocks().filter(|block| wanted.contains(*block)) {
            // A block of the node cache need not be offered to it before DRAM is done with it.
            let onward = onward.filter(|_| misses.contains(block) || self.memory.is_on());
            self.remember(self.key(chunk, block), &into[span.bytes(block)], arrival, onward);
        }
        Ok(source)
    }

    fn warm(&self, shard: Shard, (slot, entry): (CacheSlot, Entry), kind: Kind, is_admitted: bool) {
        let kind = if entry.valid() == Sectors::ALL { kind } else { Kind::PARTIAL };
        let heat = self.evictor.borrow_mut().hit(entry.heat, kind, entry.is_dirty());
        if entry.is_dirty() && is_admitted && !entry.flags.has(Flags::KEEP) {
            self.slots(shard).hint(slot, entry.with(Flags::KEEP, true));
        }
        self.slots(shard).set_heat(slot, heat);
    }

    /// Reads the `misses` from the HDDs, around the sectors that the `partial` copies have put in `into`.
    async fn read_disk(
        &self,
        chunk: PoolChunk,
        span: Span,
        misses: BlockSet,
        partial: &[Copy],
        into: &mut [u8],
    ) -> Result<(), Failure> {
        let blocks = span.blocks().filter(|block| misses.contains(*block));
        let places = blocks.clone().map(|block| (block - span.first, self.hdd_offset(chunk, block)));
        if partial.is_empty() {
            return Ok(self.lane.hdd.read_blocks(places, into).await?);
        }
        let (mut disk, mut partial) = (Buffer::recycled(into.len()), partial.iter().peekable());
        self.lane.hdd.read_blocks(places, &mut disk).await?;
        for block in blocks {
            let valid = partial
                .next_if(|copy| span.first + copy.position == block)
                .map_or(Sectors::NONE, |copy| copy.entry.valid());
            valid.fill_rest(&mut into[span.bytes(block)], &disk[span.bytes(block)]);
        }
        Ok(())
    }

    fn remember(&self, key: Key, data: &[u8], arrival: Arrival, onward: Onward<'_>) {
        match arrival {
            Arrival::RandomRead | Arrival::ReadAhead => self.memory.insert(key, data, onward),
            // Maps have their own memory, and a scan must not push everything else out of DRAM.
            _ => onward.map_or((), |(offers, offer)| offers.push(key.1, offer, data)),
        }
    }

    /// Reads slots that were looked up since the last await, and notes which did not come back intact.
    pub(super) async fn read_slots(&self, copies: &mut [Copy], into: &mut [u8]) {
        let _reading = self.readers.enter();
        let all = self.lane.ssd.read_blocks(copies.iter().map(|copy| self.place(copy)), into).await;
        for copy in copies {
            let data = &mut into[block_bytes(copy.position)];
            // Finding out which read failed also gives each a second chance.
            let read = if all.is_ok() { all } else { self.lane.ssd.read(self.place(copy).1, data).await };
            if let Err(error) = read {
                copy.failure = Some(error.into());
            } else if crc32c(data) != copy.entry.crc {
                copy.failure = Some(Failure::Checksum);
                self.lane.note_damage("a cached block");
            }
        }
    }

    /// The sectors that a copy supplies. A bad clean copy is dropped, since the HDDs have the block.
    pub(super) fn usable(&self, copy: &Copy) -> Result<Sectors, Failure> {
        let Some(failure) = copy.failure else { return Ok(copy.entry.valid()) };
        if copy.entry.is_dirty() {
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

    /// A copy's position in its buffer, and its slot's offset on the SSDs.
    pub(super) fn place(&self, copy: &Copy) -> (usize, u64) {
        (copy.position, self.lane.geometry.slot_offset(copy.shard, copy.slot))
    }

    pub(super) fn key(&self, chunk: PoolChunk, block: usize) -> Key {
        (self.lane.tag, self.lane.geometry.pool_block(chunk, block))
    }

    pub(super) fn copies(&self) -> Copies<'_> {
        let list = self.spare_lists.borrow_mut().pop().unwrap_or_else(|| Vec::with_capacity(32));
        Copies { list, spare: &self.spare_lists }
    }
}
