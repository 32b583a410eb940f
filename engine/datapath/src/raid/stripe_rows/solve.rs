//! Working out a stripe row's missing cells. Parity has no checksum of its own, so each way to use it is tried until the
//! result has the right one.

use tierline_format::address::BLOCK_BYTES;
use tierline_format::table::Checksum;
use tierline_reactor::Buffer;

use super::{Content, Reading, StripeRows};
use crate::raid::parity;

impl StripeRows<'_> {
    pub(super) fn solve(&mut self, index: usize) {
        if !self.lacks(index) {
            return;
        }
        let (data, parity) = self.stripe_row_cells(index).split_at(self.data_columns);
        let has = |which: usize| parity.get(which).is_some_and(|cell| cell.is_known);
        let (has_p, has_q) = (has(0), has(1));
        let mut unknown = (0..data.len())
            .filter(|column| !data[*column].is_known && data[*column].content != Content::Nothing);
        match (unknown.next(), unknown.next(), unknown.next()) {
            (Some(lost), None, _) => {
                _ = (has_p && self.try_one(index, lost, 0))
                    || (has_q && self.try_one(index, lost, 1))
                    // A cell without a checksum may be what is wrong.
                    || (has_p && has_q && (0..self.data_columns).any(|other| {
                        other != lost && self.stripe_row_cells(index)[other].content == Content::Unchecked && self.try_two(index, [lost, other])
                    }));
            }
            (Some(first), Some(second), None) if has_p && has_q => _ = self.try_two(index, [first, second]),
            _ => {}
        }
    }

    /// What a parity differs by from that of the stripe row without the `lost` columns.
    fn syndrome(&self, index: usize, which: usize, lost: &[usize]) -> Buffer {
        let (cells, mut syndrome) = (self.stripe_row_cells(index), Buffer::recycled(BLOCK_BYTES));
        let rest = (0..self.data_columns).map(|column| {
            (cells[column].is_known && !lost.contains(&column)).then(|| self.bytes(index, column))
        });
        parity::encode(which, rest, &mut syndrome);
        parity::add(&mut syndrome, self.bytes(index, self.data_columns + which));
        syndrome
    }

    fn try_one(&mut self, index: usize, lost: usize, which: usize) -> bool {
        let mut block = self.syndrome(index, which, &[lost]);
        if which == 1 {
            parity::solve_one(lost, &mut block);
        }
        let is_right = self.could_be(index, lost, &block);
        if is_right {
            self.accept(index, lost, &block);
        }
        is_right
    }

    fn try_two(&mut self, index: usize, lost: [usize; 2]) -> bool {
        let [mut first, mut second] = [0, 1].map(|which| self.syndrome(index, which, &lost));
        parity::solve_two(lost, &mut first, &mut second);
        let is_right = self.could_be(index, lost[0], &first) && self.could_be(index, lost[1], &second);
        if is_right {
            self.accept(index, lost[0], &first);
            self.accept(index, lost[1], &second);
        }
        is_right
    }

    fn could_be(&self, index: usize, column: usize, block: &[u8]) -> bool {
        !matches!(self.stripe_row_cells(index)[column].content, Content::Checked(checksum) if checksum != Checksum::of(block))
    }

    fn accept(&mut self, index: usize, column: usize, block: &[u8]) {
        self.bytes_mut(index, column).copy_from_slice(block);
        let cell = self.cell_mut(index, column);
        cell.is_known = true;
        if cell.reading == Reading::Read {
            cell.reading = Reading::Wrong;
        }
    }
}
