//! Who has a lane's space. Each chunk counts once: for the oldest volume that has it as the latest at its place, and
//! otherwise for the snapshot that froze it.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tierline_format::address::{CHUNK_BYTES, Shard};
use tierline_format::{FamilyId, LayerId, Volume, VolumeId};
use tierline_policies::tiering::Tier;
use tierline_reactor::yield_now;

use super::ledger::{Account, Payer};
use super::{Lane, Ledger};
use crate::reports::stats::{PoolStats, VolumeStats};
use crate::volume::map::Spread;

const STACKS_PER_TURN: u32 = 256;

fn bytes(chunks: impl Into<u64>) -> u64 {
    chunks.into() * CHUNK_BYTES as u64
}

impl Lane {
    pub async fn add_usage(&self, pool: &mut PoolStats, volumes: &mut BTreeMap<VolumeId, VolumeStats>) {
        let (ledger, mut outdated) = (self.reclaimer.ledger.borrow().clone(), FxHashMap::default());
        for shard in self.context.shards() {
            for family in &ledger.families {
                self.count_outdated(shard, *family, &ledger, &mut outdated).await;
            }
        }
        // From here on nothing waits, so the parts add up.
        self.add_gauges(pool);
        for shard in self.context.shards() {
            for (layer, spread) in self.maps.directory(shard).spreads() {
                let deleted = Account { keeper: None, payer: Payer::Freeing };
                let Account { keeper, payer } = ledger.accounts.get(layer).copied().unwrap_or(deleted);
                let outdated = outdated.get(&(shard, *layer)).copied().unwrap_or_default();
                for tier in Tier::ALL {
                    let (all, outdated) = (spread[tier as usize], outdated[tier as usize]);
                    let latest = keeper.map_or(0, |_| all.saturating_sub(outdated));
                    let mut charge = |volume, chunks| {
                        let stats = volumes.entry(volume).or_default();
                        stats.used_bytes += bytes(chunks);
                        *stats.tier_bytes.of(tier) += bytes(chunks);
                    };
                    keeper.inspect(|keeper| charge(*keeper, latest));
                    match payer {
                        Payer::Snapshot(snapshot) => charge(snapshot, all - latest),
                        Payer::Retained => pool.retained_bytes += bytes(all - latest),
                        Payer::Freeing => pool.freeing_bytes += bytes(all - latest),
                    }
                    *pool.tier_used_bytes.of(tier) += bytes(all);
                }
            }
        }
    }

    /// Counts the chunks over which their keeper has a later entry.
    async fn count_outdated(
        &self,
        shard: Shard,
        family: FamilyId,
        ledger: &Ledger,
        outdated: &mut FxHashMap<(Shard, LayerId), Spread>,
    ) {
        let (bands, mut covered) = (&self.context.groups.layout.bands, FxHashMap::<_, u64>::default());
        let mut count_stack = |from: u32| {
            let directory = self.maps.directory(shard);
            let (number, leaves) = directory.next_stack(family, from)?;
            covered.clear();
            for leaf in leaves {
                let layer = LayerId(leaf.layer.get());
                let covered =
                    covered.entry(ledger.accounts.get(&layer).and_then(|it| it.keeper)).or_default();
                let groups =
                    (0..).zip(leaf.groups).filter(|(entry, group)| *covered >> entry & 1 != 0 && *group != 0);
                for (_, group) in groups {
                    outdated.entry((shard, layer)).or_default()
                        [bands[usize::from(group) - 1].tier as usize] += 1;
                }
                *covered |= leaf.mapped.get();
            }
            number.checked_add(1)
        };
        let mut from = Some(0);
        while from.is_some() {
            from = from.and_then(|first| (0..STACKS_PER_TURN).try_fold(first, |from, _| count_stack(from)));
            yield_now().await;
        }
    }

    /// The volume's chunks for which its top layer has an entry here, and whether each has space.
    pub async fn mapped_chunks(&self, volume: &Volume) -> Vec<(u64, bool)> {
        let mut chunks = Vec::new();
        for shard in self.context.shards() {
            let mut from = 0;
            while let Some(at) = self.maps.next_mapped(shard, &[volume.layer], from) {
                let has_space = self.maps.directory(shard).group_of(at.in_layer(volume.layer)).is_some();
                chunks
                    .push((at.offset(volume, self.context.geometry.shards) / CHUNK_BYTES as u64, has_space));
                from = at.row + 1;
                if chunks.len().is_multiple_of(4096) {
                    yield_now().await;
                }
            }
        }
        chunks
    }

    pub fn add_gauges(&self, stats: &mut PoolStats) {
        let context = &self.context;
        self.cache.add_gauges(stats);
        for space in context.shards().map(|shard| self.maps.space(shard)) {
            stats.size_bytes += bytes(context.geometry.data_rows);
            stats.used_bytes += bytes(space.rows.used());
            stats.reserved_bytes += bytes(space.promised());
            for band in &context.groups.layout.bands {
                *stats.tier_size_bytes.of(band.tier) += bytes(band.data_rows.len() as u64);
            }
        }
        stats.device_errors += context.groups.all().map(|group| group.errors()).sum::<u64>();
        stats.devices = context.groups.all().flat_map(|group| group.stats()).collect();
        stats.blocks_lost += context.permanent_errors.blocks();
        stats.failed_lanes += u64::from(context.journal.check().is_err());
    }
}
