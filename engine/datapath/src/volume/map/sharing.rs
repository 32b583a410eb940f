//! Entries that name blocks of the shared volume: making them, following them, and finding them all.
//!
//! No count of a shared block's owners is stored, as they may be in any lane. A [`Census`] finds the blocks that are still needed.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;
use tierline_format::address::{BlockSet, Shard, bits};
use tierline_format::dedup::SharedBlocks;
use tierline_format::entries::{MapEntry, PIECE_BLOCKS, RangeEntry};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::yield_now;

use super::leaves::MapNeeds;
use super::mapping::Mapping;
use super::update::RECORDS_TO_RELEASE;
use super::{Key, Maps, Piece, VolumeChunk, Walk};
use crate::store::space::Claim;

#[derive(Clone, Default)]
pub struct Census {
    /// The blocks that some entry names.
    pub needed: SharedBlocks,
    /// Those that the shared volume has.
    pub held: SharedBlocks,
}

#[derive(Default)]
pub struct References {
    /// While a census is being taken, what it has found.
    needed: RefCell<Option<SharedBlocks>>,
    has_dropped: Cell<bool>,
    /// How many blocks each layer shares. Only a census takes any off.
    pub by_layer: RefCell<FxHashMap<LayerId, u64>>,
}

impl References {
    /// A merge may move an entry from where a census has yet to look to where it has been.
    pub(super) fn keep(&self, mapping: &Mapping) {
        if let Some(needed) = self.needed.borrow_mut().as_mut() {
            mapping.targets().for_each(|target| needed.insert(target));
        }
    }

    pub(super) fn note_gained(&self, layer: LayerId, blocks: u64) {
        if blocks != 0 {
            *self.by_layer.borrow_mut().entry(layer).or_default() += u64::from(blocks.count_ones());
        }
    }

    pub fn note_dropped(&self, blocks: u64) {
        self.has_dropped.update(|has| has || blocks != 0);
    }

    /// Whether a layer has given up any since the last census began.
    pub fn has_dropped(&self) -> bool {
        self.has_dropped.get()
    }
}

impl Maps {
    /// Those of the wanted blocks of a chunk that are shared, each with its number in the shared volume, in order.
    pub async fn targets(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        wanted: BlockSet,
        policy: CachingPolicy,
    ) -> Result<Vec<(usize, u32)>, Failure> {
        let mut targets = Vec::new();
        let list = |part, entry: &MapEntry, blocks| {
            targets
                .extend(bits(blocks & entry.shared()).map(|it| (part * PIECE_BLOCKS + it, entry.target(it))))
        };
        self.find_entries(at, layers, wanted, policy, list).await?;
        targets.sort_unstable();
        Ok(targets)
    }

    /// Frees blocks of a piece that a volume's top layer has written, and gives them targets that durably have the same data.
    pub async fn share(&self, key: Key, targets: &[(usize, u32)]) -> Result<(), Failure> {
        let attempt = |needs: &mut MapNeeds<'_>| {
            let old = self.mapping(needs, key)?;
            let mut new = old;
            for (block, target) in targets.iter().map(|(block, target)| (block % PIECE_BLOCKS, *target)) {
                if old.written >> block & 1 != 0 {
                    new.remove(1 << block);
                    new.share(block, target);
                }
            }
            let more = new.entries(key.layer.0).count().saturating_sub(old.entries(key.layer.0).count());
            let units = self.make_room(needs, key, more, Claim::Promised)?;
            self.give_up_ids(needs, key.piece.shard, old.ids(!new.held), (units, Claim::Promised))?;
            self.put(needs, key, &new);
            self.references.note_gained(key.layer.0, new.shared & !old.shared);
            Some(Ok(()))
        };
        self.edit(RECORDS_TO_RELEASE, CachingPolicy::NONE, attempt).await
    }

    /// Shows `each` all entries of every chunk of a shard that has shared blocks. It fails at a leaf that it cannot read.
    pub async fn visit_sharers(
        &self,
        shard: Shard,
        mut each: impl FnMut(VolumeChunk, &[(Piece, MapEntry)]),
    ) -> Result<(), Failure> {
        let (walk, mut entries) = (Walk::over_all(shard), Vec::new());
        let may_have = |range: &RangeEntry, _| range.flags.get() & RangeEntry::HAS_SHARED != 0;
        while let Some(at) =
            self.next_chunk(&walk, CachingPolicy::NONE, may_have, |it| it.shared() != 0).await?
        {
            self.list_entries(at, &mut entries).await?;
            each(at, &entries);
            walk.pass(at);
            yield_now().await;
            if self.lane.closing.get() {
                return Err(Failure::Gone);
            }
        }
        Ok(())
    }

    /// The shared blocks that the lane needs now, or would after a crash. Only one task at a time may ask.
    pub async fn needed_blocks(&self) -> Result<SharedBlocks, Failure> {
        let (References { needed, has_dropped, by_layer }, mut counts) =
            (&self.references, FxHashMap::default());
        has_dropped.set(false);
        needed.replace(Some(SharedBlocks::default()));
        let mut note = |_, entries: &[(Piece, MapEntry)]| {
            let Some(needed) = &mut *needed.borrow_mut() else { return };
            for (_, entry) in entries {
                *counts.entry(LayerId(entry.layer.get())).or_default() +=
                    u64::from(entry.shared().count_ones());
                bits(entry.shared()).for_each(|block| needed.insert(entry.target(block)));
            }
        };
        let visited = async {
            for shard in self.lane.shards() {
                self.visit_sharers(shard, &mut note).await?;
            }
            Ok::<_, Failure>(self.lane.journal.sync().await?)
        };
        let (visited, needed) = (visited.await, needed.take());
        visited?;
        by_layer.replace(counts);
        needed.ok_or(Failure::Gone)
    }
}
