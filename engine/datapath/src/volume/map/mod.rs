//! A lane's part of the volume maps: for each layer, the ids of the blocks that it has.
//!
//! All layers of a family share its leaves, in which the versions of a piece lie together. So a lookup reads one leaf,
//! however many snapshots there are. The directory of leaves is in memory; the leaves are paged in through the cache.

mod allocation;
mod directory;
mod leaves;
pub mod mapping;
mod merge;
mod renumbering;
mod shadows;
mod sharing;
mod update;
mod walk;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tierline_format::address::{BlockSet, Shard, ShardBlock, Span, bits};
pub use tierline_format::chunk::{Piece, VolumeChunk};
use tierline_format::entries::{LEAF_SLOTS, MapEntry, PIECE_BLOCKS, PIECES_PER_CHUNK};
use tierline_format::table::{Kind, PageRef};
use tierline_format::{Failure, LayerId, VolumeId};
use tierline_policies::caching::CachingPolicy;

pub use self::allocation::Wish;
pub use self::directory::{Directory, Key};
use self::mapping::{entries_of, is_of, leaf_in};
pub use self::shadows::Shadows;
pub use self::sharing::{Census, References};
pub use self::walk::Walk;
use crate::cache::Cache;
use crate::store::Store;
use crate::store::context::Context;
use crate::store::meta::PageId;
use crate::volume::ledger::Ledger;
use crate::volume::snapshot_space::Share;

pub fn page_of(shard: Shard, leaf: u32) -> PageId {
    PageId(shard, PageRef::new(Kind::Leaves, leaf))
}

/// A search for blocks of a piece, from the top of some layers down.
pub struct Descent<'a> {
    pub piece: Piece,
    /// In falling order.
    pub layers: &'a [LayerId],
    pub wanted: u64,
}

/// What one layer has of some blocks of a chunk.
#[derive(Clone, Copy, Default)]
pub struct Holdings {
    pub held: BlockSet,
    pub written: BlockSet,
    pub random: BlockSet,
    /// Whether a piece has both dense and loose ids.
    pub is_mixed: bool,
}

impl Holdings {
    /// Whether a write to `blocks` would leave the map as it is.
    pub fn has_noted(&self, blocks: BlockSet, is_random: bool) -> bool {
        let alike = if is_random { self.random } else { self.written.without(self.random) };
        blocks.without(alike).is_empty()
    }
}

pub struct Maps {
    lane: Rc<Context>,
    store: Rc<Store>,
    cache: Rc<Cache>,
    /// For each of the lane's shards.
    directories: Vec<RefCell<Directory>>,
    ledger: RefCell<Arc<Ledger>>,
    pub shadows: Shadows,
    pub references: References,
    /// Of the volumes that have a snapshot limit.
    pub snapshot_shares: RefCell<FxHashMap<VolumeId, Rc<Share>>>,
}

impl Maps {
    pub fn new(lane: Rc<Context>, store: Rc<Store>, cache: Rc<Cache>, directories: Vec<Directory>) -> Self {
        let (directories, shadows) =
            (directories.into_iter().map(RefCell::new).collect(), Shadows::new(lane.shards()));
        Self {
            lane,
            store,
            cache,
            directories,
            ledger: RefCell::default(),
            shadows,
            references: References::default(),
            snapshot_shares: RefCell::default(),
        }
    }

