//! What hosts do to a piece of a volume's top layer: write it, discard it, and copy to it.

use tierline_format::address::{BLOCK_BYTES, BlockSet, Shard, ShardBlock, bits};
use tierline_format::entries::{MapEntry, PIECE_BLOCKS, PIECES_PER_CHUNK};
use tierline_format::{Failure, LayerId, Lineage, VolumeId};
use tierline_policies::caching::CachingPolicy;

use super::leaves::MapNeeds;
use super::mapping::Mapping;
use super::{Descent, Key, Maps, Piece, VolumeChunk};
use crate::store::RELEASE_RECORDS_PER_ID;
use crate::store::space::Claim;

/// The records for giving up all ids of a piece, and their copies in the cache.
pub(super) const RECORDS_TO_RELEASE: usize = PIECE_BLOCKS * (RELEASE_RECORDS_PER_ID + 2);

/// What some layers have of a piece's blocks.
pub(super) struct Beneath {
    /// The blocks that have data under an id.
    pub written: u64,
    /// Those, and the ones that are shared.
    pub shown: u64,
    /// For each that is written, its layer and its id.
    found: [(LayerId, ShardBlock); PIECE_BLOCKS],
}

impl Beneath {
    const NOTHING: Self = Self { written: 0, shown: 0, found: [(LayerId(0), ShardBlock::NONE); _] };
}

impl Maps {
    /// Returns `None` if a leaf is missing.
    pub(super) fn beneath(
        &self,
        needs: &mut MapNeeds<'_>,
        piece: Piece,
        layers: &[LayerId],
        wanted: u64,
    ) -> Option<Beneath> {
        let (mut descent, mut beneath) = (Descent { piece, layers, wanted }, Beneath::NOTHING);
        let mut note = |entry: &MapEntry, blocks| {
            beneath.written |= blocks & entry.stored();
            beneath.shown |= blocks & (entry.stored() | entry.shared());
            bits(blocks)
                .for_each(|block| beneath.found[block] = (LayerId(entry.layer.get()), entry.id(block)));
        };
        // Leaves that are in memory now may not be so in the next try, unless they are pinned.
        while let Err(leaf) = self.descend(&mut descent, &mut note) {
            if !needs.page(leaf) {
                return None;
            }
        }
        Some(beneath)
    }

    /// Takes in that the top layer has just covered blocks of the layers below.
    fn cover(&self, piece: Piece, lineage: &Lineage, beneath: &Beneath, blocks: u64) {
        let (ledger, shares) = (self.ledger.borrow(), self.snapshot_shares.borrow());
        let share_of = |layer| {
            // While a snapshot is being taken, the ledger lacks the top layer.
            let writer = lineage.layers.iter().find_map(|layer| ledger.accounts.get(layer))?.keeper;
            shares.get(&ledger.account_for(layer).filter(|account| account.keeper == writer)?.holder?)
        };
        for (layer, _) in bits(blocks & beneath.written).map(|block| beneath.found[block]) {
            let (lower, upper) = (ledger.heir_of(layer), ledger.heir_of(lineage.top()));
            self.shadows.add(piece, (lower, upper), 1);
            if !shares.is_empty()
                && lower != upper
                && let Some(share) = share_of(layer)
            {
                share.add(BLOCK_BYTES as u64);
            }
        }
    }

    /// How many bytes a write would add to its volume's snapshot space. It is `None` if the write makes no second version of
    /// any block that the snapshots have, and 0 if only of blocks that a discard has left to them already.
    pub async fn snapshot_cost(
        &self,
        at: VolumeChunk,
        (volume, lineage): (VolumeId, &Lineage),
        blocks: BlockSet,
        policy: CachingPolicy,
    ) -> Result<Option<u64>, Failure> {
        let ledger = self.ledger();
        // What is being merged into the top layer is as good as in it.
        let merging = lineage.below().iter().take_while(|layer| !ledger.accounts.contains_key(layer)).count();
        let (own, below) = lineage.layers.split_at(1 + merging);
        let mut written = BlockSet::default();
        let uncovered = self.resolve(at, own, blocks, policy, |block, _| written.insert(block)).await?;
        let (wanted, mut held) = (blocks.without(written), BlockSet::default());
        for part in (0..PIECES_PER_CHUNK).filter(|part| wanted.0[*part] != 0) {
            let mut descent = Descent { piece: at.piece(part), layers: below, wanted: wanted.0[part] };
            let mut note = |entry: &MapEntry, blocks| {
                if ledger.account_for(LayerId(entry.layer.get())).is_some_and(|it| it.holder == Some(volume))
                {
                    held.0[part] |= blocks & entry.stored();
                }
            };
            while let Err(leaf) = self.descend(&mut descent, &mut note) {
                self.store.meta.load(&*self.cache, leaf, policy).await?;
            }
        }
        Ok((!held.is_empty()).then(|| held.common(uncovered).count() * BLOCK_BYTES as u64))
    }

    /// Has the cache drop those that only snapshots have from now on.
    fn leave_to_snapshots(&self, shard: Shard, lineage: &Lineage, beneath: &Beneath, blocks: u64) {
        let covered = bits(blocks & beneath.written).map(|block| beneath.found[block]);
        self.cache
            .let_go(shard, covered.filter(|(layer, _)| Some(*layer) > lineage.shared_from).map(|(_, id)| id));
    }

