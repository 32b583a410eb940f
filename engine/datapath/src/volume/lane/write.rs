//! A host's write, once its blocks are locked.

use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, Sectors, Shard, ShardBlock, Span};
use tierline_format::entries::PIECES_PER_CHUNK;
use tierline_format::{Failure, Lineage};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::runs::StreamChunk;
use tierline_reactor::{Buffer, time};

use super::locks::VolumeLock;
use super::zeros::zeros_in;
use super::{Attached, Lane, Operation};
use crate::cache::{Blocks, Hint, Pages, Write};
use crate::reports::stats::Source;
use crate::store::meta::Pager;
use crate::util::range_locks::Access;
use crate::volume::map::{Holdings, VolumeChunk};

impl Lane {
    /// It is durable once the journal is synced.
    pub(super) async fn write(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        mut span: Span,
        operation: Operation,
        mut data: &mut [u8],
    ) -> Result<Source, Failure> {
        lock.assert_allows(Access::Exclusive, span.blocks());
        let at = lock.at;
        // Hosts update little but their locks.
        let small = |arrival| volume.hint(arrival, Kind::METADATA);
        let hint = match operation {
            Operation::Write { arrival, kind, .. } => volume.hint(arrival, kind),
            Operation::Update { offset, len, how, .. } => {
                if self.is_committing(volume, at, span) {
                    self.sync().await?;
                }
                let mut old = Buffer::recycled(span.blocks().len() * BLOCK_BYTES);
                self.read(volume, lock, span, small(Arrival::RandomRead), &mut old).await?;
                let (expected, lead);
                ((data, expected), lead) = (data.split_at_mut(old.len()), offset as usize % BLOCK_BYTES);
                how.prepare(&old, expected, data, lead..lead + len)?;
                // A read of a shared block can be interrupted, and this must not be done twice. So it makes the blocks whole now.
                for block in span.partial_blocks().filter(|_| self.sharing.shared.get().is_some()) {
                    span.sectors(block).fill_rest(&mut data[span.bytes(block)], &old[span.bytes(block)]);
                    span.widen(block, Sectors::ALL);
                }
                small(Arrival::RandomWrite)
            }
            _ => volume.hint(Arrival::RandomWrite, Kind::PARTIAL),
        };
        let (lineage, is_zero_fill) = (volume.lineage()?, matches!(operation, Operation::Zero { .. }));
        if is_zero_fill
            && self
                .maps
                .written(at, &lineage.layers, BlockSet::of(span.blocks()), hint.policy)
                .await?
                .is_empty()
        {
            return Ok(Source::Unwritten);
        }
        // No host asked for the writes of a move, whose copy needs all that its original has.
        let _claim = if volume.snapshot_share.is_limited() && hint.offer.kind != Kind::UNASKED {
            self.claim_snapshot_space(volume, at, span).await?
        } else {
            None
        };
        let is_staged = self.cache.could_bypass(hint) && self.cache.stages(hint);
        let coalesces = self.cache.could_bypass(hint)
            && !is_staged
            && span.blocks().len() < CHUNK_BLOCKS
            && span.partial_blocks().next().is_none();
        let zeros = match operation {
            Operation::Write { .. } => zeros_in(volume, span, hint, data),
            _ => BlockSet::default(),
        };
        if !zeros.is_empty() {
            Box::pin(self.write_around(volume, lock, (span, zeros), hint, data)).await?;
        } else if coalesces {
            let store = async |span, data: &mut [u8]| {
                let began = time::now();
                self.write_blocks(volume, lock, span, (hint, false), data)
                    .await
                    .inspect(|()| volume.backoff.last_write.set(time::now() - began))
            };
            self.coalescer.write((at, lineage.top()), span, data, &volume.backoff, store).await?;
        } else {
            self.write_blocks(volume, lock, span, (hint, is_zero_fill), data).await?;
        }
        self.context.journal.check()?;
        Ok(if is_staged && hint.offer.kind == Kind::STREAMED && self.context.geometry.write_cache {
            Source::Ssd
        } else {
            Source::Unwritten
        })
    }