    pub fn directory(&self, shard: Shard) -> RefMut<'_, Directory> {
        self.directories[self.lane.place_of(shard)].borrow_mut()
    }

    pub fn ledger(&self) -> Arc<Ledger> {
        self.ledger.borrow().clone()
    }

    /// Returns the ledger that it had.
    pub fn follow(&self, ledger: Arc<Ledger>) -> Arc<Ledger> {
        self.shadows.follow(&ledger);
        self.ledger.replace(ledger)
    }

    /// Shows `each` the entries that cover wanted blocks, with those blocks, from the top down. With `Err` of a leaf, that
    /// has to be loaded for the descent to go on.
    #[inline]
    pub fn descend(
        &self,
        descent: &mut Descent<'_>,
        mut each: impl FnMut(&MapEntry, u64),
    ) -> Result<(), PageId> {
        let (piece, directory) = (descent.piece, self.directory(descent.piece.shard));
        while descent.wanted != 0
            && let Some(key) = descent.layers.first().map(|top| Key::new(piece, *top))
            && let Some(leaf) = directory.find(key)
        {
            let is_here = self.store.meta.pages.look(page_of(piece.shard, leaf), |page| {
                let (leaf, mut slots, mut count) = (leaf_in(page), [0u8; LEAF_SLOTS], 0);
                let entries = entries_of(leaf, piece.number);
                for (slot, _) in
                    entries.filter(|(_, it)| it.covered() & descent.wanted != 0 && is_of(it, descent.layers))
                {
                    (slots[count], count) = (slot as u8, count + 1);
                }
                slots[..count].sort_unstable_by_key(|slot| !leaf.entries[usize::from(*slot)].layer.get());
                for entry in slots[..count].iter().map(|slot| &leaf.entries[usize::from(*slot)]) {
                    let blocks = entry.covered() & descent.wanted;
                    descent.wanted &= !blocks;
                    if blocks != 0 {
                        each(entry, blocks);
                    }
                }
            });
            if descent.wanted == 0 {
                break;
            }
            // A piece with many versions goes on in the next leaf. This one need not be read then, unless it has the blocks.
            let next =
                directory.after(key).filter(|(next, _)| next.piece == piece).map(|(next, _)| next.layer.0);
            if is_here.is_none()
                && (next.is_none() || directory.get(leaf).last_blocks.get() & descent.wanted != 0)
            {
                return Err(page_of(piece.shard, leaf));
            }
            descent.layers =
                next.map_or(&[], |next| &descent.layers[descent.layers.partition_point(|it| *it > next)..]);
        }
        Ok(())
    }

    /// Shows `each` the wanted blocks of a chunk that have data under an id, with that. Returns those that no layer covers.
    pub fn resolve(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        wanted: BlockSet,
        policy: CachingPolicy,
        mut each: impl FnMut(usize, ShardBlock),
    ) -> impl Future<Output = Result<BlockSet, Failure>> {
        self.find_entries(at, layers, wanted, policy, move |part, entry, blocks| {
            bits(blocks & entry.stored()).for_each(|block| each(part * PIECE_BLOCKS + block, entry.id(block)))
        })
    }

    /// The same with each entry that covers wanted blocks, the number of its piece in the chunk, and those blocks.
    async fn find_entries(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        wanted: BlockSet,
        policy: CachingPolicy,
        mut each: impl FnMut(usize, &MapEntry, u64),
    ) -> Result<BlockSet, Failure> {
        let mut uncovered = BlockSet::default();
        for part in (0..PIECES_PER_CHUNK).filter(|part| wanted.0[*part] != 0) {
            let mut descent = Descent { piece: at.piece(part), layers, wanted: wanted.0[part] };
            let mut show = |entry: &MapEntry, blocks| each(part, entry, blocks);
            while let Err(leaf) = self.descend(&mut descent, &mut show) {
                self.store.meta.load(&*self.cache, leaf, policy).await?;
            }
            uncovered.0[part] = descent.wanted;
        }
        Ok(uncovered)
    }

    /// As [`Self::resolve`], into a list with an id for each block of a span. The other blocks get [`ShardBlock::NONE`].
    pub async fn list_ids(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        span: &Span,
        policy: CachingPolicy,
        ids: &mut Vec<ShardBlock>,
    ) -> Result<BlockSet, Failure> {
        ids.clear();
        ids.resize(span.blocks().len(), ShardBlock::NONE);
        let mut is_sound = true;
        let list = |block, id| (ids[block - span.first], is_sound) = (id, is_sound && self.is_id(id));
        let uncovered = self.resolve(at, layers, BlockSet::of(span.blocks()), policy, list).await?;
        if is_sound { Ok(uncovered) } else { Err(Failure::Checksum) }
    }

    /// The ids of a piece's blocks as of this moment, if no leaf has to be read for that.
    pub fn ids_at_hand(&self, piece: Piece, layers: &[LayerId]) -> Option<[ShardBlock; PIECE_BLOCKS]> {
        let mut ids = [ShardBlock::NONE; PIECE_BLOCKS];
        let mut list = |entry: &MapEntry, blocks| {
            bits(blocks & entry.stored()).for_each(|block| ids[block] = entry.id(block))
        };
        self.descend(&mut Descent { piece, layers, wanted: u64::MAX }, &mut list).ok()?;
        ids.iter().all(|id| *id == ShardBlock::NONE || self.is_id(*id)).then_some(ids)
    }

    fn is_id(&self, id: ShardBlock) -> bool {
        id.row() > 0 && (PageRef::at(id).is_none() || !self.lane.layout().store.caches_pages)
    }

    /// Which of the wanted blocks have data.
    pub async fn written(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        wanted: BlockSet,
        policy: CachingPolicy,
    ) -> Result<BlockSet, Failure> {
        let mut written = BlockSet::default();
        let note = |part: usize, entry: &MapEntry, blocks| {
            written.0[part] |= blocks & (entry.stored() | entry.shared())
        };
        self.find_entries(at, layers, wanted, policy, note).await.map(|_| written)
    }

    /// Finds what one layer has of the pieces that a span touches, and lists the ids of the span's blocks.
    pub async fn holdings(
        &self,
        at: VolumeChunk,
        layer: LayerId,
        span: &Span,
        policy: CachingPolicy,
        (found, ids): (&mut Holdings, &mut Vec<ShardBlock>),
    ) -> Result<(), Failure> {
        *found = Holdings::default();
        ids.clear();
        ids.resize(span.blocks().len(), ShardBlock::NONE);
        let (wanted, mut is_sound) = (BlockSet::of(span.blocks()), true);
        for part in (0..PIECES_PER_CHUNK).filter(|part| wanted.0[*part] != 0) {
            let piece = at.piece(part);
            let mut look = |page: &_| {
                let mut kinds = 0;
                for (_, entry) in
                    entries_of(leaf_in(page), piece.number).filter(|(_, entry)| entry.layer == layer.0)
                {
                    found.held.0[part] |= entry.held();
                    found.written.0[part] |= entry.stored();
                    found.random.0[part] |= entry.stored() & entry.marked.get();
                    kinds |= entry.kind;
                    for block in bits(entry.held() & wanted.0[part]) {
                        ids[part * PIECE_BLOCKS + block - span.first] = entry.id(block);
                        is_sound &= self.is_id(entry.id(block));
                    }
                }
                found.is_mixed |= kinds & !MapEntry::SHARED == MapEntry::DENSE | MapEntry::LOOSE;
            };
            while let Some(leaf) = { self.directory(at.shard).find(Key::new(piece, layer)) }
                && self.store.meta.pages.look(page_of(at.shard, leaf), &mut look).is_none()
            {
                self.store.meta.load(&*self.cache, page_of(at.shard, leaf), policy).await?;
            }
        }
        if is_sound { Ok(()) } else { Err(Failure::Checksum) }
    }
}
