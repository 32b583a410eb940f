//! Giving stripe rows of a cache new data.
//!
//! A crash may leave a stripe row with any mix of old and new sectors. So each has a **fallback**: a state that
//! recovery can restore from the stash, whatever the devices hold and whichever are lost. It has the cells that
//! stay, the new data of those whose old data mattered, and the parity of just these.

use tierline_format::Failure;
use tierline_format::address::block_bytes;
use tierline_format::placement::StripeRow;
use tierline_reactor::device::IoError;

use super::{Content, StripeRows};
use crate::raid::{Reach, parity};

/// What becomes of a data cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Same,
    /// `position` is in the caller's buffer, or `None` for zeros. A covered cell may be lost until the write ends.
    New {
        position: Option<usize>,
        is_covered: bool,
    },
    /// What it was to have is damaged beyond repair.
    Lost,
}

impl StripeRows<'_> {
    pub fn replace(&mut self, index: usize, column: usize, position: Option<usize>, is_covered: bool) {
        self.cell_mut(index, column).next = Next::New { position, is_covered };
    }

    fn is_in_fallback(&self, index: usize, column: usize) -> bool {
        let cell = self.stripe_row_cells(index)[column];
        match cell.next {
            Next::Same => cell.content != Content::Nothing,
            Next::New { is_covered, .. } => !is_covered,
            Next::Lost => false,
        }
    }

    fn is_stashed(&self, index: usize, column: usize) -> bool {
        if column < self.data_columns {
            return matches!(self.stripe_row_cells(index)[column].next, Next::New { is_covered: false, .. });
        }
        // A mirror's second cell is the same as its first.
        self.data_columns > 1 && (0..self.data_columns).any(|column| self.is_in_fallback(index, column))
    }

    /// Reads the cells that stay, and makes the fallback.
    pub async fn prepare(&mut self, data: &[u8]) -> Result<(), Failure> {
        for (index, column) in self.all_cells().take(self.data_columns * self.len()) {
            let cell = self.cell_mut(index, column);
            cell.is_wanted = cell.next == Next::Same;
        }
        self.load().await;
        for (index, column) in self.all_cells().take(self.data_columns * self.len()) {
            let cell = self.stripe_row_cells(index)[column];
            if cell.is_wanted && !cell.is_known && cell.content != Content::Nothing {
                match self.failure(index) {
                    Failure::Checksum => self.cell_mut(index, column).next = Next::Lost,
                    failure => return Err(failure),
                }
            }
            match self.stripe_row_cells(index)[column].next {
                Next::New { position: Some(position), .. } => {
                    self.bytes_mut(index, column).copy_from_slice(&data[block_bytes(position)])
                }
                Next::New { position: None, .. } | Next::Lost => self.bytes_mut(index, column).fill(0),
                Next::Same => {}
            }
        }
        for index in 0..self.len() {
            if self.columns > self.data_columns && self.is_stashed(index, self.data_columns) {
                self.encode(index, Self::is_in_fallback);
            }
        }
        Ok(())
    }

    fn encode(&mut self, index: usize, counts: fn(&Self, usize, usize) -> bool) {
        let (mut data, stripe_rows) = (std::mem::take(&mut self.data), self.len());
        let (columns, parities) = data.split_at_mut(block_bytes(self.data_columns * stripe_rows).start);
        for which in 0..self.columns - self.data_columns {
            let counted = (0..self.data_columns).map(|column| {
                counts(self, index, column).then(|| &columns[block_bytes(self.position(index, column))])
            });
            parity::encode(which, counted, &mut parities[block_bytes(self.position(index, which))]);
        }
        self.data = data;
    }

    /// The cells for the stash, each with its position in [`Self::buffer`].
    pub fn stashed(&self) -> impl Iterator<Item = (usize, StripeRow, usize)> + Clone {
        let cells = self.all_cells().filter(|(index, column)| self.is_stashed(*index, *column));
        cells.map(|(index, column)| (self.position(index, column), self.scratch.stripe_rows[index], column))
    }

    pub fn buffer(&self) -> &[u8] {
        &self.data
    }

    /// Writes the new cells and the parity in place, with any repairs.
    pub async fn write(&mut self) -> Result<(), IoError> {
        let has_data = |stripe_rows: &Self, index: usize, column: usize| {
            let cell = stripe_rows.stripe_row_cells(index)[column];
            matches!(cell.next, Next::New { .. }) || stripe_rows.is_in_fallback(index, column)
        };
        (0..self.len()).for_each(|index| self.encode(index, has_data));
        let repairs = self.all_cells().filter(|(index, column)| self.needs_repair(*index, *column)).count();
        self.select(|stripe_rows, index, column| {
            let cell = stripe_rows.stripe_row_cells(index)[column];
            // What was worked out without a checksum has to stay what the parity was made from.
            let is_guessed = cell.content == Content::Unchecked
                && stripe_rows.group.has_replacement(stripe_rows.place(index, column).member);
            column >= stripe_rows.data_columns
                || cell.next != Next::Same
                || is_guessed
                || stripe_rows.needs_repair(index, column)
        });
        self.write_selected(Reach::Both).await?;
        self.group.membership.note_repairs(repairs as u64);
        Ok(())
    }
}
