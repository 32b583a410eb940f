//! The task that puts chunks in order while hosts are idle, if a stream has found them scattered.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use tierline_format::{Failure, VolumeId};
use tierline_policies::cleaning::COSTLY_PERCENT;
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::tidying::BATCH_CHUNKS;
use super::{Attached, Lane};
use crate::volume::map::VolumeChunk;

/// How long no request must have come.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// Beyond this many that wait, the next stream asks again.
const WAITING_MAX: usize = 65_536;

#[derive(Default)]
pub(super) struct Untidy {
    /// In the order of their volumes.
    waiting: RefCell<BTreeSet<(VolumeId, u32, VolumeChunk)>>,
    pub added: Signal,
}

impl Lane {
    /// A backup reads a snapshot, whose successor the next one will read. So it is the volume that is put in order.
    pub(super) fn note_untidy(&self, read: &Attached, at: VolumeChunk) {
        let (Untidy { waiting, added }, keeper) = (&self.untidy, self.keeper_of(read.record.layer));
        if waiting.borrow().len() < WAITING_MAX {
            waiting.borrow_mut().insert((keeper.unwrap_or(read.record.id), at.row, at));
            added.notify();
        }
    }

    pub(super) async fn tidy_when_idle(&self) {
        let (Untidy { waiting, added }, is_stopped) = (&self.untidy, || self.context.has_stopped());
        loop {
            added.until(|| !waiting.borrow().is_empty() || is_stopped()).await;
            let idle = self.last_request.get().map_or(IDLE_TIME, |last| time::now() - last);
            if is_stopped() {
                return;
            } else if idle < IDLE_TIME {
                time::timeout(IDLE_TIME - idle, added.until(is_stopped)).await;
            } else if self.tidying.borrow().is_some() || self.tidy_next().await.is_err() {
                // A job sees to them all, and a host meets any failure for itself.
                waiting.take();
            }
            yield_now().await;
        }
    }

    async fn tidy_next(&self) -> Result<(), Failure> {
        let mut batch = Vec::new();
        for _ in 0..BATCH_CHUNKS {
            let Some((volume, _, at)) = self.untidy.waiting.borrow_mut().pop_first() else { break };
            let has_room = self.context.utilization.of(at.shard) < COSTLY_PERCENT;
            if let Some(volume) = self.volume(volume).filter(|it| has_room && it.record.family == at.family) {
                batch.extend(self.survey_chunk(&volume, at).await?.1.filter(|it| !self.is_on_flash(it)));
            }
        }
        self.gather(&mut batch).await
    }
}
