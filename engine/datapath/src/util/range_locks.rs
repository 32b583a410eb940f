//! Orders the tasks of one reactor that want the same blocks, first come, first served.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};

use slab::Slab;

const BUCKET_BITS: u32 = 10;
/// Ends a chain. With an `Option` the buckets would take four times the room in the processor's cache.
const NOBODY: u32 = u32::MAX;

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
    earlier: u32,
}

struct Table {
    /// The latest claim of each chain.
    buckets: Box<[u32; 1 << BUCKET_BITS]>,
    holders: Slab<Holder>,
}

impl Table {
    fn conflicts(&self, claim: &Claim) -> u32 {
        let get = |holder: u32| self.holders.get(holder as usize);
        let chain = std::iter::successors(get(self.buckets[claim.bucket()]), |holder| get(holder.earlier));
        chain.filter(|holder| holder.claim.conflicts_with(claim)).count() as u32
    }
}

pub struct RangeLocks(RefCell<Table>);

#[must_use]
pub struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    holder: usize,
}

impl Default for RangeLocks {
    fn default() -> Self {
        Self(RefCell::new(Table { buckets: Box::new([NOBODY; _]), holders: Slab::with_capacity(256) }))
    }
}

impl RangeLocks {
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

    #[inline]
    fn enqueue(&self, claim: Claim) -> RangeGuard<'_> {
        let table = &mut *self.0.borrow_mut();
        let (blockers, bucket) = (table.conflicts(&claim), &mut table.buckets[claim.bucket()]);
        let holder = table.holders.insert(Holder { claim, blockers, waker: None, earlier: *bucket });
        *bucket = holder as u32;
        RangeGuard { locks: self, holder }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let Table { buckets, holders } = &mut *self.locks.0.borrow_mut();
        let leaving = holders.remove(self.holder);
        let bucket = &mut buckets[leaving.claim.bucket()];
        if *bucket == self.holder as u32 {
            *bucket = leaving.earlier;
            return;
        }
        let mut later = *bucket;
        loop {
            let holder = &mut holders[later as usize];
            if holder.claim.conflicts_with(&leaving.claim) {
                holder.blockers -= 1;
                if holder.blockers == 0 {
                    holder.waker.take().into_iter().for_each(Waker::wake);
                }
            }
            later = holder.earlier;
            if later == self.holder as u32 {
                holder.earlier = leaving.earlier;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claim_is_granted_once_no_earlier_one_conflicts_in_whatever_order_they_leave() {
        let (mut rng, locks, mut held) = (fastrand::Rng::with_seed(1), RangeLocks::default(), Vec::new());
        for _ in 0..20_000 {
            if rng.usize(..40) < held.len() {
                drop(held.remove(rng.usize(..held.len())));
            } else {
                let (first, access) = (rng.usize(..8), [Access::Shared, Access::Exclusive][rng.usize(..2)]);
                let claim = Claim { chunk: rng.u64(..3), blocks: first..first + rng.usize(1..4), access };
                held.push((locks.enqueue(claim.clone()), claim));
            }
            for (place, (guard, claim)) in held.iter().enumerate() {
                let earlier = held[..place].iter().filter(|(_, other)| other.conflicts_with(claim)).count();
                assert_eq!(locks.0.borrow().holders[guard.holder].blockers as usize, earlier);
            }
        }
        held.clear();
        assert!(locks.0.borrow().buckets.iter().all(|latest| *latest == NOBODY));
    }
}
