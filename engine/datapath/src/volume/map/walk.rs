//! Going through a shard's maps in the order of their keys, without reading the leaves that have nothing of interest.

use std::cell::Cell;

use tierline_format::address::Shard;
use tierline_format::entries::{MapEntry, PIECES_PER_CHUNK, RangeEntry};
use tierline_format::{Failure, FamilyId, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::yield_now;

use super::mapping::{entries_in, entries_of, is_of, leaf_in, may_have};
use super::{Key, Maps, Piece, VolumeChunk, page_of};

const LEAVES_PER_TURN: usize = 1024;
/// How many leaves a walk reads at once.
const READ_AHEAD_LEAVES: usize = 24;

pub struct Walk {
    /// The first key that is still to come.
    from: Cell<Option<Key>>,
    last: Piece,
    /// Where it last met a leaf that it could not read.
    failed_at: Cell<Option<Piece>>,
}

impl Walk {
    /// Over some chunks of a family.
    pub fn over(first: VolumeChunk, last_row: u32) -> Self {
        let last = VolumeChunk { row: last_row.min(u32::MAX / PIECES_PER_CHUNK as u32), ..first };
        Self {
            from: Cell::new(Some(Key::start_of(first.piece(0))).filter(|_| first.row <= last.row)),
            last: last.piece(PIECES_PER_CHUNK - 1),
            failed_at: Cell::new(None),
        }
    }

    pub fn over_family(shard: Shard, family: FamilyId) -> Self {
        Self::over(VolumeChunk { family, shard, row: 0 }, u32::MAX)
    }

    pub fn over_all(shard: Shard) -> Self {
        Self {
            last: Piece { shard, family: FamilyId(u32::MAX), number: u32::MAX },
            ..Self::over_family(shard, FamilyId(0))
        }
    }

    pub fn has_passed(&self, piece: Piece) -> bool {
        self.from.get().is_none_or(|from| piece < from.piece)
    }

    pub fn failed_at(&self) -> Option<Piece> {
        self.failed_at.get()
    }

    pub fn is_over(&self) -> bool {
        self.from.get().is_none()
    }

    fn go_to(&self, key: Option<Key>) {
        self.from.set(key.filter(|key| key.piece <= self.last));
    }

    /// Goes on after a chunk.
    pub fn pass(&self, at: VolumeChunk) {
        let next = match at.piece(PIECES_PER_CHUNK - 1).number.checked_add(1) {
            Some(number) => Some(Piece { number, ..at.piece(0) }),
            None => at.family.0.checked_add(1).map(|family| Piece {
                shard: at.shard,
                family: FamilyId(family),
                number: 0,
            }),
        };
        self.go_to(next.map(Key::start_of));
    }
}

impl Maps {
    /// The next chunk with an entry that `is_wanted`, which the walk has yet to [pass](Walk::pass). It reads only the leaves that
    /// `may_have` one. After an error the walk has passed the leaf that it could not read.
    pub async fn next_chunk(
        &self,
        walk: &Walk,
        policy: CachingPolicy,
        may_have: impl Fn(&RangeEntry, Option<Key>) -> bool,
        is_wanted: impl Fn(&MapEntry) -> bool,
    ) -> Result<Option<VolumeChunk>, Failure> {
        let (shard, mut steps) = (walk.last.shard, 0);
        let candidate = |from: Key| {
            let directory = self.directory(shard);
            let next = directory.after(from).map(|(next, _)| next);
            (directory.find(from).filter(|leaf| may_have(&directory.get(*leaf), next)), next)
        };
        while let Some(from) = walk.from.get() {
            let (leaf, next) = candidate(from);
            let first_in = |page: &_| {
                let entries = entries_in(leaf_in(page)).filter(|(.., entry)| is_wanted(entry));
                let keys = entries.map(|(_, number, entry)| {
                    Key::new(Piece { number, ..from.piece }, LayerId(entry.layer.get()))
                });
                keys.filter(|key| *key >= from).min()
            };
            match leaf.map_or(Some(None), |leaf| self.store.meta.pages.look(page_of(shard, leaf), first_in)) {
                Some(Some(key)) => {
                    walk.go_to(Some(from.max(Key::start_of(key.piece))));
                    return Ok(walk.from.get().map(|_| key.piece.chunk()));
                }
                Some(None) => walk.go_to(next),
                None => {
                    let ahead = std::iter::successors(Some((leaf, next)), |(_, next)| {
                        next.filter(|it| it.piece <= walk.last).map(candidate)
                    });
                    let leaves = ahead.take(LEAVES_PER_TURN).filter_map(|(leaf, _)| leaf);
                    let loaded = Box::pin(self.load_leaves(shard, leaves, policy)).await;
                    if loaded.is_err() {
                        walk.failed_at.set(Some(from.piece));
                        walk.go_to(next);
                    }
                    loaded?;
                }
            }
            steps += 1;
            if steps % LEAVES_PER_TURN == 0 {
                yield_now().await;
            }
        }
        Ok(None)
    }

    /// Brings the first of some leaves into memory, where it is until the next await, and some of the others with it.
    async fn load_leaves(
        &self,
        shard: Shard,
        leaves: impl Iterator<Item = u32>,
        policy: CachingPolicy,
    ) -> Result<(), Failure> {
        let (meta, most) =
            (&self.store.meta, READ_AHEAD_LEAVES.min(self.store.meta.pages.wanted() / 4).max(1));
        let pages: Vec<_> = leaves.take(most).map(|leaf| page_of(shard, leaf)).collect();
        if pages.len() > 1 {
            let mut needs = meta.needs(&*self.cache);
            pages.iter().for_each(|page| _ = needs.page(*page));
            // Whoever needs one of the others meets its failure.
            let _ = needs.fetch(policy, false).await;
        }
        meta.load(&*self.cache, pages[0], policy).await
    }

    /// The next chunk for which one of some layers has an entry. The walk passes it.
    pub async fn next_mapped(
        &self,
        walk: &Walk,
        layers: &[LayerId],
        policy: CachingPolicy,
    ) -> Result<Option<VolumeChunk>, Failure> {
        let found = self
            .next_chunk(walk, policy, |range, _| may_have(range, layers), |entry| is_of(entry, layers))
            .await;
        found.inspect(|found| found.iter().for_each(|at| walk.pass(*at)))
    }

    /// Notes that no leaf of a shard has spare ids.
    pub async fn clear_flags(&self, shard: Shard) -> Result<(), Failure> {
        let pages = self.directory(shard).table.pages_end();
        for page in 0..pages {
            let flagged = || {
                Vec::from_iter(
                    self.directory(shard)
                        .table
                        .entries_on::<RangeEntry>(page)
                        .filter(|it| it.1.flags.get() & RangeEntry::HAS_SPARE_IDS != 0),
                )
            };
            if !flagged().is_empty() {
                let clear = |(leaf, range): (u32, RangeEntry)| {
                    self.directory(shard).update(
                        leaf,
                        RangeEntry {
                            flags: (range.flags.get() & !RangeEntry::HAS_SPARE_IDS).into(),
                            ..range
                        },
                    )
                };
                self.edit(0, CachingPolicy::NONE, |_| {
                    flagged().into_iter().for_each(clear);
                    Some(Ok(()))
                })
                .await?;
            }
        }
        Ok(())
    }

    /// Replaces `entries` with those of all layers for a chunk as they are now, in the order of their keys.
    pub async fn list_entries(
        &self,
        at: VolumeChunk,
        entries: &mut Vec<(Piece, MapEntry)>,
    ) -> Result<(), Failure> {
        let (mut needs, [first, last]) =
            (self.store.meta.needs(&*self.cache), [0, PIECES_PER_CHUNK - 1].map(|part| at.piece(part)));
        let ask = |needs: &mut super::leaves::MapNeeds<'_>| {
            self.directory(at.shard)
                .leaves_of(first, last)
                .for_each(|leaf| _ = needs.page(page_of(at.shard, leaf)))
        };
        needs.gather(CachingPolicy::NONE, false, ask).await?;
        entries.clear();
        for leaf in self.directory(at.shard).leaves_of(first, last) {
            for piece in (0..PIECES_PER_CHUNK).map(|part| at.piece(part)) {
                self.look(at.shard, leaf, |leaf| {
                    entries.extend(entries_of(leaf, piece.number).map(|(_, entry)| (piece, *entry)))
                });
            }
        }
        entries.sort_unstable_by_key(|(piece, entry)| Key::new(*piece, LayerId(entry.layer.get())));
        Ok(())
    }
}
