//! A lane's part of removing a group: the task that empties what is leaving.

use std::cell::Cell;
use std::time::Duration;

use tierline_format::Failure;
use tierline_policies::tiering::Rate;
use tierline_reactor::sync::Signal;
use tierline_reactor::time;

use super::Lane;
use crate::store::Evacuation;
use crate::store::context::Leaving;
use crate::store::meta::PageId;

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
/// Between two passes, for the reads of stripes that were just emptied to end.
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default)]
pub struct RemovalStatus {
    pub left_bytes: u64,
    /// Why the last step failed. It is tried again.
    pub failure: Option<Failure>,
    /// Nothing is left, and nothing new goes there.
    pub is_finished: bool,
}

#[derive(Default)]
pub(super) struct Remover {
    /// Counts the changes of what is leaving.
    round: Cell<u64>,
    status: Cell<RemovalStatus>,
    pub woken: Signal,
}

impl Lane {
    pub(super) fn follow_removal(&self, leaving: &Leaving) {
        if *self.context.leaving.borrow() != *leaving {
            self.context.leaving.replace(leaving.clone());
            self.context.shards().for_each(|shard| self.store.space(shard).recount());
            self.remover.round.update(|round| round + 1);
            self.remover.status.take();
            self.remover.woken.notify();
        }
    }

    pub fn removal_status(&self) -> RemovalStatus {
        RemovalStatus { left_bytes: self.store.leaving_bytes(), ..self.remover.status.get() }
    }

    /// The most blocks that a shard would have beyond what it may, if `leaving` left.
    pub fn excess_without(&self, leaving: &Leaving) -> u64 {
        self.context.shards().map(|shard| self.store.space(shard).excess_without(leaving)).max().unwrap_or(0)
    }

    pub(super) async fn remove_continually(&self) {
        let (context, remover) = (&self.context, &self.remover);
        let has_work = || context.leaving.borrow().group.is_some() && !remover.status.get().is_finished;
        loop {
            remover.woken.until(|| has_work() || context.has_stopped()).await;
            let round = remover.round.get();
            let is_outdated = || remover.round.get() != round || context.has_stopped();
            let outcome = self.evacuate(is_outdated).await;
            if context.has_stopped() {
                return;
            } else if !is_outdated() {
                remover.status.set(RemovalStatus {
                    left_bytes: 0,
                    failure: outcome.err(),
                    is_finished: outcome == Ok(true),
                });
                let pause = if outcome.is_err() { PAUSE_AFTER_ERROR } else { PAUSE_BETWEEN_PASSES };
                time::timeout(pause, remover.woken.until(is_outdated)).await;
            }
        }
    }

    /// One pass over each shard. Says whether they were all empty.
    async fn evacuate(&self, is_outdated: impl Fn() -> bool) -> Result<bool, Failure> {
        let resident_page = |PageId(shard, page)| {
            self.with_resident(page.kind()?, shard, |it| it.page(page.number()).copied())?
        };
        let mut were_empty = true;
        for shard in self.context.shards() {
            let mut evacuation = Evacuation::new(&self.store, &*self.cache, shard);
            while !evacuation.is_done() && !is_outdated() {
                let began = time::now();
                evacuation.step(&resident_page).await?;
                self.rest(Rate::High, time::now() - began).await;
            }
            were_empty &= evacuation.was_empty && evacuation.is_done();
        }
        self.sync().await.map(|()| were_empty)
    }
}
