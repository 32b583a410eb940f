//! Comparing a shard's maps with its rows of ids, and the places of its ids with its stripes.

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, Shard, ShardBlock, bits};
use tierline_format::entries::{MapEntry, PIECE_BLOCKS, RangeEntry, StripeEntry};
use tierline_format::{Catalog, LayerId, Volume};
use tierline_policies::caching::CachingPolicy;

use super::Lane;
use crate::reports::check_report::CheckReport;
use crate::store::Whereabouts;
use crate::volume::ledger::Ledger;
use crate::volume::map::{Census, Key, Piece, VolumeChunk, Walk};

/// Names a chunk of a layer for a person.
pub fn describe(catalog: &Catalog, ledger: &Ledger, at: VolumeChunk, layer: LayerId) -> String {
    let account = ledger.accounts.get(&ledger.heir_of(layer));
    let unit = account.and_then(|account| catalog.unit(account.unit.or(account.keeper)?));
    let place =
        |unit: Volume| format!("{} at {} MiB", unit.name, at.offset(&unit, catalog.geometry.shards) >> 20);
    unit.map_or("a deleted volume or snapshot".into(), place)
}

struct Audit<'a> {
    lane: &'a Lane,
    shard: Shard,
    catalog: &'a Catalog,
    ledger: Ledger,
    report: &'a mut CheckReport,
    census: &'a mut Census,
    /// By row, the ids that the maps hold.
    held: FxHashMap<u32, BlockSet>,
    /// Whether every leaf, and every page of places, could be read. Counts can only agree then.
    is_whole: bool,
}

impl Lane {
    /// The lane has been loaded, and not started. It adds its part to a `census`.
    pub async fn audit(&self, catalog: &Catalog, report: &mut CheckReport, census: &mut Census) {
        // The cache's copy of a page would hide damage to the one that lasts.
        self.cache.drop_clean_pages();
        for shard in self.context.shards() {
            let (ledger, held) = (Ledger::of(catalog), FxHashMap::default());
            let mut audit =
                Audit { lane: self, shard, catalog, ledger, report, census, held, is_whole: true };
            audit.check_maps().await;
            audit.check_rows();
            audit.check_places().await;
        }
        let mut stats = Default::default();
        self.add_gauges(&mut stats);
        report.used_bytes += stats.used_bytes;
        report.dirty_bytes += stats.ssd_write_cached_bytes;
    }
}

