//! Who has a lane's space. Each block counts once: for the oldest volume that reads it, and otherwise for the snapshot that
//! froze it. Beside that, each volume and snapshot has what it refers to, and what is its alone.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::{Failure, LayerId, Volume, VolumeId};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::Tier;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::reports::stats::{PoolStats, VolumeStats};
use crate::store::context::Leaving;
use crate::store::space::Spread;
use crate::volume::ledger::{Account, Ledger, Payer};
use crate::volume::map::Walk;
use crate::volume::snapshot_space::COUNT_PATIENCE;

const COUNT_INTERVAL: Duration = Duration::from_millis(10);

fn bytes(blocks: u64) -> u64 {
    blocks * BLOCK_BYTES as u64
}

fn share(of: u64, part: u64, whole: u64) -> u64 {
    (u128::from(of) * u128::from(part) / u128::from(whole.max(1))) as u64
}

fn take_evenly(spread: &mut Spread, mut blocks: u64) -> Spread {
    let mut all: u64 = spread.iter().sum();
    std::array::from_fn(|tier| {
        let part = share(blocks, spread[tier], all);
        (blocks, all) = (blocks - part, all - spread[tier]);
        spread[tier] -= part;
        part
    })
}

/// Of a layer that stays, together with those that are being merged into it. All is in blocks.
#[derive(Clone, Copy, Default)]
struct Tally {
    spread: Spread,
    /// How much less that takes, as it is compressed. It is negative while cells wait to be collected.
    saved: i64,
    /// What the merges will free.
    freeing: u64,
    /// What a later layer of its keeper covers.
    outdated: u64,
    /// What it covers of the layers below.
    covering: u64,
    /// What a reader of it sees.
    referenced: u64,
}

impl Tally {
    fn blocks(&self) -> u64 {
        self.spread.iter().sum::<u64>().saturating_sub(self.freeing)
    }

    /// Those of its blocks that no volume is charged for.
    fn unkept(&self, account: &Account) -> u64 {
        if account.keeper.is_some() { self.outdated.min(self.blocks()) } else { self.blocks() }
    }

    /// What some of its blocks take, if they are compressed as well as the others.
    fn stored(&self, blocks: u64) -> u64 {
        blocks.saturating_sub(share(self.saved.max(0) as u64, blocks, self.spread.iter().sum()))
    }

    /// Takes this many blocks off its tiers, in proportion. Returns the space that they take, and what they save.
    fn take(&mut self, blocks: u64) -> (Spread, u64) {
        let blocks = blocks.min(self.spread.iter().sum());
        let saved = blocks - self.stored(blocks);
        self.saved -= saved as i64;
        let mut part = take_evenly(&mut self.spread, blocks);
        take_evenly(&mut part, saved);
        (part, saved)
    }
}

impl Lane {
    pub fn add_usage(&self, pool: &mut PoolStats, volumes: &mut BTreeMap<VolumeId, VolumeStats>) {
        self.add_gauges(pool);
        let ledger = self.maps.ledger();
        let tallies = self.tallies(&ledger);
        for (layer, mut tally) in tallies.iter().map(|(layer, tally)| (*layer, *tally)) {
            pool.freeing_bytes += bytes(tally.saved.min(0).unsigned_abs());
            let Some(account) = ledger.accounts.get(&layer) else {
                pool.freeing_bytes += bytes(tally.take(u64::MAX).0.iter().sum());
                continue;
            };
            if let Some(stats) = account.unit.map(|unit| volumes.entry(unit).or_default()) {
                stats.referenced_bytes += bytes(tally.referenced);
                stats.own_bytes += bytes(tally.stored(self.own_blocks(&ledger, layer, &tally)));
            }
            let unkept = tally.unkept(account);
            if let Some(holder) = account.holder {
                volumes.entry(holder).or_default().snapshot_space_bytes += bytes(unkept);
            }
            pool.freeing_bytes += bytes(tally.take(tally.freeing).0.iter().sum());
            let outdated = tally.take(unkept);
            let mut charge = |volume, (spread, saved): (Spread, u64)| {
                let stats = volumes.entry(volume).or_default();
                stats.compression_saved_bytes += bytes(saved);
                stats.used_bytes += bytes(spread.iter().sum());
                Tier::ALL
                    .into_iter()
                    .for_each(|tier| *stats.tier_bytes.of(tier) += bytes(spread[tier as usize]));
            };
            account.keeper.into_iter().for_each(|keeper| charge(keeper, tally.take(u64::MAX)));
            match account.payer {
                Payer::Snapshot(snapshot) => charge(snapshot, outdated),
                Payer::Retained => pool.retained_bytes += bytes(outdated.0.iter().sum()),
            }
        }
        for (layer, blocks) in self.maps.references.by_layer.borrow().iter() {
            let Some(account) = ledger.account_for(*layer) else { continue };
            pool.deduplicated_bytes += bytes(*blocks);
            if let Some(volume) = account.keeper.or(account.holder) {
                volumes.entry(volume).or_default().deduplicated_bytes += bytes(*blocks);
            }
            if let Payer::Snapshot(snapshot) = account.payer {
                volumes.entry(snapshot).or_default().deduplicated_bytes += bytes(*blocks);
            }
        }
        // While the lane is counting, a limit may go by more than the counts have so far.
        for (id, share) in
            self.maps.snapshot_shares.borrow().iter().filter(|_| !self.maps.shadows.is_complete())
        {
            let known = &mut volumes.entry(*id).or_default().snapshot_space_bytes;
            *known = share.bytes().max(*known);
        }
    }

