//! Comparing a shard's volume maps with its allocation table.

use rustc_hash::FxHashMap;
use tierline_format::address::{CHUNK_BYTES, Shard};
use tierline_format::table::{self, Kind, Page};
use tierline_format::{Catalog, Volume};

use super::ledger::Payer;
use super::{Lane, Ledger};
use crate::reports::check_report::CheckReport;
use crate::store::paged::PageId;
use crate::store::tables::read_page;
use crate::volume::map::{LayerChunk, Mapping};

impl Lane {
    /// The lane has been loaded, and not started.
    pub async fn audit(&self, catalog: &Catalog, check_report: &mut CheckReport) {
        for shard in self.context.shards() {
            self.audit_shard(shard, catalog, &Ledger::of(catalog), check_report).await;
        }
        let mut stats = Default::default();
        self.add_gauges(&mut stats);
        check_report.used_bytes += stats.used_bytes;
        check_report.dirty_bytes += stats.ssd_write_cached_bytes;
    }

    async fn audit_shard(
        &self,
        shard: Shard,
        catalog: &Catalog,
        ledger: &Ledger,
        check_report: &mut CheckReport,
    ) {
        let describe = |LayerChunk { at, layer }| {
            let unit = ledger.accounts.get(&layer).and_then(|account| match account.payer {
                Payer::Snapshot(snapshot) => catalog.unit(snapshot),
                _ => catalog.unit(account.keeper?),
            });
            let place = |unit: Volume| {
                format!("{} at {} MiB", unit.name, at.offset(&unit, catalog.geometry.shards) >> 20)
            };
            unit.map_or("a deleted volume or snapshot".into(), place)
        };
        let (mut owners, mut unreadable, mut from) = (FxHashMap::default(), 0, 0);
        while let Some((leaf, entry)) = { self.maps.directory(shard).next_leaf(from) } {
            from = leaf + 1;
            let page = self.leaf_as_recovered(PageId(shard, leaf)).await;
            for (index, chunk) in LayerChunk::of_leaf(shard, entry) {
                let mut report =
                    |problem: &str| check_report.add(|| format!("{}: {problem}", describe(chunk)));
                let Some(page) = &page else {
                    report("its map is unreadable");
                    unreadable += 1;
                    continue;
                };
                let (mapping, space) =
                    (Mapping::of(shard, &table::entries(page)[index]), self.maps.space(shard));
                let row = mapping.chunk.map(|chunk| chunk.row);
                if row.map_or(!mapping.written.is_empty(), |row| !space.rows.is_in_use(row)) {
                    report("its space is not allocated");
                } else if let Some(other) = row.and_then(|row| owners.insert(row, chunk)) {
                    report(&format!("it shares space with {}", describe(other)));
                } else if row.and_then(|row| space.rows.group_of(row)) != space.directory.group_of(chunk) {
                    report("the directory has it in another group");
                } else if row.is_some() && ledger.is_deleted(chunk.layer) {
                    check_report.freeing_bytes += CHUNK_BYTES as u64;
                } else if chunk.layer >= catalog.next_layer {
                    report("the catalog is older than its map");
                }
            }
        }
        let leaked = self.maps.space(shard).rows.used().saturating_sub(owners.len() as u64 + unreadable);
        if leaked > 0 {
            check_report.add(|| format!("shard {}: {leaked} MiB is allocated to no volume", shard.0));
        }
    }

    /// This goes past the cache, whose copy would hide damage to the one that lasts.
    async fn leaf_as_recovered(&self, leaf: PageId) -> Option<Page> {
        if let Some(page) = self.maps.leaves.take_changed(leaf) {
            return Some(page);
        }
        let table = self.context.table(Kind::Leaf, leaf.0);
        read_page(self.context.groups.locations(table), table, leaf.1).await.ok().flatten()
    }
}
