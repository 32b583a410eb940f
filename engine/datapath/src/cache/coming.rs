//! The blocks that are being fetched as neighbours of a miss. A read waits for them, rather than reading the HDD as well.
//!
//! They are not locked, since a host's write would then wait for an HDD. A write takes its block off the list instead, and
//! only what is still listed is offered to the SSDs.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;
use tierline_format::address::PoolBlock;
use tierline_reactor::sync::Signal;

const BLOCKS_MAX: usize = 4096;

/// Tells a fetch from a later one of the same block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fetch(u64);

pub struct Coming {
    /// `None` once it is offered.
    blocks: RefCell<FxHashMap<PoolBlock, Option<Fetch>>>,
    fetches: Cell<u64>,
    pub ended: Signal,
}

impl Coming {
    pub fn new() -> Self {
        // With twice the room, churn never makes the table grow.
        let blocks = FxHashMap::with_capacity_and_hasher(2 * BLOCKS_MAX, Default::default());
        Self { blocks: blocks.into(), fetches: Cell::new(0), ended: Signal::new() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.blocks.borrow().is_empty()
    }

    pub fn has(&self, block: PoolBlock) -> bool {
        self.blocks.borrow().contains_key(&block)
    }

    pub fn begin(&self) -> Fetch {
        Fetch(self.fetches.replace(self.fetches.get() + 1))
    }

    /// Lists a block, and says whether there was room.
    pub fn add(&self, block: PoolBlock, fetch: Fetch) -> bool {
        let blocks = &mut *self.blocks.borrow_mut();
        (blocks.len() < BLOCKS_MAX).then(|| blocks.insert(block, Some(fetch))).is_some()
    }

    #[inline]
    pub fn remove(&self, block: PoolBlock) {
        if !self.is_empty() && self.blocks.borrow_mut().remove(&block).is_some() {
            self.ended.notify();
        }
    }

    /// Ends the fetch of a block. Says whether it is to be offered, which it is if it `has_come` and has not changed.
    pub fn end(&self, block: PoolBlock, fetch: Fetch, has_come: bool) -> bool {
        let is_own = self.blocks.borrow().get(&block) == Some(&Some(fetch));
        match (is_own, has_come) {
            (true, true) => _ = self.blocks.borrow_mut().insert(block, None),
            (true, false) => self.remove(block),
            (false, _) => {}
        }
        is_own && has_come
    }

    /// For offers that have been taken or declined.
    pub fn end_offered(&self, blocks: impl Iterator<Item = PoolBlock>) {
        for block in blocks.take_while(|_| !self.is_empty()) {
            if self.blocks.borrow().get(&block) == Some(&None) {
                self.remove(block);
            }
        }
    }
}