    /// `span` may reach beyond `lock`, over the blocks of coalesced writes that keep their own locks.
    pub(super) async fn write_blocks(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        mut span: Span,
        (hint, is_zero_fill): (Hint, bool),
        data: &mut [u8],
    ) -> Result<(), Failure> {
        let at = lock.at;
        self.context.journal.check()?;
        let (lineage, mut holdings, mut ids) = (volume.lineage()?, Holdings::default(), self.ids.take());
        self.hold(volume, &lineage, &(at, span), &hint, (&mut holdings, &mut ids)).await?;
        // A layer has whole blocks. The rest of a new one is read from the layers below, and is zeros without any.
        for block in span.partial_blocks().filter(|block| !holdings.written.contains(*block)) {
            let (mut old, whole) = (Buffer::recycled(BLOCK_BYTES), Span::whole(block..block + 1));
            self.read(volume, lock, whole, volume.hint(Arrival::SequentialRead, Kind::PARTIAL), &mut old)
                .await?;
            span.sectors(block).fill_rest(&mut data[span.bytes(block)], &old);
            span.widen(block, Sectors::ALL);
        }
        let blocks = Blocks { shard: at.shard, span, ids: &ids };
        let delay = self.cache.write_delay(&blocks, hint, &volume.pace);
        if !delay.is_zero() {
            time::sleep(delay).await;
        }
        if self.context.has_tiers() && !self.cache.covers(at.shard, ids[0]) {
            self.heat(&blocks);
        }
        let pages = if is_zero_fill { Pages::default() } else { self.cache.visit_pages(&blocks, hint) };
        let chunk = StreamChunk { volume: volume.record.id.0, row: at.row };
        let stream = (hint.offer.kind == Kind::STREAMED).then_some(chunk);
        self.cache
            .write(&blocks, &Write { hint, after_random: holdings.random, pages, stream }, data)
            .await?;
        if !self.context.permanent_errors.is_empty() {
            // What the write leaves of a block's sectors may still be lost, which the next read of them finds out.
            ids.iter().for_each(|id| self.context.permanent_errors.clear(at.shard, *id));
        }
        // The map follows the data, so that no crash leaves a block marked written that is not.
        self.note_written(&lineage, &(at, span), &holdings, &hint).await?;
        // A remote cache's read-ahead, which would otherwise have to come back from the HDDs.
        if hint.offer.kind == Kind::UNASKED && volume.record.origin.is_some() {
            self.cache.keep_for_stream(&blocks, data);
        }
        self.preloads.promote(volume.record.id, at, pages.promoted);
        Ok(())
    }

    /// Lists the ids of a span in the top layer, which gets those that it lacks.
    ///
    /// The pair is borrowed because, by value, it has the compiler copy the kilobytes of this future.
    async fn hold(
        &self,
        volume: &Attached,
        lineage: &Lineage,
        &(at, span): &(VolumeChunk, Span),
        hint: &Hint,
        (holdings, ids): (&mut Holdings, &mut Vec<ShardBlock>),
    ) -> Result<(), Failure> {
        let (blocks, top, mut is_admitted) = (BlockSet::of(span.blocks()), lineage.top(), false);
        loop {
            self.maps.holdings(at, top, &span, hint.policy, (holdings, ids)).await?;
            if !std::mem::replace(&mut is_admitted, true) && !self.has_room_to_grow(volume, at.shard, ids) {
                return Err(Failure::NoSpace);
            }
            if blocks.without(holdings.held).is_empty() {
                if holdings.is_mixed {
                    self.renumberings.add(at, top, volume.record.home_row);
                }
                return Ok(());
            }
            let wish = volume.wish(hint.offer.arrival == Arrival::SequentialWrite);
            if self.maps.allocate((at, top), blocks, wish, hint.policy, || volume.lineage().is_ok()).await? {
                self.renumberings.add(at, top, volume.record.home_row);
            }
        }
    }

    /// Whether a write leaves room for all blocks that have yet to be stored to replace compressed ones, and not compress themselves.
    fn has_room_to_grow(&self, volume: &Attached, shard: Shard, ids: &[ShardBlock]) -> bool {
        let space = self.store.space(shard);
        if space.rows.saved() <= 0 || volume.wish(false).is_reserved {
            return true;
        }
        let unstored = self.cache.dirty_blocks(shard) + self.blocks_in_flight.get();
        let new = ids.iter().filter(|id| **id == ShardBlock::NONE).count() as i64;
        space.room() >= new + space.rows.saved().min(unstored as i64)
            || (new == 0 && !ids.iter().any(|id| space.rows.packs.has_any_of(id.row())))
    }

    async fn note_written(
        &self,
        lineage: &Lineage,
        &(at, span): &(VolumeChunk, Span),
        holdings: &Holdings,
        hint: &Hint,
    ) -> Result<(), Failure> {
        let (blocks, is_random) =
            (BlockSet::of(span.blocks()), hint.offer.arrival != Arrival::SequentialWrite);
        if !holdings.has_noted(blocks, is_random) {
            for part in (0..PIECES_PER_CHUNK).filter(|part| blocks.0[*part] != 0) {
                self.maps
                    .note_written(at.piece(part), lineage, blocks.0[part], is_random, hint.policy)
                    .await?;
            }
        }
        Ok(())
    }

    /// Marks the one block of a span as lost.
    pub(super) async fn lose(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        span: Span,
    ) -> Result<(), Failure> {
        lock.assert_allows(Access::Exclusive, span.blocks());
        let (at, hint, mut ids) =
            (lock.at, volume.hint(Arrival::RandomWrite, Kind::UNASKED), self.ids.take());
        let (lineage, mut holdings) = (volume.lineage()?, Holdings::default());
        self.hold(volume, &lineage, &(at, span), &hint, (&mut holdings, &mut ids)).await?;
        self.cache.mark_lost(at.shard, ids[0]).await?;
        self.note_written(&lineage, &(at, span), &holdings, &hint).await?;
        self.context.permanent_errors.note(at.shard, ids[0]);
        self.context.permanent_errors.name(at.shard, ids[0], (at, span.first as u8));
        Ok(())
    }
}
