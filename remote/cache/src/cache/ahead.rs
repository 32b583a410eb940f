//! Fetching what no host has asked for yet: ahead of streams, and to prepopulate.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::util::range_locks::Access;
use tierline_format::Failure;
use tierline_format::address::BlockSet;
use tierline_policies::remote::LinkState;
use tierline_reactor::spawn;

use super::Cache;
use super::space::Cause;
use crate::{BLOCK, CHUNK, blocks_in, lock_range};

/// For all streams together.
const AHEAD_BYTES_MAX: u64 = 48 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum PrepopulationState {
    /// It waits while the origin cannot be reached.
    Running,
    Finished,
    /// Going on would evict what it has fetched.
    Full,
    /// Some of it could not be read, or not be stored.
    Failed,
    Cancelled,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Prepopulation {
    pub state: PrepopulationState,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Each chunk that `bytes` touch, with the blocks.
fn chunks(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (bytes.start / CHUNK..bytes.end.div_ceil(CHUNK)).filter(move |_| bytes.start < bytes.end).map(
        move |chunk| {
            let within = |offset: u64| offset.saturating_sub(chunk * CHUNK).min(CHUNK);
            (chunk, (within(bytes.start) / BLOCK) as usize..within(bytes.end).div_ceil(BLOCK) as usize)
        },
    )
}

impl Cache {
    pub(super) fn read_ahead(self: Rc<Self>, end: u64) {
        let state = &mut *self.state.borrow_mut();
        let ahead = state.pace.read_ahead(end, state.residents.capacity_bytes() / 3);
        for (chunk, blocks) in chunks(ahead.start..ahead.end.min(self.volume.size_bytes.get())) {
            if state.ahead_bytes >= AHEAD_BYTES_MAX || self.link_state() != LinkState::Connected {
                return;
            }
            state.ahead_bytes += CHUNK;
            let cache = self.clone();
            // The host meets any failure again when it reads for itself.
            spawn(async move { _ = cache.fetch_ahead(chunk, blocks, Cause::ReadAhead).await });
        }
    }

    /// Says whether it holds them. The caller has counted a chunk as being fetched.
    async fn fetch_ahead(&self, chunk: u64, blocks: Range<usize>, cause: Cause) -> Result<bool, Failure> {
        let _guard =
            self.locks.lock(0, lock_range(&blocks_in(chunk, blocks.clone())), Access::Exclusive).await;
        let wanted = BlockSet::of(blocks).without(self.held(chunk).await);
        let result =
            if wanted.is_empty() { Ok(true) } else { self.fetch(chunk, wanted, cause).await.map(|it| it.1) };
        self.state.borrow_mut().ahead_bytes -= CHUNK;
        self.changed.notify();
        result
    }

    pub fn prepopulate(self: Rc<Self>, bytes: Option<Range<u64>>) {
        self.state.borrow().prepopulation.iter().for_each(|job| end(job, PrepopulationState::Cancelled));
        if let Some(bytes) = bytes {
            let (state, total_bytes) = (PrepopulationState::Running, bytes.end - bytes.start);
            let job = Rc::new(Cell::new(Prepopulation { state, done_bytes: 0, total_bytes }));
            self.state.borrow_mut().prepopulation = Some(job.clone());
            spawn(self.run_prepopulation(job, bytes));
        }
    }

    async fn run_prepopulation(self: Rc<Self>, job: Rc<Cell<Prepopulation>>, bytes: Range<u64>) {
        // The chunks in flight, and the space that those before them take.
        let (in_flight, taken_bytes) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let is_running = || job.get().state == PrepopulationState::Running && !self.is_stopped.get();
        for (chunk, blocks) in chunks(bytes) {
            let fits = || {
                taken_bytes.get() + (in_flight.get() + 1) * CHUNK
                    <= self.state.borrow().residents.capacity_bytes()
            };
            let has_turn = || {
                let state = self.state.borrow();
                state.ahead_bytes < state.pace.window_bytes() && self.link_state() == LinkState::Connected
            };
            self.changed.until(|| !is_running() || has_turn() && (fits() || in_flight.get() == 0)).await;
            if !fits() {
                end(&job, PrepopulationState::Full);
            }
            if !is_running() {
                break;
            }
            in_flight.update(|count| count + 1);
            self.state.borrow_mut().ahead_bytes += CHUNK;
            let (cache, job, in_flight, taken_bytes) =
                (self.clone(), job.clone(), in_flight.clone(), taken_bytes.clone());
            spawn(async move {
                cache.prepopulate_chunk(&job, chunk, blocks).await;
                taken_bytes.update(|bytes| bytes + cache.state.borrow().residents.bytes_of(chunk));
                in_flight.update(|count| count - 1);
                cache.changed.notify();
            });
        }
        self.changed.until(|| in_flight.get() == 0).await;
        if is_running() {
            job.update(|job| Prepopulation {
                state: PrepopulationState::Finished,
                done_bytes: job.total_bytes,
                ..job
            });
        }
        let (pool, name, done) =
            (&self.pool, &self.volume.attached.record.name, ByteSize(job.get().done_bytes));
        let reason = match job.get().state {
            PrepopulationState::Running | PrepopulationState::Cancelled => return,
            PrepopulationState::Finished => {
                return tracing::info!(
                    event = "remote.prepopulated",
                    pool,
                    "prepopulated {done} of {pool}/{name}"
                );
            }
            PrepopulationState::Full => "the cache is full",
            PrepopulationState::Failed => "data could not be read at the origin, or stored here",
        };
        tracing::warn!(
            event = "remote.prepopulation_stopped",
            pool,
            "prepopulated only {done} of {pool}/{name}: {reason}"
        );
    }

    async fn prepopulate_chunk(&self, job: &Cell<Prepopulation>, chunk: u64, blocks: Range<usize>) {
        // If it is held already, it must not be the next to be evicted.
        if !self.held(chunk).await.is_empty() {
            self.lease().references.set(chunk);
        }
        let is_over = || job.get().state != PrepopulationState::Running || self.is_stopped.get();
        loop {
            match self.fetch_ahead(chunk, blocks.clone(), Cause::Sequential).await {
                Ok(true) => break,
                Err(Failure::Disconnected | Failure::Gone) => {}
                _ => return end(job, PrepopulationState::Failed),
            }
            self.changed.until(|| is_over() || self.link_state() == LinkState::Connected).await;
            if is_over() {
                return;
            }
            self.state.borrow_mut().ahead_bytes += CHUNK;
        }
        let bytes = blocks.len() as u64 * BLOCK;
        job.update(|job| Prepopulation { done_bytes: job.total_bytes.min(job.done_bytes + bytes), ..job });
    }
}

fn end(job: &Cell<Prepopulation>, state: PrepopulationState) {
    if job.get().state == PrepopulationState::Running {
        job.update(|job| Prepopulation { state, ..job });
    }
}
