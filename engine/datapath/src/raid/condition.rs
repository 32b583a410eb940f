//! What has gone wrong with one drive. Any reactor reports to it, and the patrol judges by it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tierline_reactor::device::{Delay, ErrorCounts, IoError};
use tierline_reactor::time::{self, Instant};

use crate::raid::timeouts::DeviceTimeouts;

/// The counts are since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceHealth {
    pub read_errors: u64,
    /// Flushes are among them.
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// The pool has not failed it, but it hangs or fails its requests now.
    pub is_unresponsive: bool,
    /// Its latest trouble was that what it is stored on is full, such as the filesystem under a file.
    pub lacks_space: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    Silence,
    Errors(IoError),
    /// What it is stored on is full, which is no fault of its own.
    NoSpace,
}

#[derive(Default)]
pub struct Condition {
    pub(super) is_failed: AtomicBool,
    /// It was failed for good, and is not taken back if it answers again.
    pub(super) is_retired: AtomicBool,
    /// Whether a patrol judges it. If not, nobody would end a wait for it.
    is_patrolled: AtomicBool,
    timeouts: OnceLock<DeviceTimeouts>,
    /// A report of trouble lapses unless it is made again.
    erring_until: AtomicU64,
    silent_until: AtomicU64,
    reported_at: AtomicU64,
    last_error: AtomicI32,
    /// How often it may have dropped the writes that it had not flushed.
    pub(super) cache_losses: Arc<AtomicU64>,
    read_errors: AtomicU64,
    write_errors: AtomicU64,
    pub(super) checksum_errors: AtomicU64,
    pub(super) unreadable_pages: AtomicU64,
}

impl Condition {
    pub(super) fn begin_patrol(&self, timeouts: DeviceTimeouts) {
        self.timeouts.get_or_init(|| timeouts);
        self.is_patrolled.store(true, SeqCst);
    }

    pub(super) fn end_patrol(&self) {
        self.is_patrolled.store(false, SeqCst);
    }

    /// `None` unless it is patrolled.
    pub(super) fn timeouts(&self) -> Option<DeviceTimeouts> {
        self.timeouts.get().copied().filter(|_| self.is_patrolled.load(SeqCst))
    }

    pub(super) fn report_error(&self, error: IoError, lasting: Duration) {
        self.last_error.store(error.raw_os_error(), SeqCst);
        self.reported_at.fetch_max(time::now().0, SeqCst);
        self.erring_until.fetch_max((time::now() + lasting).0, SeqCst);
    }

    /// Has the reports of errors lapse soon, unless another request is still failing.
    pub(super) fn report_recovery(&self, within: Duration) {
        self.erring_until.fetch_min((time::now() + within).0, SeqCst);
    }

    pub(super) fn report_silence(&self, lasting: Duration) {
        self.reported_at.fetch_max(time::now().0, SeqCst);
        self.silent_until.fetch_max((time::now() + lasting).0, SeqCst);
    }

    pub(super) fn is_reported_after(&self, time: Instant) -> bool {
        self.reported_at.load(SeqCst) > time.0
    }

    /// Takes in how far the drive is behind, and says whether to give up on its requests.
    ///
    /// While it is in use it is waited for without end, as a write that was given up could land at any time.
    pub(super) fn is_given_up(&self, delay: Delay) -> bool {
        if self.is_failed.load(SeqCst) {
            return true;
        }
        let Some(timeouts) = self.timeouts() else { return delay.is_hopeless() };
        if delay.silence >= timeouts.suspect_silence() || delay.longest_wait >= timeouts.silence {
            self.report_silence(2 * timeouts.silence_interval());
        }
        false
    }

    pub(super) fn trouble(&self) -> Option<Trouble> {
        let now = time::now().0;
        if self.is_failed.load(SeqCst) {
            None
        } else if now < self.erring_until.load(SeqCst) {
            Some(self.last_errors())
        } else {
            (now < self.silent_until.load(SeqCst)).then_some(Trouble::Silence)
        }
    }

    /// Only after a report of an error.
    fn last_errors(&self) -> Trouble {
        match IoError::from_raw_os_error(self.last_error.load(SeqCst)) {
            IoError::NOSPC | IoError::DQUOT => Trouble::NoSpace,
            error => Trouble::Errors(error),
        }
    }

    pub(super) fn count(&self, ErrorCounts { reads, writes, flushes }: ErrorCounts) {
        self.read_errors.fetch_add(reads, SeqCst);
        self.write_errors.fetch_add(writes + flushes, SeqCst);
    }

    /// A flush that fails may drop any write before it, whichever reactor made that.
    pub(super) fn note_cache_loss(&self) {
        self.cache_losses.fetch_add(1, SeqCst);
    }

    pub(super) fn cache_losses(&self) -> u64 {
        self.cache_losses.load(SeqCst)
    }

    pub(super) fn has_had_damage(&self) -> bool {
        self.unreadable_pages.load(SeqCst) + self.checksum_errors.load(SeqCst) > 0
    }

    pub(super) fn health(&self) -> DeviceHealth {
        DeviceHealth {
            read_errors: self.read_errors.load(SeqCst),
            write_errors: self.write_errors.load(SeqCst),
            checksum_errors: self.checksum_errors.load(SeqCst),
            is_unresponsive: self.trouble().is_some(),
            lacks_space: self.erring_until.load(SeqCst) > self.silent_until.load(SeqCst)
                && self.last_errors() == Trouble::NoSpace,
        }
    }
}
