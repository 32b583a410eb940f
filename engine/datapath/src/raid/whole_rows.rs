//! Writing stripe rows that hold nothing yet. Nothing is read, and a crash can harm no other row.

use std::ops::Range;

use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, block_bytes};
use tierline_format::placement::{Place, StripeRow, Stripes};
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use super::{Group, parity};

/// The blocks of a stripe that lie at some depths, column by column, which keeps neighbours on one device.
pub fn blocks_at(stripes: Stripes, depths: Range<usize>) -> impl Iterator<Item = usize> + Clone {
    let column = move |column| depths.clone().map(move |depth| column * stripes.depth + depth);
    (0..stripes.data_columns).flat_map(column).filter(|block| *block < CHUNK_BLOCKS)
}

/// Stripe rows of one group, with their parity, that are written together.
pub struct WholeRows<'a> {
    group: &'a Group,
    data: Buffer,
    used: usize,
    places: &'a mut Vec<(usize, Place)>,
}

impl<'a> WholeRows<'a> {
    /// For up to `depth` stripe rows. `places` is scratch memory.
    pub fn new(group: &'a Group, depth: usize, places: &'a mut Vec<(usize, Place)>) -> Self {
        places.clear();
        let data = Buffer::recycled(depth * Self::buffered_columns(&group.placement.stripes) * BLOCK_BYTES);
        Self { group, data, used: 0, places }
    }

    /// Both columns of a mirror are written from the same memory.
    fn buffered_columns(stripes: &Stripes) -> usize {
        if stripes.data_columns == 1 { 1 } else { stripes.columns }
    }

    /// Lays `blocks` into a stripe as [`blocks_at`] counts. Cells that get none count as zeros, and are not written.
    pub fn add<'b>(&mut self, stripe: u64, depths: Range<usize>, blocks: impl Iterator<Item = &'b [u8]>) {
        let (stripes, height, first) = (self.group.placement.stripes, depths.len(), self.used);
        self.used += height * Self::buffered_columns(&stripes);
        let buffer = &mut self.data[first * BLOCK_BYTES..self.used * BLOCK_BYTES];
        let (data, parities) = buffer.split_at_mut(stripes.data_columns * height * BLOCK_BYTES);
        let mut filled = 0;
        for (block, bytes) in blocks_at(stripes, depths.clone()).zip(blocks) {
            let (stripe_row, column) = stripes.cell(stripe, block);
            // Only the last cells of the last columns lie beyond a chunk, so the filled ones have no gaps.
            data[block_bytes(filled)].copy_from_slice(bytes);
            self.places.push((first + filled, stripes.place(stripe_row, column)));
            filled += 1;
        }
        for column in stripes.data_columns..stripes.columns {
            let which = column - stripes.data_columns;
            for (index, depth) in depths.clone().enumerate() {
                let place = stripes.place(StripeRow { stripe, depth }, column);
                if parities.is_empty() {
                    self.places.extend((index < filled).then_some((first + index, place)));
                    continue;
                }
                let cells = (0..stripes.data_columns).map(|column| column * height + index);
                let cells = cells.map(|cell| (cell < filled).then(|| &data[block_bytes(cell)]));
                parity::encode(which, cells, &mut parities[block_bytes(which * height + index)]);
                self.places.push((first + column * height + index, place));
            }
        }
    }

    pub async fn write_durably(self) -> Result<(), IoError> {
        self.group.is_in_demand.set(true);
        self.group.write_shared(self.places.iter().copied(), &self.data.into()).await?;
        self.group.flush().await
    }
}
