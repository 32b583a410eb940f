//! Host I/O on the reactor that owns it: lock the blocks, look them up in the map, and go to the cache.

use std::cell::Cell;
use std::ops::Range;

use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::Kind;
use tierline_policies::settings::VolumeSettings;
use tierline_reactor::yield_now;

use super::Lane;
use super::gather::Backoff;
use crate::Failure;
use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, Span};
use crate::cache::{Hint, Pages};
use crate::format::journal::MapAction;
use crate::format::{Volume, VolumeId};
use crate::journal::Room;
use crate::locks::Access;
use crate::map::{Maps, VolumeChunk};
use crate::stats::Source;

/// A volume as one reactor knows it.
pub struct Attached {
    /// Its size and settings are as of when the volume was attached.
    pub record: Volume,
    pub settings: Cell<VolumeSettings>,
    pub deleted: Cell<bool>,
    pub backoff: Backoff,
}

impl Attached {
    pub fn policy(&self) -> CachingPolicy {
        self.settings.get().policy()
    }

    pub(super) fn hint(&self, arrival: Arrival, kind: Kind) -> Hint {
        Hint::new(self.record.id, &self.settings.get(), arrival, kind)
    }
}

/// A read or write lies within one chunk, and comes with a buffer of the blocks it touches.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Read {
        offset: u64,
        len: usize,
        arrival: Arrival,
        kind: Kind,
    },
    Write {
        offset: u64,
        len: usize,
        arrival: Arrival,
        kind: Kind,
        durable: bool,
    },
    /// A write that depends on what is there.
    Update {
        offset: u64,
        len: usize,
        how: Update,
        durable: bool,
    },
    /// Sets a byte of the buffer for each block of the chunk: 1 if it is written, and 0 if not.
    Survey {
        offset: u64,
    },
    /// A write of zeros to part of one block, which leaves an unwritten block unwritten.
    Zero {
        offset: u64,
        len: usize,
    },
    /// The lane's share of a range of whole blocks.
    Discard {
        offset: u64,
        end: u64,
    },
    Flush,
}

#[derive(Clone, Copy, Debug)]
pub enum Update {
    /// The buffer's first block is written if the volume matches its second.
    IfEqual,
    Or,
}

impl Update {
    /// Makes `part` of `new` what is to be written.
    pub(super) fn prepare(
        self,
        old: &[u8],
        expected: &[u8],
        new: &mut [u8],
        part: Range<usize>,
    ) -> Result<(), Failure> {
        let old = &old[part.clone()];
        match self {
            Self::IfEqual => {
                let difference = old.iter().zip(&expected[part]).position(|(old, expected)| old != expected);
                difference.map_or(Ok(()), |offset| Err(Failure::Miscompare(offset as u32)))
            }
            Self::Or => {
                new[part].iter_mut().zip(old).for_each(|(new, old)| *new |= old);
                Ok(())
            }
        }
    }
}

impl Lane {
    /// Returns where a read came from.
    pub async fn execute(
        &self,
        volume: &Attached,
        operation: Operation,
        data: &mut [u8],
    ) -> Result<Source, Failure> {
        if self.context.closing.get() {
            return Err(Failure::Gone);
        }
        self.workers.enter();
        let done = |()| Source::Unwritten;
        let result = match operation {
            Operation::Read { offset, len, arrival, kind } => {
                // A host that catches up with read-ahead waits for it, rather than reading the HDD as well.
                let access = if arrival == Arrival::ReadAhead { Access::Exclusive } else { Access::Shared };
                let (at, span) = self.place(&volume.record, offset, len);
                let _guard = self.locks.lock(at.lock_key(), span.blocks(), access).await;
                self.read(at, span, volume.hint(arrival, kind), data).await
            }
            Operation::Write { offset, len, .. }
            | Operation::Update { offset, len, .. }
            | Operation::Zero { offset, len } => {
                let (at, span) = self.place(&volume.record, offset, len);
                let _guard = self.locks.lock(at.lock_key(), span.blocks(), Access::Exclusive).await;
                self.write(volume, at, span, operation, data).await.map(done)
            }
            Operation::Survey { offset } => self.survey(volume, offset, data).await.map(done),
            Operation::Discard { offset, end } => self.discard(volume, offset..end).await.map(done),
            Operation::Flush => self.context.journal.sync().await.map(done).map_err(Failure::from),
        };
        // Had another node taken the pool, a read could be stale and a write unseen.
        let held = self.context.groups.ssd.lease().hold().await;
        self.workers.leave();
        held.map_err(Failure::from).and(result)
    }

    fn place(&self, volume: &Volume, offset: u64, len: usize) -> (VolumeChunk, Span) {
        (VolumeChunk::at(volume, self.context.geometry.shards, offset), Span::of_bytes(offset, len))
    }

