//! Locks on a volume's blocks, which order the requests of hosts and background work.

use std::ops::Range;

use super::{Attached, Lane};
use crate::util::range_locks::{Access, RangeGuard};
use crate::volume::map::VolumeChunk;

/// Proof that no other task changes some blocks of a volume's chunk. Reads and writes take it as an argument.
#[must_use]
pub struct VolumeLock<'a> {
    pub at: VolumeChunk,
    blocks: Range<usize>,
    access: Access,
    _guard: RangeGuard<'a>,
}

impl VolumeLock<'_> {
    /// Panics unless it allows `access` to all of `blocks`.
    pub fn assert_allows(&self, access: Access, blocks: Range<usize>) {
        let is_covered = self.blocks.start <= blocks.start && blocks.end <= self.blocks.end;
        let is_allowed = access == Access::Shared || self.access == Access::Exclusive;
        assert!(is_covered && is_allowed, "a volume's blocks were used without their lock");
    }
}

impl Lane {
    pub(super) async fn lock(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        blocks: Range<usize>,
        access: Access,
    ) -> VolumeLock<'_> {
        let range = VolumeChunk::lock_range(volume.record.id, blocks.clone());
        VolumeLock { at, blocks, access, _guard: self.locks.lock(at.lock_key(), range, access).await }
    }

    /// Keeps every volume of the family away from a chunk.
    pub(super) async fn lock_family(&self, at: VolumeChunk) -> RangeGuard<'_> {
        self.locks.lock(at.lock_key(), VolumeChunk::OF_ALL, Access::Exclusive).await
    }
}