    /// Waits a little for the counts that an opening has begun, and says whether they are complete.
    pub async fn await_counts(&self) -> bool {
        let began = time::now();
        while !self.maps.shadows.is_complete() && time::now() - began < COUNT_PATIENCE {
            time::sleep(COUNT_INTERVAL).await;
        }
        self.maps.shadows.is_complete()
    }

    /// In bytes, for each volume.
    pub(super) fn snapshot_spaces(&self, ledger: &Ledger) -> FxHashMap<VolumeId, u64> {
        let mut spaces = FxHashMap::default();
        for (layer, tally) in self.tallies(ledger) {
            if let Some(account @ Account { holder: Some(holder), .. }) = ledger.accounts.get(&layer) {
                *spaces.entry(*holder).or_default() += bytes(tally.unkept(account));
            }
        }
        spaces
    }

    /// What would be freed, beyond what is on its way back already, under a ledger that lacks some volumes or snapshots.
    pub fn bytes_freed_under(&self, next: &Ledger) -> u64 {
        let ledger = self.maps.ledger();
        let is_dropped = |layer: &LayerId| ledger.accounts.contains_key(layer) && next.is_deleted(*layer);
        let tallies = self.tallies(&ledger);
        let dropped: u64 =
            tallies.iter().filter(|(layer, _)| is_dropped(layer)).map(|(_, it)| it.stored(it.blocks())).sum();
        let are_merged =
            |(lower, upper): (LayerId, LayerId)| lower != upper && next.heir_of(lower) == next.heir_of(upper);
        let counts = self.maps.shadows.counts();
        bytes(
            dropped
                + counts
                    .iter()
                    .filter(|(layers, _)| are_merged(**layers))
                    .map(|((lower, _), blocks)| tallies.get(lower).map_or(*blocks, |it| it.stored(*blocks)))
                    .sum::<u64>(),
        )
    }

    fn tallies(&self, ledger: &Ledger) -> BTreeMap<LayerId, Tally> {
        let mut tallies: FxHashMap<_, _> =
            ledger.accounts.keys().map(|layer| (*layer, Tally::default())).collect();
        for shard in self.context.shards() {
            for (layer, spread) in self.store.space(shard).rows.spreads() {
                let sum = &mut tallies.entry(ledger.heir_of(*layer)).or_default().spread;
                sum.iter_mut().zip(spread).for_each(|(sum, blocks)| *sum += blocks);
            }
            for (layer, saved) in self.store.space(shard).rows.savings() {
                tallies.entry(ledger.heir_of(*layer)).or_default().saved += saved;
            }
        }
        let keeper_of = |layer| ledger.accounts.get(layer).map(|account| account.keeper);
        for ((lower, upper), blocks) in self.maps.shadows.counts().iter() {
            if lower == upper {
                tallies.entry(*lower).or_default().freeing += blocks;
                continue;
            }
            tallies.entry(*upper).or_default().covering += blocks;
            tallies.entry(*lower).or_default().outdated +=
                if keeper_of(lower) == keeper_of(upper) { *blocks } else { 0 };
        }
        let mut in_order = BTreeMap::<_, Tally>::new();
        for (layer, tally) in BTreeMap::from_iter(tallies) {
            let parent = ledger.accounts.get(&layer).and_then(|account| in_order.get(&account.parent?));
            let referenced =
                (parent.map_or(0, |it| it.referenced) + tally.blocks()).saturating_sub(tally.covering);
            in_order.insert(layer, Tally { referenced, ..tally });
        }
        in_order
    }

