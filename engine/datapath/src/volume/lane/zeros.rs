//! Writes that have blocks of zeros. Those are discarded, and so take no space.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, Sectors, Span};
use tierline_policies::eviction::Kind;

use super::locks::VolumeLock;
use super::{Attached, Lane};
use crate::cache::Hint;

/// The whole blocks of a host's write that need not be stored.
#[inline]
pub(super) fn zeros_in(volume: &Attached, span: Span, hint: Hint, data: &[u8]) -> BlockSet {
    let mut zeros = BlockSet::default();
    // A move and a remote cache copy what another volume has, and a reservation would take the space anyway.
    let stores_all = || {
        hint.offer.kind == Kind::UNASKED || volume.record.origin.is_some() || volume.wish(false).is_reserved
    };
    for (block, bytes) in span.blocks().zip(data.as_chunks::<BLOCK_BYTES>().0) {
        if bytes[..16] == [0; 16] && *bytes == [0; _] && span.sectors(block) == Sectors::ALL && !stores_all()
        {
            zeros.insert(block);
        }
    }
    zeros
}

impl Lane {
    /// Writes the runs of other blocks side by side, and discards the zeros.
    pub(super) async fn write_around(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        (span, zeros): (Span, BlockSet),
        hint: Hint,
        mut data: &mut [u8],
    ) -> Result<(), Failure> {
        let (mut next, mut writes) = (span.first, Vec::new());
        for run in BlockSet::of(span.blocks()).without(zeros).runs() {
            let part;
            (part, data) = data[(run.start - next) * BLOCK_BYTES..].split_at_mut(run.len() * BLOCK_BYTES);
            next = run.end;
            writes.push(self.write_blocks(volume, lock, span.part(run), (hint, false), part));
        }
        futures::future::join_all(writes).await.into_iter().collect::<Result<(), _>>()?;
        self.discard_locked(volume, lock.at, zeros, false).await?;
        self.reclaimer.note_freed();
        Ok(())
    }
}
