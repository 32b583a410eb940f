//! Host I/O on the reactor that owns it: lock the blocks, look them up in the map, and go to the cache.

use std::ops::Range;

use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, ShardBlock, Span};
use tierline_format::{Failure, LayerId, Volume};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::runs::StreamChunk;
use tierline_policies::tiering::Temperature;
use tierline_reactor::time;

use super::locks::VolumeLock;
use super::{Attached, Lane, neighbours};
use crate::cache::{Blocks, Hint, Pages};
use crate::reports::stats::Source;
use crate::util::range_locks::Access;
use crate::volume::map::{VolumeChunk, Walk};

/// A read or write lies within one chunk, and comes with a buffer of the blocks it touches.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Read {
        offset: u64,
        len: usize,
        arrival: Arrival,
        kind: Kind,
    },
    /// A read of the shared volume for another lane. That lane cannot close meanwhile, so it does not wait for a pause to end.
    ReadShared {
        offset: u64,
        len: usize,
        arrival: Arrival,
        kind: Kind,
    },
    /// The same for a durable write of shared blocks that have no data.
    WriteShared {
        offset: u64,
        len: usize,
    },
    /// Fills the buffer with the [targets](super::TARGET_BYTES) of whole blocks, and makes them shared if they are not.
    Lend {
        offset: u64,
        len: usize,
        vacancy: Option<u32>,
    },
    /// Gives whole blocks the targets in the buffer.
    Adopt {
        offset: u64,
        len: usize,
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
    /// The same for the blocks that were written or discarded in the layers above that one.
    Changes {
        offset: u64,
        above: Option<LayerId>,
    },
    /// Lowers the buffer's four bytes to the first row from `row` on for which those layers have an entry in the lane.
    Seek {
        row: u32,
        above: Option<LayerId>,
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
    /// Has a remote cache remember that its origin has nothing in these whole blocks of a chunk.
    Hollow {
        offset: u64,
        len: usize,
    },
    /// Has a block give errors until it is written again, as its original in another pool does.
    Lose {
        offset: u64,
    },
    /// Has the HDDs take a chunk that a stream has staged.
    Destage {
        offset: u64,
    },
    Flush,
}

impl Operation {
    /// Whether a lane waits for it, in the middle of another.
    pub fn is_nested(self) -> bool {
        matches!(self, Self::ReadShared { .. } | Self::WriteShared { .. })
    }

    fn is_durable(self) -> bool {
        !matches!(self, Self::Write { durable: false, .. } | Self::Update { durable: false, .. })
    }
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
    /// Returns where a read came from, or [`Source::Ssd`] for a stream's write that is staged there.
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
        self.last_request.set(Some(time::recent()));
        let done = |()| Source::Unwritten;
        let result = match operation {
            Operation::Read { offset, len, arrival: Arrival::ReadAhead, .. }
            | Operation::ReadShared { offset, len, arrival: Arrival::ReadAhead, .. }
                if self.is_in_use(volume, offset, len) =>
            {
                Ok(Source::Unwritten)
            }
            Operation::Read { offset, len, arrival, kind }
            | Operation::ReadShared { offset, len, arrival, kind } => {
                // A host that catches up with read-ahead waits for it, rather than reading the HDD as well.
                let access = if arrival == Arrival::ReadAhead { Access::Exclusive } else { Access::Shared };
                let (at, span) = self.place(&volume.record, offset, len);
                let lock = self.lock(volume, at, span.blocks(), access).await;
                let read = self.read(volume, &lock, span, volume.hint(arrival, kind), data).await;
                drop(lock);
                if self.is_committing(volume, at, span) { self.sync().await.and(read) } else { read }
            }
            Operation::Write { offset, len, .. }
            | Operation::Update { offset, len, .. }
            | Operation::Zero { offset, len } => {
                let (at, span) = self.place(&volume.record, offset, len);
                let lock = self.lock(volume, at, span.blocks(), Access::Exclusive).await;
                self.blocks_in_flight.update(|blocks| blocks + span.blocks().len() as u64);
                let written = self.write(volume, &lock, span, operation, data).await;
                self.blocks_in_flight.update(|blocks| blocks - span.blocks().len() as u64);
                self.sharing.note_write(volume.record.id, offset);
                // The next request for the blocks need not wait for this commit, and may join it.
                drop(lock);
                if written.is_ok() && operation.is_durable() {
                    let blocks = VolumeChunk::lock_range(volume.record.id, span.blocks());
                    let _committing = self.committing.try_lock(at.lock_key(), blocks, Access::Shared);
                    self.sync().await.and(written)
                } else {
                    written
                }
            }
            Operation::WriteShared { offset, len } => {
                let (at, span) = self.place(&volume.record, offset, len);
                let written = Box::pin(self.write_shared(volume, at, span.first, data)).await;
                self.sharing.note_write(volume.record.id, offset);
                self.sync().await.and(written).map(done)
            }
            Operation::Lend { offset, len, vacancy } => {
                Box::pin(self.lend(volume, self.place(&volume.record, offset, len), vacancy, data)).await
            }
            Operation::Adopt { offset, len } => {
                Box::pin(self.adopt(volume, self.place(&volume.record, offset, len), data)).await.map(done)
            }
            Operation::Survey { offset } | Operation::Changes { offset, .. } => {
                self.survey(volume, offset, operation, data).await.map(done)
            }
            Operation::Seek { row, above } => Box::pin(self.seek(volume, row, above, data)).await.map(done),
            Operation::Discard { offset, end } => self.discard(volume, offset..end).await.map(done),
            Operation::Hollow { offset, len } => {
                let (at, span) = self.place(&volume.record, offset, len);
                self.discard_blocks(volume, at, span.blocks(), true).await.map(done)
            }
            Operation::Lose { offset } => {
                let (at, span) = self.place(&volume.record, offset, BLOCK_BYTES);
                let lock = self.lock(volume, at, span.blocks(), Access::Exclusive).await;
                Box::pin(self.lose(volume, &lock, span)).await.map(done)
            }
            Operation::Destage { offset } => self.destage(volume, offset).await.map(done),
            Operation::Flush => self.sync().await.map(done),
        };
        // Had another node taken the pool, a read could be stale and a write unseen.
        let held = self.context.groups.ssd.lease().await_valid().await;
        self.workers.leave();
        held.map_err(Failure::from).and(result)
    }

    pub(super) async fn sync(&self) -> Result<(), Failure> {
        Ok(self.context.journal.sync().await?)
    }

    /// Whether a write to the span is about to become durable. No host may see it before, or a crash could take it back.
    pub(super) fn is_committing(&self, volume: &Attached, at: VolumeChunk, span: Span) -> bool {
        self.committing.is_claimed(at.lock_key(), VolumeChunk::lock_range(volume.record.id, span.blocks()))
    }

    /// Whether a host has come to these bytes before read-ahead has.
    fn is_in_use(&self, volume: &Attached, offset: u64, len: usize) -> bool {
        let (at, span) = self.place(&volume.record, offset, len);
        self.locks.is_claimed(at.lock_key(), VolumeChunk::lock_range(volume.record.id, span.blocks()))
    }

    fn place(&self, volume: &Volume, offset: u64, len: usize) -> (VolumeChunk, Span) {
        (VolumeChunk::at(volume, self.context.geometry.shards, offset), Span::of_bytes(offset, len))
    }

    async fn destage(&self, volume: &Attached, offset: u64) -> Result<(), Failure> {
        let ((at, span), mut ids) = (self.place(&volume.record, offset, BLOCK_BYTES), self.ids.take());
        // This also waits for the writes that the stream has in flight there.
        let lock = self.lock(volume, at, 0..CHUNK_BLOCKS, Access::Shared).await;
        self.maps.list_ids(at, &volume.lineage()?.layers, &span, volume.policy(), &mut ids).await?;
        drop(lock);
        if ids[0] != ShardBlock::NONE {
            let chunk = StreamChunk { volume: volume.record.id.0, row: at.row };
            self.cache.destage_staged(at.shard, ids[0].row(), chunk).await;
        }
        Ok(())
    }

    async fn survey(
        &self,
        volume: &Attached,
        offset: u64,
        question: Operation,
        marks: &mut [u8],
    ) -> Result<(), Failure> {
        let at = VolumeChunk::at(&volume.record, self.context.geometry.shards, offset);
        let _guard = self.lock(volume, at, 0..1, Access::Shared).await;
        let (lineage, policy) = (volume.lineage()?, volume.policy());
        let blocks = if let Operation::Changes { above, .. } = question {
            BlockSet::ALL
                .without(self.maps.resolve(at, lineage.above(above), BlockSet::ALL, policy, |_, _| {}).await?)
        } else {
            self.maps.written(at, &lineage.layers, BlockSet::ALL, policy).await?
        };
        marks.iter_mut().enumerate().for_each(|(block, mark)| *mark = blocks.contains(block).into());
        Ok(())
    }

    async fn seek(
        &self,
        volume: &Attached,
        from: u32,
        above: Option<LayerId>,
        least: &mut [u8],
    ) -> Result<(), Failure> {
        let (lineage, least) = (volume.lineage()?, least.first_chunk_mut().ok_or(Failure::Range)?);
        for shard in self.context.shards() {
            let walk = Walk::over(
                VolumeChunk { family: volume.record.family, shard, row: from },
                u32::from_le_bytes(*least),
            );
            let found = self.maps.next_mapped(&walk, lineage.above(above), volume.policy()).await?;
            *least = found.map_or(*least, |at| at.row.to_le_bytes());
        }
        Ok(())
    }

    pub(super) async fn read(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        span: Span,
        hint: Hint,
        into: &mut [u8],
    ) -> Result<Source, Failure> {
        lock.assert_allows(Access::Shared, span.blocks());
        let at = lock.at;
        let (lineage, mut ids) = (volume.lineage()?, self.ids.take());
        let uncovered = self.maps.list_ids(at, &lineage.layers, &span, hint.policy, &mut ids).await?;
        let (blocks, mut source) = (Blocks { shard: at.shard, span, ids: &ids }, Source::Unwritten);
        if blocks.iter().next().is_some() {
            let name = |(block, id)| self.context.permanent_errors.name(at.shard, id, (at, block as u8));
            let is_stream = matches!(hint.offer.arrival, Arrival::SequentialRead | Arrival::ReadAhead);
            let scattered = || _ = is_stream.then(|| self.note_untidy(volume, at));
            if hint.offer.arrival != Arrival::ReadAhead {
                neighbours::visits(volume, at, span).for_each(|visit| self.cache.note_read(visit));
            }
            let neighbours =
                |misses, list: &mut _| self.list_neighbours((volume, at), (&blocks, misses), hint, list);
            source = self
                .cache
                .read(&blocks, hint, into, neighbours, scattered)
                .await
                .inspect_err(|_| blocks.iter().for_each(name))?;
        }
        if source > Source::Memory {
            // A page that has lost some of its blocks is made whole again.
            let Pages { resident, promoted } = self.cache.visit_pages(&blocks, hint);
            self.preloads.promote(
                volume.record.id,
                at,
                promoted | if source == Source::Disk { resident } else { 0 },
            );
        }
        if source == Source::Disk && self.context.has_tiers() {
            self.heat(&blocks);
        }
        let mut hidden = BlockSet::default();
        for block in span.blocks().filter(|block| blocks.id(*block) == ShardBlock::NONE) {
            into[span.bytes(block)].fill(0);
            hidden.insert(block);
        }
        if self.sharing.shared.get().is_some() && !hidden.without(uncovered).is_empty() {
            let shared = self.read_shared(
                (volume, at, &lineage.layers),
                (span, hidden.without(uncovered)),
                hint,
                into,
            );
            source = source.max(Box::pin(shared).await?);
        }
        Ok(if volume.record.origin.is_some() && !uncovered.is_empty() { Source::Origin } else { source })
    }

    /// Counts an I/O that no cache absorbed.
    pub(super) fn heat(&self, blocks: &Blocks<'_>) {
        let (mut space, mut last) = (self.store.space(blocks.shard), None);
        for row in blocks.iter().map(|(_, id)| id.row()).filter(|row| last.replace(*row) != Some(*row)) {
            space.rows.heat(row, Temperature::after_io);
        }
    }
}
