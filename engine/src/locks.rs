//! Orders the tasks of one reactor that want the same blocks, first come, first served.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};

use slab::Slab;

const BUCKET_BITS: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Shared,
    Exclusive,
}

#[derive(Clone)]
struct Claim {
    chunk: u64,
    blocks: Range<usize>,
    access: Access,
}

impl Claim {
    fn conflicts_with(&self, other: &Self) -> bool {
        self.chunk == other.chunk
            && self.blocks.start < other.blocks.end
            && other.blocks.start < self.blocks.end
            && (self.access == Access::Exclusive || other.access == Access::Exclusive)
    }

    fn bucket(&self) -> usize {
        (self.chunk.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS)) as usize
    }
}

struct Holder {
    claim: Claim,
    /// Earlier claims that conflict with this one.
    blockers: u32,
    waker: Option<Waker>,
    earlier: Option<usize>,
}

struct Table {
    /// The latest claim of each chain.
    buckets: Vec<Option<usize>>,
    holders: Slab<Holder>,
}

impl Table {
    fn conflicts(&self, claim: &Claim) -> u32 {
        let chain =
            std::iter::successors(self.buckets[claim.bucket()], |holder| self.holders[*holder].earlier);
        chain.filter(|holder| self.holders[*holder].claim.conflicts_with(claim)).count() as u32
    }
}

pub struct RangeLocks(RefCell<Table>);

#[must_use]
pub struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    holder: usize,
}

impl RangeLocks {
    pub fn new() -> Self {
        Self(RefCell::new(Table { buckets: vec![None; 1 << BUCKET_BITS], holders: Slab::with_capacity(256) }))
    }

    /// `chunk` is any number that names a chunk.
    pub async fn lock(&self, chunk: u64, blocks: Range<usize>, access: Access) -> RangeGuard<'_> {
        let guard = self.enqueue(Claim { chunk, blocks, access });
        poll_fn(|context| {
            let holder = &mut self.0.borrow_mut().holders[guard.holder];
            if holder.blockers == 0 {
                return Poll::Ready(());
            }
            holder.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
        guard
    }

    pub fn try_lock(&self, chunk: u64, blocks: Range<usize>, access: Access) -> Option<RangeGuard<'_>> {
        let guard = self.enqueue(Claim { chunk, blocks, access });
        let is_free = self.0.borrow().holders[guard.holder].blockers == 0;
        is_free.then_some(guard)
    }

    /// Whether anyone has any of the blocks, or waits for them.
    pub fn is_claimed(&self, chunk: u64, blocks: Range<usize>) -> bool {
        let table = self.0.borrow();
        !table.holders.is_empty() && table.conflicts(&Claim { chunk, blocks, access: Access::Exclusive }) > 0
    }

    fn enqueue(&self, claim: Claim) -> RangeGuard<'_> {
        let table = &mut *self.0.borrow_mut();
        let (blockers, bucket) = (table.conflicts(&claim), &mut table.buckets[claim.bucket()]);
        let holder = table.holders.insert(Holder { claim, blockers, waker: None, earlier: *bucket });
        *bucket = Some(holder);
        RangeGuard { locks: self, holder }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let Table { buckets, holders } = &mut *self.locks.0.borrow_mut();
        let leaving = holders.remove(self.holder);
        let bucket = &mut buckets[leaving.claim.bucket()];
        let mut later = bucket.filter(|latest| *latest != self.holder);
        if later.is_none() {
            *bucket = leaving.earlier;
        }
        while let Some(holder) = later.map(|later| &mut holders[later]) {
            if holder.claim.conflicts_with(&leaving.claim) {
                holder.blockers -= 1;
                if holder.blockers == 0 {
                    holder.waker.take().into_iter().for_each(Waker::wake);
                }
            }
            later = holder.earlier.filter(|earlier| *earlier != self.holder);
            if later.is_none() {
                holder.earlier = leaving.earlier;
            }
        }
    }
}
