//! What is exported, and the state that a controller's queues share across reactors.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crate::IO_QUEUES_MAX;

#[derive(Debug)]
pub struct Namespace {
    pub uuid: [u8; 16],
    /// It only grows.
    pub size_bytes: AtomicU64,
    pub sector_bytes: u32,
    /// Whether a write needs a flush to be durable.
    pub volatile: bool,
}

impl Namespace {
    pub fn bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    pub fn sectors(&self) -> u64 {
        self.bytes() >> self.sector_bytes.ilog2()
    }
}

#[derive(Debug, Default)]
pub struct Subsystem {
    pub nqn: String,
    pub serial: String,
    /// The first has identifier 1.
    pub namespaces: Vec<Namespace>,
    pub hosts: Vec<String>,
    pub any_host: bool,
}

impl Subsystem {
    pub fn admits(&self, host_nqn: &str) -> bool {
        self.any_host || self.hosts.iter().any(|host| host == host_nqn)
    }

    pub fn is_discovery(&self) -> bool {
        self.nqn == crate::DISCOVERY_NQN
    }
}

/// One host's association with a subsystem. It lives as long as its admin queue.
#[derive(Debug)]
pub struct Controller {
    pub id: u16,
    pub subsystem: Arc<Subsystem>,
    pub host_nqn: String,
    pub host_id: [u8; 16],
    /// Odd while the controller is enabled. An I/O queue lives only as long as the value it connected under.
    session: AtomicU32,
    removed: AtomicBool,
    queues_granted: AtomicU16,
    /// A bit for each connected I/O queue.
    queues_connected: AtomicU64,
    pub(crate) write_through: AtomicBool,
}

impl Controller {
    pub(crate) fn new(id: u16, subsystem: Arc<Subsystem>, host_nqn: String, host_id: [u8; 16]) -> Self {
        Self {
            id,
            subsystem,
            host_nqn,
            host_id,
            session: AtomicU32::new(0),
            removed: AtomicBool::new(false),
            queues_granted: AtomicU16::new(IO_QUEUES_MAX),
            queues_connected: AtomicU64::new(0),
            write_through: AtomicBool::new(false),
        }
    }

    pub(crate) fn remove(&self) {
        self.removed.store(true, SeqCst);
    }

    pub fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    /// `None` unless the controller is enabled.
    pub(crate) fn session(&self) -> Option<u32> {
        Some(self.session.load(SeqCst)).filter(|session| session % 2 == 1 && !self.is_removed())
    }

    /// Only the admin queue calls this.
    pub(crate) fn set_enabled(&self, enabled: bool) {
        if (self.session.load(SeqCst) % 2 == 1) != enabled {
            self.queues_connected.store(0, SeqCst);
            self.session.fetch_add(1, SeqCst);
        }
    }

    pub(crate) fn queues_granted(&self) -> u16 {
        self.queues_granted.load(SeqCst)
    }

    /// Returns false once there are I/O queues, when it is too late.
    pub(crate) fn grant_queues(&self, count: u16) -> bool {
        let in_time = self.queues_connected.load(SeqCst) == 0;
        if in_time {
            self.queues_granted.store(count.min(IO_QUEUES_MAX), SeqCst);
        }
        in_time
    }

    /// Returns false if there is no such I/O queue, or it is connected already.
    pub(crate) fn claim_queue(&self, queue: u16) -> bool {
        (1..=self.queues_granted()).contains(&queue)
            && self.queues_connected.fetch_or(1 << (queue - 1), SeqCst) & 1 << (queue - 1) == 0
    }

    pub(crate) fn release_queue(&self, queue: u16) {
        self.queues_connected.fetch_and(!(1 << (queue - 1)), SeqCst);
    }
}