    /// Records a write of some blocks that have their ids.
    pub async fn note_written(
        &self,
        piece: Piece,
        lineage: &Lineage,
        blocks: u64,
        is_random: bool,
        policy: CachingPolicy,
    ) -> Result<(), Failure> {
        let key = Key::new(piece, lineage.top());
        let attempt = |needs: &mut MapNeeds<'_>| {
            let mut mapping = self.mapping(needs, key)?;
            let (blocks, new) = (blocks & mapping.held, blocks & mapping.held & !mapping.covered());
            let beneath = self.beneath(needs, piece, lineage.below(), new)?;
            self.references.note_dropped(mapping.shared & blocks);
            mapping.unshare(blocks);
            (mapping.written, mapping.hidden) = (mapping.written | blocks, mapping.hidden & !blocks);
            mapping.random = if is_random { mapping.random | blocks } else { mapping.random & !blocks };
            self.put(needs, key, &mapping);
            self.cover(piece, lineage, &beneath, new);
            self.leave_to_snapshots(piece.shard, lineage, &beneath, new);
            Some(Ok(()))
        };
        self.edit(PIECE_BLOCKS, policy, attempt).await
    }

    /// Has blocks read as zeros. A remote cache then lacks them or, if they are `hollow`, has them as zeros. `may_change` is
    /// asked at the moment of doing so.
    pub async fn discard(
        &self,
        piece: Piece,
        lineage: &Lineage,
        (blocks, hollow): (u64, bool),
        policy: CachingPolicy,
        may_change: impl Fn() -> bool,
    ) -> Result<(), Failure> {
        let claim = if hollow { Claim::Host } else { Claim::Promised };
        let hide = |new: &mut Mapping, shown| {
            new.hidden = new.hidden & !blocks | if hollow { blocks } else { shown };
        };
        self.free_blocks((piece, lineage), (blocks, claim), hide, policy, may_change).await
    }

    /// Has each listed block of a piece read as a block of the shared volume, which is durable.
    pub async fn point_at(
        &self,
        piece: Piece,
        lineage: &Lineage,
        targets: &[(usize, u32)],
        policy: CachingPolicy,
        may_change: impl Fn() -> bool,
    ) -> Result<(), Failure> {
        let blocks = targets.iter().fold(0, |set, (block, _)| set | 1 << (block % PIECE_BLOCKS));
        let point = |new: &mut Mapping, _| {
            targets.iter().for_each(|(block, target)| new.share(block % PIECE_BLOCKS, *target));
        };
        self.free_blocks((piece, lineage), (blocks, Claim::Host), point, policy, may_change).await
    }

    /// Frees some blocks of the top layer. `fill` says what they read as instead, given those that the layers below show.
    async fn free_blocks(
        &self,
        (piece, lineage): (Piece, &Lineage),
        (blocks, claim): (u64, Claim),
        fill: impl Fn(&mut Mapping, u64),
        policy: CachingPolicy,
        may_change: impl Fn() -> bool,
    ) -> Result<(), Failure> {
        let key = Key::new(piece, lineage.top());
        let attempt = |needs: &mut MapNeeds<'_>| {
            let (old, beneath) =
                (self.mapping(needs, key)?, self.beneath(needs, piece, lineage.below(), blocks)?);
            let mut new = old;
            new.remove(blocks);
            new.unshare(blocks);
            fill(&mut new, beneath.shown);
            if new == old {
                return Some(Ok(()));
            } else if !may_change() || piece.number == u32::MAX {
                return Some(Err(Failure::Gone));
            }
            let more = new.entries(key.layer.0).count().saturating_sub(old.entries(key.layer.0).count());
            let units = self.make_room(needs, key, more, claim)?;
            self.give_up_ids(needs, piece.shard, old.ids(blocks), (units, claim))?;
            self.put(needs, key, &new);
            self.shrink(key);
            self.references.note_dropped(old.shared & blocks);
            self.references.note_gained(key.layer.0, new.shared & !old.shared);
            self.cover(piece, lineage, &beneath, !old.covered());
            self.leave_to_snapshots(piece.shard, lineage, &beneath, !old.covered());
            Some(Ok(()))
        };
        self.edit(RECORDS_TO_RELEASE + PIECE_BLOCKS, policy, attempt).await
    }

    /// Frees ids and their copies, if the try can also have some units of the heap. Nothing may fail the try after this.
    pub(super) fn give_up_ids(
        &self,
        needs: &mut MapNeeds<'_>,
        shard: Shard,
        ids: impl Iterator<Item = ShardBlock> + Clone,
        (units, claim): (u32, Claim),
    ) -> Option<()> {
        let ids = ids.filter(|id| self.is_id(*id));
        (needs.units(shard, units, claim) && self.store.can_release(needs, shard, ids.clone(), units))
            .then_some(())?;
        ids.clone().for_each(|id| self.cache.discard(shard, id));
        self.store.release(&*self.cache, shard, ids);
        Some(())
    }

    /// Takes from a key the ids that have no data, or else all that it has.
    pub async fn strip(&self, key: Key, keeps_written: bool) -> Result<(), Failure> {
        let attempt = |needs: &mut MapNeeds<'_>| {
            let old = self.mapping(needs, key)?;
            let (mut new, blocks) =
                if keeps_written { (old, old.held & !old.written) } else { (Mapping::EMPTY, old.held) };
            new.remove(blocks);
            self.give_up_ids(needs, key.piece.shard, old.ids(blocks), (0, Claim::Promised))?;
            self.put(needs, key, &new);
            self.shrink(key);
            self.references.note_dropped(old.shared & !new.shared);
            Some(Ok(()))
        };
        self.edit(RECORDS_TO_RELEASE, CachingPolicy::NONE, attempt).await
    }
}
