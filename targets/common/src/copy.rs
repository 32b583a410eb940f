//! Copying between units, or within one, for SCSI's EXTENDED COPY and NVMe's Copy.

use std::cell::Cell;
use std::ops::Range;

use futures::StreamExt;
use tierline_reactor::Payload;

use crate::{Access, Backend, Fault, Nexus};

const BLOCK_BYTES: u64 = 4096;
pub const PIECE_BYTES: u64 = 1 << 20;
const PIECES_IN_FLIGHT: usize = 8;

/// A range in pieces that end where the storage's chunks do.
pub fn pieces(bytes: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
    (bytes.start / PIECE_BYTES..bytes.end.div_ceil(PIECE_BYTES))
        .map(move |piece| bytes.start.max(piece * PIECE_BYTES)..bytes.end.min((piece + 1) * PIECE_BYTES))
}

pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(512).all(|sector| sector.iter().fold(0, |bits, byte| bits | byte) == 0)
}

impl Nexus {
    /// Gives the unit, from `offset` on, what `source` had in `bytes`. The two may overlap.
    pub async fn copy_from(
        &self,
        backend: &impl Backend,
        (source, bytes): (&Self, Range<u64>),
        offset: u64,
        force: bool,
    ) -> Result<(), Fault> {
        // Only whole blocks can be shared, so the ends go by themselves.
        let first_whole = bytes.start.next_multiple_of(BLOCK_BYTES).min(bytes.end);
        let whole = first_whole..first_whole.max(bytes.end / BLOCK_BYTES * BLOCK_BYTES);
        let parts = [bytes.start..whole.start, whole.clone(), whole.end..bytes.end];
        let mut pieces = Vec::from_iter(parts.into_iter().filter(|it| !it.is_empty()).flat_map(pieces));
        let overlaps =
            source.unit.key == self.unit.key && bytes.start.abs_diff(offset) < bytes.end - bytes.start;
        if overlaps && bytes.start < offset {
            pieces.reverse();
        }
        let outcome = Cell::new(Ok(()));
        // Those in flight are awaited after a failure, since I/O must not be dropped.
        let copy = async |piece: Range<u64>| {
            if outcome.get().is_ok() {
                let to = offset + (piece.start - bytes.start);
                let copied = self.copy_piece(backend, (source, piece), to, force).await;
                outcome.update(|outcome| outcome.and(copied));
            }
        };
        let copies = futures::stream::iter(pieces).map(copy);
        copies.buffer_unordered(if overlaps { 1 } else { PIECES_IN_FLIGHT }).count().await;
        outcome.get()
    }

    async fn copy_piece(
        &self,
        backend: &impl Backend,
        (source, bytes): (&Self, Range<u64>),
        offset: u64,
        force: bool,
    ) -> Result<(), Fault> {
        let to = offset..offset + (bytes.end - bytes.start);
        source.permit(Access::Read)?;
        self.permit(Access::Write)?;
        if backend.share(&source.unit, bytes.start, &self.unit, to.clone()).await? {
            return Ok(());
        }
        let mut data = Payload::recycled(bytes.start, (bytes.end - bytes.start) as usize);
        source.read(backend, &mut data).await?;
        if is_zero(data.bytes()) {
            self.discard(backend, to).await
        } else {
            self.write(backend, &mut Payload::copy_of(offset, data.bytes()), force).await
        }
    }
}
