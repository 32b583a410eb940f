//! Merging a layer into its heir. Only entries move: the blocks keep their ids and their places.

use tierline_format::address::{Shard, ShardBlock};
use tierline_format::entries::RowEntry;
use tierline_format::{Failure, LayerId, Lineage};
use tierline_policies::caching::CachingPolicy;

use super::leaves::{MapNeeds, RECORDS_PER_LEAF};
use super::mapping::Mapping;
use super::update::RECORDS_TO_RELEASE;
use super::{Key, Maps, VolumeChunk};
use crate::store::space::Claim;

impl Maps {
    /// For one piece, of which the layers in between have nothing.
    pub async fn merge(&self, lower: Key, heir: &Lineage) -> Result<(), Failure> {
        let (piece, upper) = (lower.piece, Key::new(lower.piece, heir.top()));
        let below = &heir.layers[heir.layers.partition_point(|layer| *layer >= lower.layer.0)..];
        let attempt = |needs: &mut MapNeeds<'_>| {
            let (under, over) = (self.mapping(needs, lower), self.mapping(needs, upper));
            let (under, over) = under.zip(over)?;
            let (shows, mut new) = ((under.written | under.shared) & !over.covered(), over);
            new.adopt(&under, shows);
            new.hidden = self
                .beneath(needs, piece, below, (under.hidden | over.hidden) & !new.written & !new.shared)?
                .shown;

            let leaves = [lower, upper].map(|key| self.directory(piece.shard).find(key));
            let freed = if leaves[0] == leaves[1] { under.entries(lower.layer.0).count() } else { 0 };
            let more =
                new.entries(heir.top()).count().saturating_sub(over.entries(heir.top()).count() + freed);
            let units = self.make_room(needs, upper, more, Claim::Promised)?;
            // A block has one id in a layer, so the heir gives up any that it never wrote.
            self.give_up_ids(
                needs,
                piece.shard,
                under.ids(!(shows & under.written)).chain(over.ids(shows)),
                (units, Claim::Promised),
            )?;
            self.put(needs, lower, &Mapping::EMPTY);
            self.put(needs, upper, &new);
            self.shrink(lower);
            self.references.note_dropped(under.shared);
            let heir = self.ledger.borrow().heir_of(heir.top());
            self.shadows.add(piece, (heir, heir), -i64::from((under.written & over.covered()).count_ones()));
            Some(Ok(()))
        };
        self.edit(RECORDS_TO_RELEASE + RECORDS_PER_LEAF, CachingPolicy::NONE, attempt).await
    }

    /// Charges a layer for the dense rows that it has of a chunk, once no other layer has any of their ids.
    pub async fn inherit_dense_rows(&self, at: VolumeChunk, layer: LayerId) -> Result<(), Failure> {
        let attempt = |needs: &mut MapNeeds<'_>| {
            let mappings = self.mappings(needs, at, layer)?;
            let rows = mappings.iter().flat_map(|mapping| mapping.ids(mapping.dense)).map(ShardBlock::row);
            rows.for_each(|row| self.charge(at.shard, row, layer));
            Some(Ok(()))
        };
        self.edit(0, CachingPolicy::NONE, attempt).await
    }

    /// Charges the heirs for all rows on a page of a shard's table that merged layers still have.
    pub async fn inherit_rows_on(
        &self,
        shard: Shard,
        page: u32,
        heir_of: impl Fn(LayerId) -> LayerId,
    ) -> Result<(), Failure> {
        let is_left =
            |(_, entry): &(u32, RowEntry)| heir_of(LayerId(entry.layer.get())).0 != entry.layer.get();
        if !self.store.space(shard).rows.used_on(page).any(|row| is_left(&row)) {
            return Ok(());
        }
        let attempt = |_: &mut MapNeeds<'_>| {
            let rows: Vec<_> = self.store.space(shard).rows.used_on(page).filter(is_left).collect();
            rows.into_iter()
                .for_each(|(row, entry)| self.charge(shard, row, heir_of(LayerId(entry.layer.get()))));
            Some(Ok(()))
        };
        self.edit(0, CachingPolicy::NONE, attempt).await
    }

    fn charge(&self, shard: Shard, row: u32, layer: LayerId) {
        let mut space = self.store.space(shard);
        let entry = space.rows.get(row);
        if entry.layer != 0 && entry.layer != layer.0 {
            space.set_row(row, RowEntry { layer: layer.0.into(), ..entry });
        }
    }
}
