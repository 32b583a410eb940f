//! The state that a controller's queues share across reactors.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use tierline_target::Session;

use crate::IO_QUEUES_MAX;

#[derive(Default)]
struct Shared {
    /// Odd while the controller is enabled. An I/O queue lives only as long as the value it connected under.
    life: AtomicU32,
    /// 0 until the host asks.
    queues_granted: AtomicU16,
    /// A bit for each connected I/O queue.
    queues_connected: AtomicU64,
    caches_writes: AtomicBool,
}

/// One host's association with a subsystem. It lives as long as its admin queue.
pub struct Controller {
    pub session: Arc<Session>,
    shared: Arc<Shared>,
}

impl Controller {
    pub fn of(session: Arc<Session>) -> Option<Self> {
        Some(Self { shared: session.shared()?, session })
    }

    /// `None` unless the controller is enabled.
    pub fn life(&self) -> Option<u32> {
        Some(self.shared.life.load(SeqCst)).filter(|life| life % 2 == 1 && !self.session.has_ended())
    }

    /// Only the admin queue calls this.
    pub fn set_enabled(&self, enabled: bool) {
        if (self.shared.life.load(SeqCst) % 2 == 1) != enabled {
            self.shared.queues_connected.store(0, SeqCst);
            self.shared.life.fetch_add(1, SeqCst);
        }
    }

    /// Whether the host knows that it has to flush.
    pub fn caches_writes(&self) -> bool {
        self.shared.caches_writes.load(SeqCst)
    }

    pub fn set_caches_writes(&self, caches: bool) {
        self.shared.caches_writes.store(caches, SeqCst);
    }

    pub fn queues_granted(&self) -> u16 {
        Some(self.shared.queues_granted.load(SeqCst)).filter(|count| *count > 0).unwrap_or(IO_QUEUES_MAX)
    }

    /// Returns false once there are I/O queues, when it is too late.
    pub fn grant_queues(&self, count: u16) -> bool {
        let in_time = self.shared.queues_connected.load(SeqCst) == 0;
        if in_time {
            self.shared.queues_granted.store(count.min(IO_QUEUES_MAX), SeqCst);
        }
        in_time
    }

    /// Returns false if there is no such I/O queue, or it is connected already.
    pub fn claim_queue(&self, queue: u16) -> bool {
        (1..=self.queues_granted()).contains(&queue)
            && self.shared.queues_connected.fetch_or(1 << (queue - 1), SeqCst) & 1 << (queue - 1) == 0
    }

    pub fn release_queue(&self, queue: u16) {
        self.shared.queues_connected.fetch_and(!(1 << (queue - 1)), SeqCst);
    }
}