    /// What deleting the volume or snapshot that has a layer on top would free.
    fn own_blocks(&self, ledger: &Ledger, layer: LayerId, tally: &Tally) -> u64 {
        let covered = |lower, upper| self.maps.shadows.counts().get(&(lower, upper)).copied().unwrap_or(0);
        let account = &ledger.accounts[&layer];
        match account.children[..] {
            [] => {
                // A parent that nothing names is merged into its other child then.
                let parent = account.parent.map(|parent| (parent, &ledger.accounts[&parent]));
                let merged = parent.filter(|(_, it)| it.unit.is_none() && it.children.len() == 2);
                let others = merged
                    .into_iter()
                    .flat_map(|(parent, it)| it.children.iter().map(move |child| (parent, *child)));
                tally.blocks()
                    + others
                        .filter(|(_, child)| *child != layer)
                        .map(|(parent, child)| covered(parent, child))
                        .sum::<u64>()
            }
            [child] => covered(layer, child),
            _ => 0,
        }
    }

    /// The volume's chunks for which its top layer has an entry here, each with the blocks that take space. It leaves out those
    /// of a leaf that is beyond repair, which only give errors.
    pub async fn mapped_chunks(&self, volume: &Volume) -> Result<Vec<(u64, BlockSet)>, Failure> {
        let (mut chunks, mut entries) = (Vec::new(), Vec::new());
        for walk in self.context.shards().map(|shard| Walk::over_family(shard, volume.family)) {
            while !walk.is_over() {
                let step = async {
                    let Some(at) = self.maps.next_mapped(&walk, &[volume.layer], CachingPolicy::NONE).await?
                    else {
                        return Ok(());
                    };
                    self.maps.list_entries(at, &mut entries).await?;
                    let mut blocks = BlockSet::default();
                    entries.iter().for_each(|(piece, entry)| blocks.0[piece.part()] |= entry.held());
                    chunks
                        .push((at.offset(volume, self.context.geometry.shards) / CHUNK_BYTES as u64, blocks));
                    Ok(())
                };
                step.await.or_else(
                    |failure: Failure| if failure == Failure::Checksum { Ok(()) } else { Err(failure) },
                )?;
                yield_now().await;
            }
        }
        Ok(chunks)
    }

    /// How full the fullest shard would be if these rows were leaving, whose space then counts as taken.
    pub fn fill_percent_without(&self, leaving: &Leaving) -> u8 {
        let (context, chunk) = (&self.context, CHUNK_BLOCKS as u64);
        let for_root =
            leaving.rows.iter().filter(|rows| context.layout().group_of(rows.start) != leaving.group);
        let for_root: u64 = for_root.map(|rows| rows.len() as u64 * chunk).sum();
        let taken = |shard| {
            let space = self.store.space(shard);
            let capacity = |group| space.used_in(group).saturating_add_signed(space.room_in(group));
            space.used() + space.withheld() + leaving.group.map_or(0, capacity) + for_root
        };
        let most = context.shards().map(taken).max().unwrap_or(0);
        (100 * most / (u64::from(context.geometry.data_rows) * chunk)).min(100) as u8
    }

    pub fn add_gauges(&self, stats: &mut PoolStats) {
        let (context, layout) = (&self.context, self.context.layout());
        self.cache.add_gauges(stats);
        for space in context.shards().map(|shard| self.store.space(shard)) {
            stats.size_bytes += bytes(u64::from(context.geometry.data_rows) * CHUNK_BLOCKS as u64);
            stats.used_bytes += bytes(space.used());
            stats.compression_saved_bytes += bytes(space.rows.saved().max(0) as u64);
            stats.reserved_bytes += bytes(space.withheld());
            stats.overdrawn_bytes += bytes(space.room().min(0).unsigned_abs());
            stats.metadata_bytes += bytes(space.heap.used_pages());
            for (index, group) in layout.groups.iter().enumerate() {
                *stats.tier_size_bytes.of(group.tier) +=
                    bytes(u64::from(group.data_rows) * CHUNK_BLOCKS as u64);
                *stats.tier_used_bytes.of(group.tier) += bytes(space.used_in(index));
                stats.book_bytes += bytes(space.used_in(index) - space.rows.blocks_in(index));
            }
        }
        stats.device_errors += context.groups.all().map(|group| group.errors()).sum::<u64>();
        stats.devices = context.groups.all().flat_map(|group| group.stats()).collect();
        stats.blocks_lost += context.permanent_errors.blocks();
        stats.failed_lanes += u64::from(context.journal.check().is_err());
        stats.counting_lanes += u64::from(!self.maps.shadows.is_complete());
    }
}
