//! A lane's part of keeping each volume's snapshot space within its limit.

use std::time::Duration;

use tierline_format::Failure;
use tierline_format::address::{BlockSet, Span};
use tierline_reactor::time;

use super::{Attached, Lane};
use crate::volume::map::VolumeChunk;
use crate::volume::snapshot_space::Claim;

/// How often a write looks whether the other lanes have settled what it waits for.
const CLAIM_INTERVAL: Duration = Duration::from_millis(1);

impl Lane {
    /// Takes the limits from the ledger, and works out the lane's shares again. Writes and discards add to those in between.
    pub fn apply_snapshot_limits(&self) {
        let (ledger, shares) = (self.maps.ledger(), &mut *self.maps.snapshot_shares.borrow_mut());
        shares
            .extract_if(|id, _| !ledger.snapshot_limits.contains_key(id))
            .for_each(|(_, it)| it.lift_limit());
        if ledger.snapshot_limits.is_empty() {
            return;
        }
        let (spaces, is_complete) = (self.snapshot_spaces(&ledger), self.maps.shadows.is_complete());
        for (id, limit_bytes) in &ledger.snapshot_limits {
            let Some(volume) = self.volume(*id) else { continue };
            volume.snapshot_share.limit(*limit_bytes, spaces.get(id).copied().unwrap_or(0), is_complete);
            shares.insert(*id, volume.snapshot_share.clone());
        }
    }

    /// For a write whose blocks are locked. It is refused only if the limit has really been reached.
    pub(super) async fn claim_snapshot_space<'a>(
        &self,
        volume: &'a Attached,
        at: VolumeChunk,
        span: Span,
    ) -> Result<Option<Claim<'a>>, Failure> {
        let (lineage, blocks) = (volume.lineage()?, BlockSet::of(span.blocks()));
        let cost = self.maps.snapshot_cost(at, (volume.record.id, &lineage), blocks, volume.policy()).await?;
        let Some(bytes) = cost else { return Ok(None) };
        loop {
            if let Some(claim) = volume.snapshot_share.claim(bytes, self.context.lanes) {
                return Ok(Some(claim));
            } else if volume.snapshot_share.is_at_limit() {
                return Err(Failure::NoSpace);
            } else if self.context.closing.get() {
                return Err(Failure::Gone);
            }
            time::sleep(CLAIM_INTERVAL).await;
        }
    }
}
