//! The node, as the protocols see it.

use std::ops::Range;
use std::sync::Arc;

use tierline_reactor::Payload;

use crate::{Alert, Directory, Unit, UnitState};

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NoSpace,
    Unreadable,
    Unwritable,
    Range,
    /// At this byte of the data.
    Miscompare(u32),
    Reserved,
    ReadOnly,
    /// A remote cache cannot reach its origin. The host may try again.
    Disconnected,
    /// The volume has left the export.
    Removed,
    /// The session has ended, or the daemon is stopping. The host gets no answer, and so tries again later.
    Gone,
}

/// Since the volumes' pool was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
}

/// A change of data must count for [`Backend::settle`] from its first poll.
#[expect(async_fn_in_trait, reason = "the futures stay on their reactor")]
pub trait Backend {
    async fn read(&self, unit: &Unit, into: &mut Payload) -> Result<(), Fault>;
    async fn write(&self, unit: &Unit, data: &mut Payload, force: bool) -> Result<(), Fault>;
    /// Atomically, for one sector.
    async fn compare_and_write(
        &self,
        unit: &Unit,
        expected: &[u8],
        offset: u64,
        data: &[u8],
        force: bool,
    ) -> Result<(), Fault>;
    async fn set_bits(&self, unit: &Unit, data: &mut Payload, force: bool) -> Result<(), Fault>;
    /// Durably makes the bytes read as zeros.
    async fn discard(&self, unit: &Unit, bytes: Range<u64>) -> Result<(), Fault>;
    /// Durably gives the bytes of `to` what `from` has at `offset`, without a second copy. It returns false, and changes nothing,
    /// if they have to be moved instead.
    async fn share(&self, _from: &Unit, _offset: u64, _to: &Unit, _bytes: Range<u64>) -> Result<bool, Fault> {
        Ok(false)
    }
    async fn flush(&self, unit: &Unit) -> Result<(), Fault>;
    /// Whether the block at `offset` is written, and an offset up to which the following ones are alike.
    async fn extent(&self, unit: &Unit, offset: u64) -> Result<(bool, u64), Fault>;

    /// Runs `work` on the management thread.
    async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Directory) -> T + Send + 'static,
    ) -> Result<T, Fault>;
    /// Changes a unit's state, one change at a time: stores its reservations, has the [`Directory`] publish
    /// it, and settles the unit. If another node decides, it may be tried more than once.
    async fn change<T: Send + 'static>(
        &self,
        unit: &Arc<Unit>,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T + Clone + Send + 'static,
    ) -> Result<T, Fault>;
    /// Waits for the changes of data that have begun on any reactor.
    async fn settle(&self, units: Vec<Arc<Unit>>) -> Result<(), Fault>;
    async fn usage(&self, units: Vec<Arc<Unit>>) -> Result<Usage, Fault>;
    /// How much of a unit is written.
    async fn written_bytes(&self, unit: &Arc<Unit>) -> Result<u64, Fault> {
        Ok(unit.bytes())
    }
}
