//! The task that frees the layers that nothing reads, and merges those that nothing names into their children.
//!
//! Each step changes one chunk, and nothing that a volume or a snapshot can read. So a crash may come anywhere, and
//! the next opening finds what is left from the catalog alone.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashSet;
use tierline_format::address::{BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::{Failure, LayerId, Merge};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::{Rate, Temperature};
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::{Lane, Ledger};
use crate::cache::{BlockMove, Cache};
use crate::volume::map::{Descent, LayerChunk, Mapping, VolumeChunk};

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
/// With a shard this full, hosts are better served by space than by the HDDs' time.
const HURRY_PERCENT: u8 = 80;
const POLICY: CachingPolicy = CachingPolicy::NONE;

#[derive(Default)]
pub struct Reclaimer {
    pub ledger: RefCell<Arc<Ledger>>,
    is_wanted: Cell<bool>,
    pub woken: Signal,
    /// Those of the ledger's merges that have durably emptied their layers.
    merged: RefCell<Vec<LayerId>>,
    /// Why the last pass left some chunk as it was.
    failure: Cell<Option<Failure>>,
}

impl Lane {
    pub fn follow(&self, ledger: Arc<Ledger>) {
        self.reserve_space(&ledger.reservations);
        self.reclaimer.ledger.replace(ledger);
        self.reclaimer.merged.take();
        self.reclaimer.is_wanted.set(true);
        self.reclaimer.woken.notify();
    }

    /// Returns the most rows that a shard lacks.
    pub fn reserve_space(&self, reservations: &[(LayerId, u32)]) -> u64 {
        self.context.shards().map(|shard| self.maps.reserve(shard, reservations)).max().unwrap_or(0)
    }

    /// What [`Self::reserve_space`] would return.
    pub fn lacking_space(&self, reservations: &[(LayerId, u32)]) -> u64 {
        self.context.shards().map(|shard| self.maps.space(shard).lacking(reservations)).max().unwrap_or(0)
    }

    /// The space of the layers that are still to be freed or merged.
    pub fn bytes_to_reclaim(&self) -> u64 {
        let ledger = self.reclaimer.ledger.borrow();
        let merging: FxHashSet<_> = ledger.merges.iter().map(|merge| merge.from).collect();
        let mut chunks = 0;
        for shard in self.context.shards() {
            for (layer, spread) in self.maps.directory(shard).spreads() {
                if ledger.is_deleted(*layer) || merging.contains(layer) {
                    chunks += spread.iter().copied().map(u64::from).sum::<u64>();
                }
            }
        }
        chunks * CHUNK_BYTES as u64
    }

    pub fn merged(&self) -> (Vec<LayerId>, Option<Failure>) {
        (self.reclaimer.merged.borrow().clone(), self.reclaimer.failure.get())
    }

    fn is_reclaim_outdated(&self) -> bool {
        self.reclaimer.is_wanted.get() || self.cache.has_stopped()
    }

    pub(super) async fn reclaim_continually(&self) {
        let reclaimer = &self.reclaimer;
        loop {
            let woken = reclaimer.woken.until(|| self.is_reclaim_outdated());
            match reclaimer.failure.get() {
                Some(_) => _ = time::timeout(PAUSE_AFTER_ERROR, woken).await,
                None => woken.await,
            }
            if self.cache.has_stopped() {
                return;
            }
            reclaimer.is_wanted.set(false);
            let (ledger, mut failure) = (reclaimer.ledger.borrow().clone(), None);
            for layer in self.deleted_layers(&ledger) {
                failure =
                    self.empty(layer, async |at| self.free(at.in_layer(layer)).await).await.err().or(failure);
            }
            for merge in &ledger.merges {
                match self.empty(merge.from, async |at| self.merge(at, merge).await).await {
                    Ok(()) if self.is_reclaim_outdated() => {}
                    Ok(()) => reclaimer.merged.borrow_mut().push(merge.from),
                    Err(error) => failure = Some(error),
                }
            }
            reclaimer.failure.set(failure);
        }
    }

    fn deleted_layers(&self, ledger: &Ledger) -> std::collections::BTreeSet<LayerId> {
        let of_shard = |shard| {
            let next = move |from| self.maps.directory(shard).next_layer(LayerId(from));
            std::iter::successors(next(0), move |layer| next(layer.0.checked_add(1)?))
        };
        self.context.shards().flat_map(of_shard).filter(|layer| ledger.is_deleted(*layer)).collect()
    }

    /// Gives `step` each chunk of a layer, also after a failure, until the ledger changes.
    async fn empty(
        &self,
        layer: LayerId,
        step: impl AsyncFn(VolumeChunk) -> Result<bool, Failure>,
    ) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for shard in self.context.shards() {
            let mut from = Some(0);
            while let Some(at) = from.and_then(|from| self.maps.next_mapped(shard, &[layer], from))
                && !self.is_reclaim_outdated()
            {
                let began = time::now();
                match step(at).await {
                    Ok(true) => self.rest(self.reclaim_rate(), time::now() - began).await,
                    result => outcome = outcome.and(result.map(drop)),
                }
                from = at.row.checked_add(1);
                yield_now().await;
            }
        }
        outcome.and(Ok(self.context.journal.sync().await?))
    }

    fn reclaim_rate(&self) -> Rate {
        let is_short = self.context.shards().any(|shard| self.context.utilization.of(shard) >= HURRY_PERCENT);
        if is_short { Rate::High } else { Rate::Medium }
    }

    /// This and the next say whether they have copied data.
    async fn free(&self, chunk: LayerChunk) -> Result<bool, Failure> {
        let _guard = self.lock_family(chunk.at).await;
        let room = self.reserve((CHUNK_BLOCKS, 0)).await?;
        let old = self.maps.get(chunk, POLICY).await?;
        let locks = self.store.lock_chunks([old.chunk, None]).await;
        self.maps.load(&[chunk], POLICY).await?;
        self.maps.replace(&room, chunk, &old, &Mapping::default());
        if let Some(space) = old.chunk {
            self.free_chunk(&room, &locks, space);
        }
        Ok(false)
    }

    async fn merge(&self, at: VolumeChunk, Merge { from, into }: &Merge) -> Result<bool, Failure> {
        let _guard = self.lock_family(at).await;
        let room = self.reserve(Cache::BLOCK_MOVE_RESERVATION).await?;
        let (lower, upper) = (at.in_layer(*from), at.in_layer(into.top()));
        let (under, over) = (self.maps.get(lower, POLICY).await?, self.maps.get(upper, POLICY).await?);
        let (mut new, block_move) = merged(&under, &over);
        new.hidden =
            self.maps.written(Descent { at, layers: &into.below()[1..], wanted: new.hidden }, POLICY).await?;

        let locks = self.store.lock_chunks([under.chunk, over.chunk]).await;
        let lost = match block_move {
            Some(block_move) => self.cache.copy_on_disks(&room, &locks, block_move).await?,
            None => BlockSet::default(),
        };
        self.maps.load(&[lower, upper], POLICY).await?;
        if !self.maps.has_leaf_beyond(upper, 0) {
            return Err(Failure::NoSpace);
        }
        let slice_rows = self.context.geometry.slice_rows();
        let heat = self.maps.directory(at.shard).heat(lower, slice_rows, |_| Temperature::default());
        self.context.journal.together(|| {
            self.maps.replace(&room, lower, &under, &Mapping::default());
            self.maps.replace(&room, upper, &over, &new);
            if let Some(block_move) = block_move {
                self.cache.rekey(&room, block_move);
            }
        });
        self.maps.directory(at.shard).heat(upper, slice_rows, |own| own.plus(heat));
        for space in under.chunk.into_iter().chain(over.chunk) {
            if new.chunk == Some(space) {
                BlockSet::ALL
                    .without(new.written)
                    .runs()
                    .for_each(|run| self.forget_blocks(&room, space, run));
            } else {
                self.free_chunk(&room, &locks, space);
            }
        }
        if let Some(BlockMove { to, blocks, .. }) = block_move {
            self.context.permanent_errors.clear(to, blocks);
            self.context.permanent_errors.inherit(to, at, lost);
        }
        Ok(block_move.is_some())
    }
}

/// What two entries are as one. If both have data that shows, the lesser part joins the other.
fn merged(under: &Mapping, over: &Mapping) -> (Mapping, Option<BlockMove>) {
    let parts = [(under.chunk, under.written.without(over.covered())), (over.chunk, over.written)];
    let mut sorted = parts.map(|(chunk, blocks)| (chunk.filter(|_| !blocks.is_empty()), blocks));
    sorted.sort_by_key(|(_, blocks)| blocks.count());
    let [(from, blocks), (to, _)] = sorted;
    let mapping = Mapping {
        chunk: to,
        written: parts[0].1.union(over.written),
        random: under.random.common(parts[0].1).union(over.random),
        hidden: under.hidden.without(over.written).union(over.hidden),
    };
    (mapping, from.zip(to).map(|(from, to)| BlockMove { from, to, blocks }))
}
