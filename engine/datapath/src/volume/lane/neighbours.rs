//! Finding the neighbours of a read that has missed.

use tierline_format::address::{BlockSet, CHUNK_BLOCKS, Span};
use tierline_format::entries::PIECE_BLOCKS;
use tierline_policies::eviction::AREA_BLOCKS;

use super::{Attached, Lane};
use crate::cache::{Blocks, Hint, Neighbour, Visit};
use crate::volume::map::VolumeChunk;

const _: () = assert!(AREA_BLOCKS == PIECE_BLOCKS);

#[inline]
pub(super) fn visits(volume: &Attached, at: VolumeChunk, span: Span) -> impl Iterator<Item = Visit> + use<> {
    let chunk = u64::from(volume.record.id.0) << 38 | u64::from(at.row) << 6 | u64::from(at.shard.0);
    Visit::all(chunk.wrapping_mul((CHUNK_BLOCKS / AREA_BLOCKS) as u64), span.blocks())
}

impl Lane {
    /// The neighbours are not locked, so nothing may wait between looking them up and listing them.
    pub(super) fn list_neighbours(
        &self,
        (volume, at): (&Attached, VolumeChunk),
        (blocks, misses): (&Blocks<'_>, BlockSet),
        hint: Hint,
        list: &mut Vec<Neighbour>,
    ) {
        for visit in visits(volume, at, blocks.span) {
            let span = Span::whole(visit.first..visit.first + AREA_BLOCKS);
            let miss =
                misses.iter().find(|block| span.blocks().contains(block)).filter(|_| visit.asked != u64::MAX);
            if !miss.is_some_and(|block| self.cache.note_miss(visit, (at.shard, blocks.id(block)), hint)) {
                continue;
            }
            let Ok(lineage) = volume.lineage() else { return };
            if let Some(ids) = self.maps.ids_at_hand(at.piece(visit.first / AREA_BLOCKS), &lineage.layers) {
                let is_steady = |block: usize| {
                    !self.locks.is_claimed(
                        at.lock_key(),
                        VolumeChunk::lock_range(volume.record.id, block..block + 1),
                    )
                };
                self.cache.choose_neighbours(
                    visit,
                    &Blocks { shard: at.shard, span, ids: &ids },
                    is_steady,
                    list,
                );
            }
        }
    }
}