impl Audit<'_> {
    fn add(&mut self, problem: impl FnOnce() -> String) {
        self.report.add(|| format!("shard {}: {}", self.shard.0, problem()));
    }

    async fn check_maps(&mut self) {
        let (maps, walk, mut entries) = (&self.lane.maps, Walk::over_all(self.shard), Vec::new());
        while !walk.is_over() {
            let found = maps.next_chunk(&walk, CachingPolicy::NONE, |_, _| true, |_| true).await;
            let Some(at) = found.unwrap_or(None) else {
                walk.failed_at()
                    .filter(|_| found.is_err())
                    .into_iter()
                    .for_each(|piece| self.note_unreadable(piece));
                continue;
            };
            walk.pass(at);
            match maps.list_entries(at, &mut entries).await {
                Ok(()) => {
                    self.count_shared(at, &entries);
                    let mut problems =
                        Vec::from_iter(entries.iter().filter_map(|(_, entry)| self.check_entry(entry)));
                    problems.sort_unstable();
                    problems.dedup();
                    for (layer, problem) in problems {
                        self.report.add(|| {
                            format!("{}: {problem}", describe(self.catalog, &self.ledger, at, layer))
                        });
                    }
                }
                Err(_) => self.note_unreadable(at.piece(0)),
            }
        }
    }

    fn count_shared(&mut self, at: VolumeChunk, entries: &[(Piece, MapEntry)]) {
        let shared = self.catalog.shared_volume().and_then(|id| self.catalog.volume(id));
        for (piece, entry) in entries {
            bits(entry.shared()).for_each(|block| self.census.needed.insert(entry.target(block)));
            if let Some(shared) = shared.filter(|it| it.family == at.family) {
                let first = at.offset(shared, self.catalog.geometry.shards) as usize / BLOCK_BYTES
                    + piece.part() * PIECE_BLOCKS;
                bits(entry.stored()).for_each(|block| self.census.held.insert((first + block) as u32));
            }
            let is_flagged = || {
                let directory = self.lane.maps.directory(self.shard);
                let leaf = directory.find(Key::new(*piece, LayerId(entry.layer.get())));
                leaf.is_some_and(|leaf| directory.get(leaf).flags.get() & RangeEntry::HAS_SHARED != 0)
            };
            if entry.shared() != 0 && !is_flagged() {
                self.add(|| "a leaf has shared blocks that would not be counted".into());
            }
        }
    }

    fn note_unreadable(&mut self, piece: Piece) {
        let volume = self.catalog.volumes.iter().find(|volume| volume.family == piece.family);
        let place =
            describe(self.catalog, &self.ledger, piece.chunk(), volume.map_or(LayerId(0), |it| it.layer));
        self.report.add(|| format!("{place}: its map is unreadable"));
        self.is_whole = false;
    }

    fn check_entry(&mut self, entry: &MapEntry) -> Option<(LayerId, &'static str)> {
        let (layer, rows) = (LayerId(entry.layer.get()), &self.lane.store.space(self.shard).rows);
        let mut problem = (layer >= self.catalog.next_layer).then_some("the catalog is older than its map");
        for id in bits(entry.held()).map(|block| entry.id(block)) {
            let (held, charged) =
                (self.held.entry(id.row()).or_default(), LayerId(rows.get(id.row()).layer.get()));
            if charged.0 == 0 {
                problem = Some("its space is not allocated");
            } else if held.contains(id.within_chunk()) {
                problem = Some("it shares space with another block");
            } else if self.ledger.heir_of(charged) != self.ledger.heir_of(layer)
                && !self.ledger.is_deleted(layer)
            {
                problem = Some("its space is charged to another volume or snapshot");
            }
            held.insert(id.within_chunk());
        }
        if problem.is_none() && self.ledger.is_deleted(layer) {
            self.report.freeing_bytes += u64::from(entry.held().count_ones()) * BLOCK_BYTES as u64;
        }
        problem.map(|problem| (layer, problem))
    }

    fn used_rows(&self) -> Vec<(u32, u64)> {
        let rows = &self.lane.store.space(self.shard).rows;
        let used = (0..rows.table.pages_end()).flat_map(|page| rows.used_on(page));
        used.map(|(row, entry)| (row, entry.blocks.get().into())).collect()
    }

    fn check_rows(&mut self) {
        let held = |row| self.held.get(&row).map_or(0, BlockSet::count);
        let wrong: u64 = self.used_rows().into_iter().map(|(row, blocks)| blocks.abs_diff(held(row))).sum();
        if wrong > 0 && self.is_whole {
            self.add(|| format!("{} KiB is allocated to no volume, or not counted", wrong * 4));
        }
    }

    async fn check_places(&mut self) {
        let (store, cache, shard) = (&self.lane.store, &*self.lane.cache, self.shard);
        let (mut live, mut strays, mut orphans) = (FxHashMap::<u32, u32>::default(), 0, 0);
        let packs = Vec::from_iter(store.space(shard).rows.packs.rows());
        // For each pack row, its members and the cells that they need. Owners come first.
        let (mut members, mut wrong_packs) = (FxHashMap::<u32, (u16, BlockSet)>::default(), 0);
        for row in self.used_rows().into_iter().map(|(row, _)| row).chain(packs) {
            let ids = (0..CHUNK_BLOCKS).map(|block| ShardBlock::new(row, block));
            let Ok(places) = store.places_and_owners(cache, shard, ids.clone()).await else {
                self.add(|| format!("the places of row {row}, or their owners, are unreadable"));
                self.is_whole = false;
                continue;
            };
            let mut held = self.held.get(&row).copied().unwrap_or_default();
            if let Some(pack) = store.space(shard).rows.pack(row) {
                let (count, needed) = members.remove(&row).unwrap_or_default();
                let has_cells = needed.iter().all(|cell| places[cell].0 != Whereabouts::Nowhere);
                let counts_cells = needed.count() == u64::from(pack.cells)
                    || (pack.is_pending && needed.count() < u64::from(pack.cells));
                wrong_packs += usize::from(count != pack.members || !has_cells || !counts_cells);
                held = if pack.is_pending {
                    BlockSet::of(0..CHUNK_BLOCKS.min(pack.next.into()))
                } else {
                    needed
                };
            }
            for (id, (whereabouts, owner)) in ids.zip(places) {
                match whereabouts {
                    Whereabouts::Nowhere | Whereabouts::Lost => continue,
                    Whereabouts::Packed(at, _) => {
                        let (count, needed) = members.entry(at.row()).or_default();
                        (*count, *needed) = (count.saturating_add(1), needed.union(BlockSet::of(at.cells())));
                        strays += u64::from(
                            store.space(shard).rows.pack(at.row()).is_none_or(|it| it.owner != row),
                        );
                    }
                    Whereabouts::At(place, _) | Whereabouts::InPlace(place) => {
                        *live.entry(place.row()).or_default() += 1;
                        strays += u64::from(owner != id);
                    }
                }
                orphans += u64::from(!held.contains(id.within_chunk()));
            }
        }
        if wrong_packs > 0 && self.is_whole {
            self.add(|| {
                format!("{wrong_packs} packs of compressed blocks lack cells, or have a wrong count")
            });
        }
        let stripes: Vec<_> = store.space(shard).stripes.table.entries::<StripeEntry>().collect();
        let is_wrong = |(row, entry): &&(u32, StripeEntry)| {
            live.remove(row).unwrap_or(0) != u32::from(entry.live_blocks())
        };
        let wrong = stripes.iter().filter(is_wrong).count() + live.len();
        if strays > 0 {
            self.add(|| format!("{strays} blocks are not the owners of their places"));
        }
        if orphans > 0 && self.is_whole {
            self.add(|| format!("{orphans} blocks on the HDDs belong to no volume"));
        }
        if wrong > 0 && self.is_whole {
            self.add(|| format!("{wrong} stripes have a wrong count of live blocks"));
        }
    }
}
