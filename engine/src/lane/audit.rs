//! Comparing a shard's volume maps with its allocation table.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::Lane;
use super::tables::read_page;
use crate::address::{CHUNK_BYTES, Shard};
use crate::format::Catalog;
use crate::format::table::{self, Kind, LeafEntry, Page};
use crate::map::VolumeChunk;
use crate::paged::PageId;
use crate::pool::Findings;

impl Lane {
    /// The lane has been loaded, and not started.
    pub async fn audit(&self, catalog: &Catalog, findings: &mut Findings) {
        for shard in self.context.shards() {
            self.audit_shard(shard, catalog, findings).await;
        }
        let mut stats = Default::default();
        self.add_gauges(&mut stats);
        findings.used_bytes += stats.used_bytes;
        findings.dirty_bytes += stats.ssd_write_cached_bytes;
    }

    async fn audit_shard(&self, shard: Shard, catalog: &Catalog, findings: &mut Findings) {
        let describe = |at: VolumeChunk| match catalog.volume(at.volume) {
            Some(volume) => {
                format!("{} at {} MiB", volume.name, at.offset(volume, catalog.geometry.shards) >> 20)
            }
            None => "a deleted volume".into(),
        };
        let (mut owners, mut unreadable) = (FxHashMap::default(), 0);
        let leaves = self.maps.space(shard).leaves_in_use();
        for (leaf, entry) in leaves {
            let chunks = VolumeChunk::of_leaf(shard, entry);
            let page = self.leaf_as_recovered(PageId(shard, leaf)).await;
            for (index, at) in chunks {
                let Some(page) = &page else {
                    findings.add(|| format!("{}: its map is unreadable", describe(at)));
                    unreadable += 1;
                    continue;
                };
                let row = table::entries::<LeafEntry>(page)[index].row.get();
                if !self.maps.space(shard).is_in_use(row) {
                    findings.add(|| format!("{}: its space is not allocated", describe(at)));
                    continue;
                }
                match owners.entry(row) {
                    Entry::Vacant(vacant) => _ = vacant.insert(at),
                    Entry::Occupied(other) => {
                        findings.add(|| {
                            format!("{}: it shares space with {}", describe(at), describe(*other.get()))
                        });
                    }
                }
                if catalog.volume(at.volume).is_none() {
                    findings.freeing_bytes += CHUNK_BYTES as u64;
                }
            }
        }
        let leaked = self.maps.space(shard).used_chunks().saturating_sub(owners.len() as u64 + unreadable);
        if leaked > 0 {
            findings.add(|| format!("shard {}: {leaked} MiB is allocated to no volume", shard.0));
        }
    }

    /// This goes past the cache, whose copy would hide damage to the one that lasts.
    async fn leaf_as_recovered(&self, leaf: PageId) -> Option<Page> {
        if let Some(page) = self.maps.leaves.take_changed(leaf) {
            return Some(page);
        }
        let table = self.context.table(Kind::Leaf, leaf.0);
        read_page(self.context.groups.homes(table), table, leaf.1).await.ok().flatten()
    }
}
