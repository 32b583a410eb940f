//! The task that frees the layers that nothing reads, and merges those that nothing names into their heirs.
//!
//! Each step changes one piece, and nothing that a volume or a snapshot can read. So a crash may come anywhere, and
//! the next opening finds what is left from the catalog and the maps.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::entries::{MapEntry, RangeEntry};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::volume::ledger::Ledger;
use crate::volume::map::mapping::may_have;
use crate::volume::map::{Key, Piece, VolumeChunk, Walk};

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
const POLICY: CachingPolicy = CachingPolicy::NONE;

#[derive(Default)]
pub struct Reclaimer {
    is_wanted: Cell<bool>,
    has_freed: Cell<bool>,
    pub woken: Signal,
    /// The doomed layers that may still have entries. It is `None` until a pass has looked at every leaf that may have any.
    pending: RefCell<Option<BTreeSet<LayerId>>>,
    /// Those of the ledger's merges that have durably emptied their layers.
    merged: RefCell<Vec<LayerId>>,
    /// Why the last pass left some piece as it was.
    failure: Cell<Option<Failure>>,
}

impl Reclaimer {
    /// Has the task look for books that the heap can do without.
    pub fn note_freed(&self) {
        self.has_freed.set(true);
        self.woken.notify();
    }
}

impl Lane {
    pub fn follow(&self, ledger: Arc<Ledger>) {
        self.reserve_space(&ledger.reservations);
        self.store.compressor.layers.replace(ledger.compressions.clone());
        self.sharing.follow(&ledger);
        let old = self.maps.follow(ledger.clone());
        self.apply_snapshot_limits();
        self.reclaimer
            .pending
            .borrow_mut()
            .iter_mut()
            .for_each(|pending| pending.extend(ledger.newly_doomed(&old)));
        self.reclaimer.merged.take();
        self.reclaimer.is_wanted.set(true);
        self.reclaimer.woken.notify();
        self.follow_removal(&ledger.leaving);
    }

    /// Returns the most rows that a shard lacks.
    pub fn reserve_space(&self, reservations: &[(LayerId, u32)]) -> u64 {
        self.context.shards().map(|shard| self.store.space(shard).reserve(reservations)).max().unwrap_or(0)
    }

    /// What [`Self::reserve_space`] would return.
    pub fn lacking_space(&self, reservations: &[(LayerId, u32)]) -> u64 {
        self.context.shards().map(|shard| self.store.space(shard).lacking(reservations)).max().unwrap_or(0)
    }

    /// The space of the layers that are still to be freed or merged.
    pub fn bytes_to_reclaim(&self) -> u64 {
        let ledger = self.maps.ledger();
        let doomed_in = |shard| {
            let space = self.store.space(shard);
            space
                .rows
                .spreads()
                .iter()
                .filter(|(layer, _)| ledger.is_doomed(**layer))
                .flat_map(|it| it.1)
                .sum::<u64>()
        };
        self.context.shards().map(doomed_in).sum::<u64>() * BLOCK_BYTES as u64
    }

    pub fn merged(&self) -> (Vec<LayerId>, Option<Failure>) {
        (self.reclaimer.merged.borrow().clone(), self.reclaimer.failure.get())
    }

    fn is_reclaim_outdated(&self) -> bool {
        self.reclaimer.is_wanted.get() || self.context.has_stopped()
    }

    pub(super) async fn reclaim_continually(&self) {
        let reclaimer = &self.reclaimer;
        loop {
            let woken = reclaimer.woken.until(|| self.is_reclaim_outdated() || reclaimer.has_freed.get());
            match reclaimer.failure.get() {
                Some(_) => _ = time::timeout(PAUSE_AFTER_ERROR, woken).await,
                None => woken.await,
            }
            if self.context.has_stopped() {
                return;
            } else if reclaimer.is_wanted.take() || !reclaimer.has_freed.get() {
                self.reclaim().await;
            }
            reclaimer.has_freed.set(false);
            self.store.free_spare_books().await;
        }
    }

