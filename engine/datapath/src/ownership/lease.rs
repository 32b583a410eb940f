//! The right to use a pool's devices, for as long as it is renewed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tierline_reactor::device::IoError;
use tierline_reactor::time::{self, Instant};

/// How long after starting a heartbeat its writer may use the pool.
pub const TERM: Duration = Duration::from_secs(5);
/// How long I/O waits once the pool is lost. Hosts that are cut off meanwhile try elsewhere, and see no error.
const GRACE: Duration = Duration::from_secs(2);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// All reactors share it.
pub struct Lease {
    expires: AtomicU64,
    /// Whether I/O fails at once while the lease has run out, rather than waiting for it.
    is_overdue: AtomicBool,
    lost_at: AtomicU64,
    /// As `expires`, if one device were enough.
    heard_until: AtomicU64,
}

impl Lease {
    pub fn until(expires: u64, lost_at: u64) -> Arc<Self> {
        Arc::new(Self {
            expires: expires.into(),
            is_overdue: false.into(),
            lost_at: lost_at.into(),
            heard_until: expires.into(),
        })
    }

    /// For devices that belong to no pool.
    pub fn unlimited() -> Arc<Self> {
        Self::until(u64::MAX, u64::MAX)
    }

    /// For devices that are only to be read.
    pub fn none() -> Arc<Self> {
        Self::until(0, 0)
    }

    pub fn is_valid(&self) -> bool {
        time::now().0 < self.expires.load(Relaxed)
    }

    pub fn remaining(&self) -> Duration {
        Instant(self.expires.load(Relaxed)) - time::now()
    }

    pub fn is_lost(&self) -> bool {
        self.lost_at.load(Relaxed) != u64::MAX
    }

    /// Whether the pool has waited for its devices for as long as it may.
    pub fn is_overdue(&self) -> bool {
        self.is_overdue.load(Relaxed)
    }

    pub fn set_overdue(&self, is_overdue: bool) {
        self.is_overdue.store(is_overdue, Relaxed);
    }

    /// Returns at a moment when no other node can have the pool. It comes before each write to a device, and
    /// before each answer to a host.
    pub async fn await_valid(&self) -> Result<(), IoError> {
        self.await_renewal(&self.expires).await
    }

    /// The same for saying that devices have failed, which may be why the lease has run out.
    pub async fn await_valid_in_part(&self) -> Result<(), IoError> {
        self.await_renewal(&self.heard_until).await
    }

    async fn await_renewal(&self, end: &AtomicU64) -> Result<(), IoError> {
        while time::now().0 >= end.load(Relaxed) {
            if self.is_overdue() || time::now() - Instant(self.lost_at.load(Relaxed)) >= GRACE {
                return Err(IoError::STALE);
            }
            time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// Only the keeper's reactor renews or loses a lease.
    pub fn renew(&self, heartbeat_began: Instant) {
        if !self.is_lost() {
            self.expires.fetch_max((heartbeat_began + TERM).0, Relaxed);
        }
    }

    pub fn note_heartbeat(&self, began: Instant) {
        if !self.is_lost() {
            self.heard_until.fetch_max((began + TERM).0, Relaxed);
        }
    }

    pub fn lose(&self) {
        self.heard_until.store(0, Relaxed);
        self.expires.store(0, Relaxed);
        self.lost_at.fetch_min(time::now().0, Relaxed);
    }
}
