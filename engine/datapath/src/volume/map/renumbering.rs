//! Giving all blocks that a layer has of a chunk the ids of one dense row. That takes fewer entries, and has their places
//! on one or two pages. No block moves on the HDDs or leaves a cache.

use tierline_format::address::{ShardBlock, bits};
use tierline_format::entries::{PIECE_BLOCKS, PIECES_PER_CHUNK, RowEntry};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;

use super::allocation::DENSE_BLOCKS_MIN;
use super::leaves::MapNeeds;
use super::mapping::Mapping;
use super::{Key, Maps, VolumeChunk};
use crate::store::RENAME_RECORDS_PER_ID;
use crate::store::space::Claim;

impl Maps {
    /// It leaves a chunk with few blocks as it is. Nobody else may use the chunk meanwhile.
    pub async fn renumber(&self, at: VolumeChunk, layer: LayerId, home_row: u32) -> Result<(), Failure> {
        for part in 0..PIECES_PER_CHUNK {
            let attempt = |needs: &mut MapNeeds<'_>| {
                self.renumber_piece(needs, Key::new(at.piece(part), layer), home_row).map(Ok)
            };
            let records = PIECE_BLOCKS * (RENAME_RECORDS_PER_ID + 4);
            match self.edit(records, CachingPolicy::AUTO, attempt).await {
                Ok(true) => {}
                Ok(false) | Err(Failure::NoSpace) => break,
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    /// Says whether the chunk's other pieces may need it too.
    fn renumber_piece(&self, needs: &mut MapNeeds<'_>, key: Key, home_row: u32) -> Option<bool> {
        let (at, part, layer, shard) = (key.piece.chunk(), key.piece.part(), key.layer.0, key.piece.shard);
        let mappings = self.mappings(needs, at, layer)?;
        let Some((row, entry)) = self.target_row(at, layer, &mappings, home_row) else { return Some(false) };
        let (old, id_of) = (&mappings[part], |block| ShardBlock::new(row, part * PIECE_BLOCKS + block));
        let movable = |block: &usize| {
            let rows = &self.store.space(shard).rows;
            // A block stays in the group that its row counts it in, and with the cells of that row.
            old.id(*block) != id_of(*block)
                && self.is_id(old.id(*block))
                && !rows.packs.has_any_of(old.id(*block).row())
                && rows.get(old.id(*block).row()).group == entry.group
        };
        let blocks = bits(old.held).filter(movable).fold(0u64, |set, block| set | 1 << block);
        let mut new = *old;
        bits(blocks).for_each(|block| new.hold(block, id_of(block), true));
        if blocks != 0 {
            let more = new.entries(layer).count().saturating_sub(old.entries(layer).count());
            let units =
                self.make_room(needs, key, more, Claim::Host)? + self.store.space(shard).units_for_row(row);
            let pairs = bits(blocks).map(|block| (old.id(block), id_of(block)));
            (needs.units(shard, units, Claim::Host)
                && self.store.can_rename(needs, shard, pairs.clone(), units))
            .then_some(())?;
            self.store.space(shard).hold(row, entry, blocks.count_ones());
            for (from, to) in pairs {
                self.cache.rename(shard, from, to);
                self.store.rename(&*self.cache, shard, from, to);
            }
            self.put(needs, key, &new);
            self.shrink(key);
        }
        Some(true)
    }

    /// The layer's own dense row for the chunk, or a free one if it has enough blocks for that.
    fn target_row(
        &self,
        at: VolumeChunk,
        layer: LayerId,
        mappings: &[Mapping],
        home_row: u32,
    ) -> Option<(u32, RowEntry)> {
        let mut ids = mappings.iter().flat_map(|mapping| mapping.ids(mapping.held));
        self.dense_row(at.shard, layer, mappings).or_else(|| {
            let space = &mut *self.store.space(at.shard);
            (ids.clone().count() as u32 >= DENSE_BLOCKS_MIN && !space.rows.are_scarce()).then_some(())?;
            let group = space.rows.group_of(space.rows.get(ids.next()?.row()));
            Some((
                space.rows.free_row(home_row.wrapping_add(at.row))?,
                space.new_row(layer, group, RowEntry::DENSE),
            ))
        })
    }
}