    /// One pass, which ends early if the ledger changes.
    async fn reclaim(&self) {
        let (reclaimer, ledger) = (&self.reclaimer, self.maps.ledger());
        let pending: Option<Vec<_>> =
            reclaimer.pending.borrow().as_ref().map(|it| it.iter().rev().copied().collect());
        let mut outcome = Ok(());
        for shard in
            self.context.shards().filter(|_| pending.as_ref().is_none_or(|pending| !pending.is_empty()))
        {
            outcome = outcome.and(self.reclaim_in(shard, &ledger, pending.as_deref()).await);
        }
        for shard in self.context.shards().filter(|_| !ledger.heirs.is_empty()) {
            let pages = self.store.space(shard).rows.table.pages_end();
            for page in (0..pages).take_while(|_| !self.is_reclaim_outdated()) {
                outcome = match outcome {
                    Ok(()) => self.maps.inherit_rows_on(shard, page, |layer| ledger.heir_of(layer)).await,
                    failed => failed,
                };
                yield_now().await;
            }
        }
        let outcome = outcome.and(self.sync().await);
        if outcome.is_ok() && !self.is_reclaim_outdated() {
            reclaimer.pending.replace(Some(BTreeSet::new()));
            reclaimer.merged.replace(ledger.heirs.keys().copied().collect());
        }
        reclaimer.failure.set(outcome.err());
    }

    /// It goes on after a failure, and returns the first.
    async fn reclaim_in(
        &self,
        shard: Shard,
        ledger: &Ledger,
        pending: Option<&[LayerId]>,
    ) -> Result<(), Failure> {
        let is_doomed = |entry: &MapEntry| ledger.is_doomed(LayerId(entry.layer.get()));
        let may_have_doomed = |range: &RangeEntry, _| match pending {
            Some(pending) => may_have(range, pending),
            None => range.oldest != range.newest || ledger.is_doomed(LayerId(range.oldest.get())),
        };
        let (walk, mut entries, mut outcome) = (Walk::over_all(shard), Vec::new(), Ok(()));
        while !walk.is_over() && !self.is_reclaim_outdated() {
            match self.maps.next_chunk(&walk, POLICY, may_have_doomed, is_doomed).await {
                Ok(Some(at)) => {
                    outcome = outcome.and(self.reclaim_chunk(at, ledger, &mut entries).await);
                    walk.pass(at);
                }
                found => outcome = outcome.and(found.map(drop)),
            }
            yield_now().await;
        }
        outcome
    }

    /// The layers of each piece go from the top down, so none lies between one and its heir.
    async fn reclaim_chunk(
        &self,
        at: VolumeChunk,
        ledger: &Ledger,
        entries: &mut Vec<(Piece, MapEntry)>,
    ) -> Result<(), Failure> {
        let _guard = self.lock_family(at).await;
        self.maps.list_entries(at, entries).await?;
        entries.dedup_by_key(|(piece, entry)| (*piece, entry.layer));
        let mut heirs = BTreeSet::new();
        for key in entries.iter().map(|(piece, entry)| Key::new(*piece, LayerId(entry.layer.get()))) {
            if let Some(heir) = ledger.heirs.get(&key.layer.0) {
                self.maps.merge(key, heir).await?;
                heirs.insert(heir.top());
            } else if ledger.is_deleted(key.layer.0) {
                self.maps.strip(key, false).await?;
            }
        }
        let home_row = self
            .volumes
            .borrow()
            .values()
            .find(|it| it.record.family == at.family)
            .map(|it| it.record.home_row);
        for heir in heirs {
            self.maps.inherit_dense_rows(at, heir).await?;
            self.maps.renumber(at, heir, home_row.unwrap_or(0)).await?;
        }
        Ok(())
    }

    /// Frees the ids that format 1 kept for the blocks of a chunk that were never written.
    pub(super) async fn free_spare_ids(&self) {
        let has_spare = |range: &RangeEntry, _| range.flags.get() & RangeEntry::HAS_SPARE_IDS != 0;
        let (is_spare, mut entries) = (|entry: &MapEntry| entry.held() != entry.stored(), Vec::new());
        for shard in self.context.shards() {
            let (walk, mut is_whole) = (Walk::over_all(shard), true);
            while !walk.is_over() && !self.context.has_stopped() {
                let step = async {
                    let Some(at) = self.maps.next_chunk(&walk, POLICY, has_spare, is_spare).await? else {
                        return Ok(());
                    };
                    walk.pass(at);
                    let _guard = self.lock_family(at).await;
                    self.maps.list_entries(at, &mut entries).await?;
                    for (piece, entry) in entries.iter().filter(|(_, entry)| is_spare(entry)) {
                        self.maps.strip(Key::new(*piece, LayerId(entry.layer.get())), true).await?;
                    }
                    Ok::<_, Failure>(())
                };
                is_whole &= step.await.is_ok();
                yield_now().await;
            }
            if is_whole && walk.is_over() {
                // Otherwise the next opening tries again.
                let _ = self.maps.clear_flags(shard).await;
            }
        }
    }
}
