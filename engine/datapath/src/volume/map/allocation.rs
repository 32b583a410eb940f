//! Giving ids to the blocks of a layer that have none.

use tierline_format::address::{BlockSet, CHUNK_BLOCKS, Shard, ShardBlock, bits};
use tierline_format::entries::{PIECE_BLOCKS, PIECES_PER_CHUNK, RowEntry};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::TieringPolicy;

use super::leaves::{MapNeeds, RECORDS_PER_LEAF};
use super::mapping::Mapping;
use super::{Key, Maps, VolumeChunk};
use crate::store::space::Claim;

/// A chunk gets a dense row once it has this many blocks, so at most three ids in four are left unused.
pub(super) const DENSE_BLOCKS_MIN: u32 = CHUNK_BLOCKS as u32 / 4;

/// What decides which ids a volume's new blocks get.
#[derive(Clone, Copy)]
pub struct Wish {
    pub home_row: u32,
    pub policy: TieringPolicy,
    /// It may take what is promised.
    pub is_reserved: bool,
    /// The rest of the chunk is about to be written too.
    pub is_sequential: bool,
}

/// The row that new ids come from.
pub(super) struct Source {
    pub entry: RowEntry,
    /// That of the first block. The later ones follow it.
    pub first: ShardBlock,
}

impl Source {
    pub fn is_dense(&self) -> bool {
        self.entry.flags & RowEntry::DENSE != 0
    }
}

impl Maps {
    /// All that a layer has of a chunk. Returns `None` if a leaf is missing.
    pub(super) fn mappings(
        &self,
        needs: &mut MapNeeds<'_>,
        at: VolumeChunk,
        layer: LayerId,
    ) -> Option<[Mapping; PIECES_PER_CHUNK]> {
        let found: [_; PIECES_PER_CHUNK] =
            std::array::from_fn(|part| self.mapping(needs, Key::new(at.piece(part), layer)));
        found.iter().all(Option::is_some).then(|| found.map(|mapping| mapping.unwrap_or(Mapping::EMPTY)))
    }

    /// The fullest of the dense rows that a layer has to itself for a chunk. The ids of it that the layer lacks are free.
    pub(super) fn dense_row(
        &self,
        shard: Shard,
        layer: LayerId,
        mappings: &[Mapping],
    ) -> Option<(u32, RowEntry)> {
        let (rows, mut last) = (&self.store.space(shard).rows, None);
        let all = mappings.iter().flat_map(|mapping| mapping.ids(mapping.dense)).map(ShardBlock::row);
        let entries = all.filter(|row| last.replace(*row) != Some(*row)).map(|row| (row, rows.get(row)));
        entries.filter(|(_, entry)| entry.layer == layer.0).max_by_key(|(row, entry)| (entry.blocks, *row))
    }

    /// Where the ids for `new` blocks come from. Returns `None` if all rows are taken.
    fn source(
        &self,
        at: VolumeChunk,
        layer: LayerId,
        mappings: &[Mapping],
        new: BlockSet,
        wish: Wish,
    ) -> Option<Source> {
        let (first, count) = (new.iter().next()?, new.count());
        let own = self.dense_row(at.shard, layer, mappings);
        let mut space = self.store.space(at.shard);
        let has_room = |group| {
            !self.lane.has_tiers() || space.room_in(group) >= count as i64 || space.roomiest() == group
        };
        if let Some((row, entry)) = own.filter(|(_, entry)| has_room(space.rows.group_of(*entry))) {
            return Some(Source { entry, first: ShardBlock::new(row, first) });
        }
        let held: u32 = mappings.iter().map(|mapping| mapping.held.count_ones()).sum();
        let will_fill = wish.is_sequential || wish.is_reserved || held + count as u32 >= DENSE_BLOCKS_MIN;
        if own.is_none() && will_fill && !space.rows.are_scarce() {
            let row = space.rows.free_row(wish.home_row.wrapping_add(at.row))?;
            let group = space.group_for(layer, row, CHUNK_BLOCKS as u64, wish.policy);
            return Some(Source {
                entry: space.new_row(layer, group, RowEntry::DENSE),
                first: ShardBlock::new(row, first),
            });
        }
        let ids = new.iter().last()? + 1 - first;
        if let Some(first) = space.open_ids(layer, ids) {
            return Some(Source { entry: space.rows.get(first.row()), first });
        }
        let row = space.rows.free_loose_row()?;
        let group = space.group_for(layer, row, count, wish.policy);
        Some(Source { entry: space.new_row(layer, group, 0), first: ShardBlock::new(row, 0) })
    }

    /// Gives a layer an id for each of `blocks` that has none. `may_allocate` is asked at the moment of doing so. Says
    /// whether the chunk then has both dense and loose ids.
    pub async fn allocate(
        &self,
        (at, layer): (VolumeChunk, LayerId),
        blocks: BlockSet,
        wish: Wish,
        policy: CachingPolicy,
        may_allocate: impl Fn() -> bool,
    ) -> Result<bool, Failure> {
        let claim = if wish.is_reserved { Claim::Promised } else { Claim::Host };
        let attempt = |needs: &mut MapNeeds<'_>| {
            let mut mappings = self.mappings(needs, at, layer)?;
            let new = blocks.without(BlockSet(mappings.map(|mapping| mapping.held)));
            let Some(first) = new.iter().next() else { return Some(Ok(false)) };
            if !may_allocate() {
                return Some(Err(Failure::Gone));
            }
            // The last piece of the largest volume has no number in a leaf, if the pool has only one shard.
            let fits = at.piece(PIECES_PER_CHUNK - 1).number < u32::MAX
                && self.store.space(at.shard).admits(new.count(), claim);
            let Some(source) = self.source(at, layer, &mappings, new, wish).filter(|_| fits) else {
                return Some(Err(Failure::NoSpace));
            };
            let (parts, row) = ((0..PIECES_PER_CHUNK).filter(|part| new.0[*part] != 0), source.first.row());
            let mut units = 0;
            for part in parts.clone() {
                units = units.max(self.make_room(
                    needs,
                    Key::new(at.piece(part), layer),
                    parts.clone().count(),
                    claim,
                )?);
            }
            units += self.store.space(at.shard).units_for_row(row);
            needs.units(at.shard, units, claim).then_some(())?;

            let id_of = |block: usize| ShardBlock(source.first.0 + (block - first) as u64);
            self.store.space(at.shard).hold(row, source.entry, new.count() as u32);
            if !source.is_dense() {
                self.store.space(at.shard).advance(id_of(new.iter().last()?));
            }
            for part in parts {
                bits(new.0[part]).for_each(|block| {
                    mappings[part].hold(block, id_of(part * PIECE_BLOCKS + block), source.is_dense())
                });
                self.put(needs, Key::new(at.piece(part), layer), &mappings[part]);
            }
            Some(Ok(source.is_dense() && mappings.iter().any(|mapping| mapping.held != mapping.dense)))
        };
        self.edit(0, policy, attempt).await
    }

    /// See [`Store::edit`](crate::store::Store::edit). There is room for a split or a join, and `records` more.
    pub(super) async fn edit<T>(
        &self,
        records: usize,
        policy: CachingPolicy,
        attempt: impl FnMut(&mut MapNeeds<'_>) -> Option<Result<T, Failure>>,
    ) -> Result<T, Failure> {
        self.store.meta.uncrowded().await;
        self.store.edit(&*self.cache, records + 2 * RECORDS_PER_LEAF, policy, attempt).await
    }
}