    async fn survey(&self, volume: &Attached, offset: u64, marks: &mut [u8]) -> Result<(), Failure> {
        let at = VolumeChunk::at(&volume.record, self.context.geometry.shards, offset);
        let written = self.maps.get(at, volume.policy()).await?.map(|mapping| mapping.written);
        for (block, mark) in marks.iter_mut().enumerate() {
            *mark = written.is_some_and(|written| written.contains(block)).into();
        }
        Ok(())
    }

    pub(super) async fn read(
        &self,
        at: VolumeChunk,
        span: Span,
        hint: Hint,
        into: &mut [u8],
    ) -> Result<Source, Failure> {
        let mapping = self.maps.get(at, hint.policy).await?;
        let written = mapping.map_or_else(BlockSet::default, |mapping| mapping.written);
        let mut unwritten = 0;
        for block in span.blocks().filter(|block| !written.contains(*block)) {
            into[span.bytes(block)].fill(0);
            unwritten += 1;
        }
        let Some(mapping) = mapping.filter(|_| unwritten < span.blocks().len()) else {
            return Ok(Source::Unwritten);
        };
        let source = self.cache.read(mapping.chunk, span, written, hint, into).await;
        let source = source.inspect_err(|_| self.context.losses.name(mapping.chunk, at, written))?;
        if source > Source::Memory {
            // A page that has lost some of its blocks is made whole again.
            let Pages { resident, promoted } = self.cache.visit_pages(mapping.chunk, span, hint);
            self.preloads.promote(at, promoted | if source == Source::Disk { resident } else { 0 });
        }
        Ok(source)
    }

    async fn discard(&self, volume: &Attached, bytes: Range<u64>) -> Result<(), Failure> {
        let (policy, volume, shards) = (volume.policy(), &volume.record, self.context.geometry.shards);
        let row_of = |offset| VolumeChunk::at(volume, shards, offset).row;
        let blocks_of = |at: VolumeChunk| {
            let start = at.offset(volume, shards);
            let block =
                |offset: u64| offset.saturating_sub(start).min(CHUNK_BYTES as u64) as usize / BLOCK_BYTES;
            block(bytes.start)..block(bytes.end)
        };
        self.unmap(volume.id, row_of(bytes.start)..row_of(bytes.end - 1) + 1, policy, blocks_of).await
    }

    /// Frees all the space of a deleted volume.
    pub async fn reclaim(&self, volume: VolumeId) -> Result<(), Failure> {
        self.unmap(volume, 0..u32::MAX, CachingPolicy::NONE, |_| 0..CHUNK_BLOCKS).await
    }

    /// Visits only chunks that have space, so its cost does not depend on the size of the range.
    async fn unmap(
        &self,
        volume: VolumeId,
        rows: Range<u32>,
        policy: CachingPolicy,
        blocks_of: impl Fn(VolumeChunk) -> Range<usize>,
    ) -> Result<(), Failure> {
        for shard in self.context.shards() {
            let mut from = rows.start;
            while let Some(row) =
                { self.maps.space(shard).next_mapped(volume, from) }.filter(|row| *row < rows.end)
            {
                if self.context.closing.get() {
                    return Err(Failure::Gone);
                }
                let at = VolumeChunk { volume, shard, row };
                self.unmap_chunk(at, blocks_of(at), policy).await?;
                from = row + 1;
                yield_now().await;
            }
        }
        Ok(self.context.journal.sync().await?)
    }

    async fn unmap_chunk(
        &self,
        at: VolumeChunk,
        blocks: Range<usize>,
        policy: CachingPolicy,
    ) -> Result<(), Failure> {
        if blocks.is_empty() {
            return Ok(());
        }
        // The whole chunk, as it may be freed.
        let _guard = self.locks.lock(at.lock_key(), 0..CHUNK_BLOCKS, Access::Exclusive).await;
        let _room = self.reserve((blocks.len(), 0)).await?;
        let Some(old) = self.maps.get(at, policy).await? else { return Ok(()) };
        let frees = old.written.without(BlockSet::of(blocks.clone())).is_empty();
        let _disk_guard =
            if frees { Some(self.cache.disks.lock(old.chunk, 0..CHUNK_BLOCKS).await) } else { None };
        // The map goes first: without its cached copy a block would read as older data.
        self.maps.update(at, blocks.clone(), MapAction::Discard, policy).await?;
        self.give_up(old.chunk, blocks, frees);
        Ok(())
    }

    /// Waits for room, in memory and in the journal, for a change to a map and this much more.
    pub(super) async fn reserve(&self, (records, bursts): (usize, usize)) -> Result<Room<'_>, Failure> {
        let journal = &self.context.journal;
        for pages in self.paged() {
            self.context.uncrowded(pages).await;
        }
        let room = journal.reserve(records + Maps::RESERVATION.0, bursts + Maps::RESERVATION.1).await;
        journal.check()?;
        Ok(room)
    }
}
