//! A pool as one reactor knows it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierline_format::Failure;
use tierline_policies::sizing::Sampler;
use tierline_reactor::device::IoError;
use tierline_reactor::sync::Signal;
use tierline_reactor::time;

use super::loans::Loans;
use crate::cache::SlotTable;
use crate::raid::Streams;
use crate::reports::stats::{PoolStats, Source};
use crate::volume::lane::{Attached, Lane, Operation};

const PAUSE_POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Serving,
    /// Its lane is being replaced, and I/O waits.
    Paused,
    /// That failed.
    Down,
}

#[derive(Default)]
pub struct OpenPool {
    pub shards: u32,
    /// The reactor of each lane.
    pub owners: Vec<usize>,
    pub lane: RefCell<Option<Rc<Lane>>>,
    /// During a pause, the slot tables that the lane had when it closed. Reading them again would take much longer.
    pub slot_tables: RefCell<Vec<SlotTable>>,
    pub stats: Rc<RefCell<PoolStats>>,
    pub sampler: RefCell<Option<Sampler>>,
    pub streams: Arc<Streams>,
    pub loans: Loans,
    state: Cell<State>,
    changed: Signal,
}

impl OpenPool {
    pub fn new(shards: u32, owners: Vec<usize>, streams: Arc<Streams>, loans: Loans) -> Self {
        Self { shards, owners, streams, loans, ..Self::default() }
    }

    pub fn serving_lane(&self) -> Option<Rc<Lane>> {
        self.lane.borrow().clone().filter(|_| self.state.get() == State::Serving)
    }

    pub fn is_down(&self) -> bool {
        self.state.get() == State::Down
    }

    pub fn set_state(&self, state: State) {
        self.state.set(state);
        self.changed.notify();
    }

    pub async fn execute(
        &self,
        volume: &Attached,
        operation: Operation,
        data: &mut [u8],
    ) -> Result<Source, Failure> {
        loop {
            match self.state.get() {
                State::Serving => {}
                State::Paused if operation.is_nested() => {
                    return Err(Failure::Interrupted);
                }
                State::Paused => {
                    self.changed.until(|| self.state.get() != State::Paused).await;
                    continue;
                }
                State::Down => return Err(IoError::IO.into()),
            }
            let lane = self.lane.borrow().clone().ok_or(Failure::Gone)?;
            match lane.execute(volume, operation, data).await {
                // A closing lane breaks off a discard, which can be done again.
                Err(Failure::Gone) if self.state.get() == State::Paused => {}
                // Another lane, whose shared blocks it needs, is paused.
                Err(Failure::Interrupted) if !matches!(operation, Operation::Discard { .. }) => {
                    time::sleep(PAUSE_POLL_INTERVAL).await
                }
                result => return result,
            }
        }
    }
}
