//! Gathering what a change to the tables needs: pages in memory, and units of the heap.
//!
//! Such a change is one atomic group of records, so it cannot wait. It is tried as a whole instead. A try asks for all that
//! it needs before it changes anything, and what it has lacked is fetched for the next.

use std::cell::RefCell;

use tierline_format::Failure;
use tierline_format::address::Shard;
use tierline_policies::caching::CachingPolicy;

use super::{Metadata, PageId, Pager};
use crate::store::space::Claim;
use crate::util::spare::List;

/// Pages stay in memory for as long as this lasts.
pub struct Needs<'a, P: Pager> {
    meta: &'a Metadata,
    pager: &'a P,
    pinned: List<'a, PageId>,
    missing: List<'a, PageId>,
    /// The units that the last try could not have.
    pub(in crate::store) lacking: Option<(Shard, u32, Claim)>,
    /// Whether it could not get them either, and may take what is kept for others.
    pub(in crate::store) is_desperate: bool,
}

impl Metadata {
    pub fn needs<'a, P: Pager>(&'a self, pager: &'a P) -> Needs<'a, P> {
        let (pinned, missing) = (self.lists.take(), self.lists.take());
        Needs { meta: self, pager, pinned, missing, lacking: None, is_desperate: false }
    }
}

impl<P: Pager> Needs<'_, P> {
    /// Says whether the page is pinned now.
    pub fn page(&mut self, id: PageId) -> bool {
        if self.pinned.iter().rev().take(4).any(|other| *other == id) {
            return true;
        }
        let is_here = self.meta.have(self.pager, id) && self.meta.pages.pin(id);
        if is_here {
            self.pinned.push(id);
        } else if self.missing.last() != Some(&id) {
            self.missing.push(id);
        }
        is_here
    }

    /// Says whether `claim` can take this many units of the heap.
    pub fn units(&mut self, shard: Shard, units: u32, claim: Claim) -> bool {
        let claim = if self.is_desperate { Claim::Store } else { claim };
        let has_them = units == 0 || {
            let space = self.meta.space(shard);
            space.heap.free.count() >= space.units_wanted(units, claim)
        };
        self.lacking = if has_them { self.lacking } else { Some((shard, units, claim)) };
        has_them
    }

    /// Whether no page that was asked for is missing.
    pub fn are_met(&self) -> bool {
        self.missing.is_empty()
    }

    /// Reads the missing pages. With `gives_up`, those of the store that are beyond repair are replaced.
    pub async fn fetch(&mut self, policy: CachingPolicy, gives_up: bool) -> Result<(), Failure> {
        let Self { meta, pager, pinned, missing, .. } = self;
        let lists = RefCell::new((missing.drain(..), &mut **pinned));
        let fetch = async || {
            let mut result = Ok(());
            while let Some(id) = { lists.borrow_mut().0.next() } {
                match meta.load(*pager, id, policy).await {
                    Ok(()) => lists.borrow_mut().1.extend(meta.pages.pin(id).then_some(id)),
                    Err(Failure::Checksum) if gives_up && meta.give_up(*pager, id).await => {}
                    Err(failure) => result = Err(failure),
                }
            }
            result
        };
        // Every load is awaited, also after a failure, since I/O in flight must not be dropped.
        let loaders = lists.borrow().0.len().min(LOADS_IN_FLIGHT);
        if loaders <= 1 {
            return fetch().await;
        }
        futures::future::join_all((0..loaders).map(|_| fetch())).await.into_iter().collect()
    }

    /// Asks for pages until all are there.
    pub async fn gather(
        &mut self,
        policy: CachingPolicy,
        gives_up: bool,
        mut ask: impl FnMut(&mut Self),
    ) -> Result<(), Failure> {
        loop {
            ask(self);
            if self.are_met() {
                return Ok(());
            }
            self.fetch(policy, gives_up).await?;
        }
    }
}

/// More than this would be polled less cheaply.
const LOADS_IN_FLIGHT: usize = 30;

impl<P: Pager> Drop for Needs<'_, P> {
    fn drop(&mut self) {
        self.meta.pages.unpin(self.pager, &self.pinned);
    }
}
