//! How many blocks of each layer are covered by each layer over it. The space that snapshots hold follows from that.
//!
//! The counts are not stored. Each opening works them out in the background from the leaves that have more than one layer, and
//! changes keep them up to date for the pieces that this has passed. A layer that is being merged counts as its heir.

use std::cell::{Ref, RefCell};
use std::time::Duration;

use rustc_hash::FxHashMap;
use tierline_format::LayerId;
use tierline_format::address::Shard;
use tierline_format::entries::{MapEntry, RangeEntry};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{time, yield_now};

use super::{Key, Maps, Piece, Walk};
use crate::volume::ledger::Ledger;

/// For a ledger that knows a layer which was added a moment ago.
const LEDGER_WAIT: Duration = Duration::from_millis(10);

pub struct Shadows {
    /// By the lower layer and then the one that first covers its blocks. A layer's count for itself is what its merges will free.
    counts: RefCell<FxHashMap<(LayerId, LayerId), u64>>,
    walks: Vec<(Shard, Walk)>,
}

impl Shadows {
    pub fn new(shards: impl Iterator<Item = Shard>) -> Self {
        Self {
            counts: RefCell::default(),
            walks: shards.map(|shard| (shard, Walk::over_all(shard))).collect(),
        }
    }

    pub fn counts(&self) -> Ref<'_, FxHashMap<(LayerId, LayerId), u64>> {
        self.counts.borrow()
    }

    pub fn is_complete(&self) -> bool {
        self.walks.iter().all(|(_, walk)| walk.is_over())
    }

    pub(super) fn add(&self, piece: Piece, layers: (LayerId, LayerId), blocks: i64) {
        if self.walks.iter().any(|(shard, walk)| *shard == piece.shard && walk.has_passed(piece)) {
            self.count(layers, blocks);
        }
    }

    fn count(&self, layers: (LayerId, LayerId), blocks: i64) {
        let counts = &mut *self.counts.borrow_mut();
        let count = counts.entry(layers).or_default();
        *count = count.saturating_add_signed(blocks);
        if *count == 0 {
            counts.remove(&layers);
        }
    }

    pub(super) fn follow(&self, ledger: &Ledger) {
        let is_outdated = |(lower, upper): &(LayerId, LayerId), _: &mut u64| {
            ledger.is_doomed(*lower) || ledger.is_doomed(*upper)
        };
        let outdated: Vec<_> = self.counts.borrow_mut().extract_if(is_outdated).collect();
        for ((lower, upper), blocks) in
            outdated.into_iter().filter(|((_, upper), _)| !ledger.is_deleted(*upper))
        {
            self.count((ledger.heir_of(lower), ledger.heir_of(upper)), blocks as i64);
        }
    }

    /// For all entries of one piece, from the highest layer down.
    fn count_piece(&self, ledger: &Ledger, entries: &[(Piece, MapEntry)]) {
        for (index, (_, over)) in entries.iter().enumerate() {
            let (upper, mut left) = (LayerId(over.layer.get()), over.covered());
            for (_, under) in &entries[index + 1..] {
                let (lower, blocks) = (LayerId(under.layer.get()), under.covered() & left);
                if blocks != 0 && ledger.lies_over(upper, lower) {
                    self.count(
                        (ledger.heir_of(lower), ledger.heir_of(upper)),
                        (blocks & under.stored()).count_ones().into(),
                    );
                    left &= !blocks;
                }
            }
        }
    }
}

/// Whether a leaf may have a piece of which two layers have an entry.
pub fn may_have_versions(range: &RangeEntry, next: Option<Key>) -> bool {
    range.oldest != range.newest || range.layer != u32::MAX || next.is_some_and(|next| !next.is_start())
}

impl Maps {
    /// Works out the counts, unless the lane stops first. It leaves out the leaves that it cannot read.
    pub async fn count_shadows(&self) {
        let mut entries = Vec::new();
        for (_, walk) in &self.shadows.walks {
            while !walk.is_over() && !self.lane.has_stopped() {
                let Ok(Some(at)) =
                    self.next_chunk(walk, CachingPolicy::NONE, may_have_versions, |_| true).await
                else {
                    continue;
                };
                if self.list_entries(at, &mut entries).await.is_ok() {
                    let ledger = self.ledger();
                    if entries.iter().any(|(_, entry)| !ledger.knows(LayerId(entry.layer.get()))) {
                        time::sleep(LEDGER_WAIT).await;
                        // Only damage makes a layer stay unknown.
                        if !std::sync::Arc::ptr_eq(&ledger, &self.ledger()) {
                            continue;
                        }
                    }
                    let pieces =
                        entries.chunk_by(|a, b| a.0 == b.0).filter(|piece| !walk.has_passed(piece[0].0));
                    pieces.for_each(|piece| self.shadows.count_piece(&ledger, piece));
                }
                walk.pass(at);
                yield_now().await;
            }
        }
    }
}
