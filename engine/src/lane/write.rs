//! A host's write, once its blocks are locked.

use std::ops::Range;

use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::{Buffer, time};

use super::{Attached, Lane, Operation};
use crate::Failure;
use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, PoolChunk, Sectors, Span};
use crate::cache::{Cache, Hint, Pages, Write};
use crate::format::journal::MapAction;
use crate::map::{Mapping, VolumeChunk};

impl Lane {
    pub(super) async fn write(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        span: Span,
        operation: Operation,
        mut data: &mut [u8],
    ) -> Result<(), Failure> {
        // Hosts update little but their locks.
        let small = |arrival| volume.hint(arrival, Kind::METADATA);
        let (hint, durable) = match operation {
            Operation::Write { arrival, kind, durable, .. } => (volume.hint(arrival, kind), durable),
            Operation::Update { offset, len, how, durable } => {
                let mut old = Buffer::recycled(span.blocks().len() * BLOCK_BYTES);
                self.read(at, span, small(Arrival::RandomRead), &mut old).await?;
                let (expected, lead);
                ((data, expected), lead) = (data.split_at_mut(old.len()), offset as usize % BLOCK_BYTES);
                how.prepare(&old, expected, data, lead..lead + len)?;
                (small(Arrival::RandomWrite), durable)
            }
            _ => (volume.hint(Arrival::RandomWrite, Kind::PARTIAL), true),
        };
        let (journal, is_zero_fill) = (&self.context.journal, matches!(operation, Operation::Zero { .. }));
        let written = async || {
            Ok::<_, Failure>(
                self.maps
                    .get(at, hint.policy)
                    .await?
                    .map_or_else(BlockSet::default, |mapping| mapping.written),
            )
        };
        if is_zero_fill && !written().await?.contains(span.first) {
            return Ok(journal.sync().await?);
        }
        let gathers = self.cache.could_bypass(hint)
            && span.blocks().len() < CHUNK_BLOCKS
            && span.partial_blocks().next().is_none()
            && (self.context.groups.hdd_has_parity() || written().await?.contains(span.first));
        if gathers {
            let store = async |span, data: &mut [u8]| {
                let began = time::now();
                self.store(volume, at, span, (hint, false), data)
                    .await
                    .inspect(|()| volume.backoff.last_write.set(time::now() - began))
            };
            self.gatherings.write(at.lock_key(), span, data, &volume.backoff, store).await?;
        } else {
            self.store(volume, at, span, (hint, is_zero_fill), data).await?;
        }
        Ok(if durable { journal.sync().await } else { journal.check() }?)
    }

    async fn store(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        mut span: Span,
        (hint, is_zero_fill): (Hint, bool),
        data: &mut [u8],
    ) -> Result<(), Failure> {
        let (policy, delay) = (hint.policy, self.cache.write_delay(at.shard, hint, span));
        if !delay.is_zero() {
            time::sleep(delay).await;
        }
        let room = self.reserve(Cache::write_reservation(span.blocks().len())).await?;
        let mapping =
            self.maps.get_or_allocate(at, volume.record.home_row, policy, || !volume.deleted.get()).await?;
        // The rest of a block that was never written is zeros, so nothing has to be read or prepared.
        for block in span.partial_blocks().filter(|block| !mapping.written.contains(*block)) {
            span.sectors(block).fill_rest(&mut data[span.bytes(block)], &[0; BLOCK_BYTES]);
            span.widen(block, Sectors::ALL);
        }
        let pages =
            if is_zero_fill { Pages::default() } else { self.cache.visit_pages(mapping.chunk, span, hint) };
        let write = Write { hint, after_random: mapping.random, pages };
        let replaces = span.blocks().len() == CHUNK_BLOCKS
            && span.partial_blocks().next().is_none()
            && !mapping.written.is_empty();
        let wish = volume.record.home_row.wrapping_add(at.row);
        match (replaces && self.cache.bypasses(hint, span))
            .then(|| self.maps.space(at.shard).claim(wish))
            .flatten()
        {
            Some(row) => {
                let replaced = self.replace_chunk(at, mapping.chunk, row, &write, data).await;
                self.maps.space(at.shard).unclaim(row);
                replaced?;
            }
            None => {
                self.cache.write(mapping.chunk, span, &write, data).await?;
                self.note_written(at, &mapping, span, hint).await?;
            }
        }
        drop(room);
        self.preloads.promote(at, pages.promoted);
        Ok(())
    }

    /// Overwrites a whole chunk in the `claimed` row, which saves stashing it.
    async fn replace_chunk(
        &self,
        at: VolumeChunk,
        old: PoolChunk,
        claimed: u32,
        write: &Write,
        data: &mut [u8],
    ) -> Result<(), Failure> {
        self.cache
            .write(PoolChunk { row: claimed, ..old }, Span::whole(0..CHUNK_BLOCKS), write, data)
            .await?;
        let _guard = self.cache.disks.lock(old, 0..CHUNK_BLOCKS).await;
        self.maps.get(at, write.hint.policy).await?;
        self.maps.relocate(at, old.row, claimed);
        self.give_up(old, 0..CHUNK_BLOCKS, true);
        Ok(())
    }

    /// For blocks that the map no longer has. If it has freed their chunk, the caller has that locked on the HDDs.
    pub(super) fn give_up(&self, chunk: PoolChunk, blocks: Range<usize>, is_freed: bool) {
        self.cache.discard(chunk, blocks.clone());
        self.context.losses.clear(chunk, BlockSet::of(if is_freed { 0..CHUNK_BLOCKS } else { blocks }));
        if is_freed {
            self.cache.disks.sums.vacate(&*self.cache, chunk);
        }
    }

    /// The map follows the data, so that no crash leaves a block marked written that is not.
    async fn note_written(
        &self,
        at: VolumeChunk,
        mapping: &Mapping,
        span: Span,
        hint: Hint,
    ) -> Result<(), Failure> {
        let (blocks, sequential) =
            (BlockSet::of(span.blocks()), hint.offer.arrival == Arrival::SequentialWrite);
        self.context.losses.clear(mapping.chunk, blocks);
        let random = if sequential { mapping.random.without(blocks) } else { mapping.random.union(blocks) };
        if !blocks.without(mapping.written).is_empty() || random != mapping.random {
            let action = if sequential { MapAction::SequentialWrite } else { MapAction::RandomWrite };
            self.maps.update(at, span.blocks(), action, hint.policy).await?;
        }
        Ok(())
    }
}
