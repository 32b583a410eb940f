//! A host's write, once its blocks are locked.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, PoolChunk, Sectors, Span};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::{Buffer, time};

use super::locks::VolumeLock;
use super::{Attached, Lane, Operation};
use crate::cache::{Cache, Hint, Pages, Write};
use crate::journal::Room;
use crate::util::range_locks::Access;
use crate::volume::map::{Descent, LayerChunk, Mapping};

impl Lane {
    /// It is durable once the journal is synced.
    pub(super) async fn write(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        span: Span,
        operation: Operation,
        mut data: &mut [u8],
    ) -> Result<(), Failure> {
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
                small(Arrival::RandomWrite)
            }
            _ => volume.hint(Arrival::RandomWrite, Kind::PARTIAL),
        };
        let (lineage, is_zero_fill) = (volume.lineage()?, matches!(operation, Operation::Zero { .. }));
        let first = BlockSet::of(span.first..span.first + 1);
        let is_written_in = async |layers| {
            self.maps
                .written(Descent { at, layers, wanted: first }, hint.policy)
                .await
                .map(|found| found == first)
        };
        if is_zero_fill && !is_written_in(&lineage.layers).await? {
            return Ok(());
        }
        let coalesces = self.cache.could_bypass(hint)
            && span.blocks().len() < CHUNK_BLOCKS
            && span.partial_blocks().next().is_none()
            && (self.context.groups.hdd_has_parity() || is_written_in(&lineage.layers[..1]).await?);
        if coalesces {
            let store = async |span, data: &mut [u8]| {
                let began = time::now();
                self.write_blocks(volume, lock, span, (hint, false), data)
                    .await
                    .inspect(|()| volume.backoff.last_write.set(time::now() - began))
            };
            self.coalescer.write(at.in_layer(lineage.top()), span, data, &volume.backoff, store).await?;
        } else {
            self.write_blocks(volume, lock, span, (hint, is_zero_fill), data).await?;
        }
        Ok(self.context.journal.check()?)
    }

    /// `span` may reach beyond `lock`, over the blocks of coalesced writes that keep their own locks.
    async fn write_blocks(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        mut span: Span,
        (hint, is_zero_fill): (Hint, bool),
        data: &mut [u8],
    ) -> Result<(), Failure> {
        let at = lock.at;
        let (policy, delay) = (hint.policy, self.cache.write_delay(at.shard, hint, span));
        if !delay.is_zero() {
            time::sleep(delay).await;
        }
        let room = self.reserve(Cache::write_reservation(span.blocks().len())).await?;
        let lineage = volume.lineage()?;
        let (chunk, may_allocate) = (at.in_layer(lineage.top()), || volume.lineage().is_ok());
        let (space, mapping) =
            self.maps.get_or_allocate(&room, chunk, volume.wish(), policy, may_allocate).await?;
        // A layer has whole blocks. The rest of a new one is read from the layers below, and is zeros without any.
        for block in span.partial_blocks().filter(|block| !mapping.written.contains(*block)) {
            let (mut old, whole) = (Buffer::recycled(BLOCK_BYTES), Span::whole(block..block + 1));
            self.read(volume, lock, whole, volume.hint(Arrival::SequentialRead, Kind::PARTIAL), &mut old)
                .await?;
            span.sectors(block).fill_rest(&mut data[span.bytes(block)], &old);
            span.widen(block, Sectors::ALL);
        }
        if self.context.has_tiers() && !self.cache.covers(space, span.first) {
            self.heat(chunk);
        }
        let pages = if is_zero_fill { Pages::default() } else { self.cache.visit_pages(space, span, hint) };
        let write = Write { hint, after_random: mapping.random, pages };
        let replaces = span.blocks().len() == CHUNK_BLOCKS
            && span.partial_blocks().next().is_none()
            && !mapping.written.is_empty();
        let claim = || {
            let group = self.context.groups.layout.stripe_of(space).0;
            self.maps.space(at.shard).claim(group, volume.record.home_row.wrapping_add(at.row))
        };
        match (replaces && self.cache.bypasses(hint, span)).then(claim).flatten() {
            Some(row) => {
                let replaced = self
                    .replace_chunk(&room, chunk, &mapping, PoolChunk { row, ..space }, &write, data)
                    .await;
                self.maps.space(at.shard).rows.unclaim(row);
                replaced?;
            }
            None => {
                self.cache.write(&room, space, span, &write, data).await?;
                let (blocks, is_random) =
                    (BlockSet::of(span.blocks()), hint.offer.arrival != Arrival::SequentialWrite);
                self.context.permanent_errors.clear(space, blocks);
                // The map follows the data, so that no crash leaves a block marked written that is not.
                if !mapping.has_noted(blocks, is_random) {
                    self.maps.note_written(&room, &(chunk, space), span.blocks(), is_random, policy).await?;
                }
                // A remote cache's read-ahead, which would otherwise have to come back from the HDDs.
                if hint.offer.kind == Kind::UNASKED && volume.record.origin.is_some() {
                    self.cache.keep_for_stream(space, span, data);
                }
            }
        }
        drop(room);
        let covered = BlockSet::of(span.blocks()).without(mapping.covered());
        if hint.is_pinned {
            // Its blocks do not age, so their leaves are worth reading. A failure only leaves them cached.
            let _ =
                self.maps.written(Descent { at, layers: lineage.own_below(), wanted: covered }, policy).await;
        }
        self.leave_to_snapshots(&lineage, at, covered);
        self.preloads.promote(volume.record.id, at, pages.promoted);
        Ok(())
    }

    /// Marks the first block of a span as lost.
    pub(super) async fn lose(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        span: Span,
    ) -> Result<(), Failure> {
        lock.assert_allows(Access::Exclusive, span.blocks());
        let at = lock.at;
        let room = self.reserve(Cache::write_reservation(1)).await?;
        let (chunk, hint) =
            (at.in_layer(volume.lineage()?.top()), volume.hint(Arrival::RandomWrite, Kind::UNASKED));
        let may_allocate = || volume.lineage().is_ok();
        let (space, mapping) =
            self.maps.get_or_allocate(&room, chunk, volume.wish(), hint.policy, may_allocate).await?;
        self.cache.mark_lost(&room, space, span.first).await?;
        let blocks = BlockSet::of(span.blocks());
        self.context.permanent_errors.clear(space, blocks);
        if !mapping.has_noted(blocks, true) {
            self.maps.note_written(&room, &(chunk, space), span.blocks(), true, hint.policy).await?;
        }
        self.context.permanent_errors.inherit(space, at, blocks);
        Ok(())
    }

    /// Overwrites a whole chunk in `claimed` space, which saves stashing it.
    async fn replace_chunk(
        &self,
        room: &Room<'_>,
        chunk: LayerChunk,
        old: &Mapping,
        claimed: PoolChunk,
        write: &Write,
        data: &mut [u8],
    ) -> Result<(), Failure> {
        self.cache.write(room, claimed, Span::whole(0..CHUNK_BLOCKS), write, data).await?;
        let locks = self.store.lock_chunks([old.chunk, None]).await;
        self.maps.load(&[chunk], write.hint.policy).await?;
        let new = Mapping { chunk: Some(claimed), written: BlockSet::ALL, ..Mapping::default() };
        self.context.journal.together(|| self.maps.replace(room, chunk, old, &new));
        if let Some(space) = old.chunk {
            self.free_chunk(room, &locks, space);
        }
        Ok(())
    }
}
