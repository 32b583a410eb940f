//! Stripe rows of a group's stripes in memory: reading them around damage, repairing them, and rewriting them.
//!
//! Whoever builds one keeps others from writing its stripe rows until it is dropped.

mod rewrite;
mod solve;

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, block_bytes};
use tierline_format::placement::{Place, StripeRow};
use tierline_format::table::Checksum;
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use self::rewrite::Next;
use super::{BAD_SECTOR, Group, Reach, parity};

/// The most that are in memory together: 16 MiB.
pub const CELLS_MAX: usize = 4096;

/// What the devices should have in a cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// It counts as zeros, and is not read.
    Nothing,
    Checked(Checksum),
    /// Parity, or data that nobody needs but that the parity includes.
    Unchecked,
}

impl From<Checksum> for Content {
    fn from(checksum: Checksum) -> Self {
        if checksum.is_stored() { Self::Checked(checksum) } else { Self::Nothing }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    NotTried,
    Read,
    Wrong,
    Failed(IoError),
}

#[derive(Clone, Copy)]
struct Cell {
    content: Content,
    is_wanted: bool,
    reading: Reading,
    /// Whether memory has its content.
    is_known: bool,
    next: Next,
}

/// The lists of a [`StripeRows`], which are kept for the next.
#[derive(Default)]
pub struct Scratch {
    stripe_rows: Vec<StripeRow>,
    /// Stripe row by stripe row.
    cells: Vec<Cell>,
    places: Vec<(usize, Place)>,
}

pub struct StripeRows<'a> {
    pub group: &'a Group,
    columns: usize,
    data_columns: usize,
    scratch: Scratch,
    /// Column by column, so that neighbours on a device are neighbours here.
    data: Buffer,
}

impl<'a> StripeRows<'a> {
    pub fn new(group: &'a Group) -> Self {
        let (stripes, scratch) =
            (&group.placement.stripes, group.spare_scratch.borrow_mut().pop().unwrap_or_default());
        Self {
            group,
            columns: stripes.columns,
            data_columns: stripes.data_columns,
            scratch,
            data: Buffer::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.scratch.stripe_rows.len()
    }

    /// Adds a stripe row, given the content of each data column, and returns its index.
    pub fn push(&mut self, stripe_row: StripeRow, content: impl FnMut(usize) -> Content) -> usize {
        let cell = |content| Cell {
            content,
            is_wanted: false,
            reading: Reading::NotTried,
            is_known: false,
            next: Next::Same,
        };
        let (cells, first) = (&mut self.scratch.cells, self.scratch.stripe_rows.len() * self.columns);
        cells.extend((0..self.data_columns).map(content).map(cell));
        let is_empty = cells[first..].iter().all(|cell| cell.content == Content::Nothing);
        cells
            .resize(first + self.columns, cell(if is_empty { Content::Nothing } else { Content::Unchecked }));
        self.scratch.stripe_rows.push(stripe_row);
        self.len() - 1
    }

    pub fn want(&mut self, index: usize, column: usize) {
        self.cell_mut(index, column).is_wanted = true;
    }

    /// For a scan. Unless it scrubs, it needs the data alone.
    pub fn want_all(&mut self, index: usize, scrubs: bool) {
        (0..if scrubs { self.columns } else { self.data_columns })
            .for_each(|column| self.want(index, column));
    }

    fn stripe_row_cells(&self, index: usize) -> &[Cell] {
        &self.scratch.cells[index * self.columns..][..self.columns]
    }

    fn cell_mut(&mut self, index: usize, column: usize) -> &mut Cell {
        &mut self.scratch.cells[index * self.columns + column]
    }

    fn position(&self, index: usize, column: usize) -> usize {
        column * self.len() + index
    }

    fn place(&self, index: usize, column: usize) -> Place {
        self.group.placement.stripes.place(self.scratch.stripe_rows[index], column)
    }

    fn bytes(&self, index: usize, column: usize) -> &[u8] {
        &self.data[block_bytes(self.position(index, column))]
    }

    fn bytes_mut(&mut self, index: usize, column: usize) -> &mut [u8] {
        let position = self.position(index, column);
        &mut self.data[block_bytes(position)]
    }

    /// Each index and column, in the order of the buffer.
    fn all_cells(&self) -> impl Iterator<Item = (usize, usize)> + Clone + use<> {
        let stripe_rows = self.len();
        (0..self.columns).flat_map(move |column| (0..stripe_rows).map(move |index| (index, column)))
    }

    /// Lists the cells that `select` picks for the next read or write, and returns how many they are.
    fn select(&mut self, select: impl Fn(&Self, usize, usize) -> bool) -> usize {
        let mut places = std::mem::take(&mut self.scratch.places);
        let picked = self.all_cells().filter(|(index, column)| select(self, *index, *column));
        places.clear();
        places
            .extend(picked.map(|(index, column)| (self.position(index, column), self.place(index, column))));
        self.scratch.places = places;
        self.scratch.places.len()
    }

    async fn write_selected(&self, reach: Reach) -> Result<(), IoError> {
        self.group.write(self.scratch.places.iter().copied(), &self.data, reach).await
    }

    /// Reads the wanted cells, and works out those that are missing or wrong from the rest of their stripe rows.
    pub async fn load(&mut self) {
        self.data = Buffer::recycled(self.scratch.cells.len() * BLOCK_BYTES);
        for is_thorough in [false, true] {
            if (0..self.len()).any(|index| self.lacks(index)) {
                self.select(|stripe_rows, index, column| stripe_rows.should_read(index, column, is_thorough));
                self.read_selected().await;
                (0..self.len()).for_each(|index| self.solve(index));
            }
        }
        // A mirror's other copies have the checksum of the first, so each that did not help is known to be wrong.
        for (index, column) in self.all_cells().filter(|_| self.data_columns == 1) {
            if self.stripe_row_cells(index)[column].reading == Reading::Read && self.lacks(index) {
                self.group.note_damage(self.place(index, column).member);
            }
        }
    }

    fn lacks(&self, index: usize) -> bool {
        self.stripe_row_cells(index)
            .iter()
            .any(|cell| cell.is_wanted && !cell.is_known && cell.content != Content::Nothing)
    }

    /// The first round reads as much parity as failed drives make necessary, and the second all that is left.
    fn should_read(&self, index: usize, column: usize, is_thorough: bool) -> bool {
        let cells = self.stripe_row_cells(index);
        let cell = cells[column];
        if cell.content == Content::Nothing || cell.reading != Reading::NotTried {
            return false;
        } else if is_thorough || cell.is_wanted {
            return self.lacks(index);
        }
        let is_gone = |column: &usize| {
            cells[*column].content != Content::Nothing
                && !self.group.is_readable(self.place(index, *column).member)
        };
        let gone = (0..self.data_columns).filter(is_gone);
        let earlier_parity = (self.data_columns..column).filter(|column| !is_gone(column)).count();
        gone.clone().any(|column| cells[column].is_wanted) && earlier_parity < gone.count()
    }

    async fn read_selected(&mut self) {
        let (Scratch { stripe_rows, cells, places }, columns) = (&mut self.scratch, self.columns);
        let cell_at = |position: usize| position % stripe_rows.len() * columns + position / stripe_rows.len();
        let failed = |position, error| cells[cell_at(position)].reading = Reading::Failed(error);
        self.group.read(places.iter().copied(), &mut self.data, failed).await;
        for (position, place) in places.iter() {
            let cell = &mut cells[cell_at(*position)];
            if cell.reading == Reading::NotTried {
                cell.is_known = !matches!(cell.content, Content::Checked(checksum) if checksum != Checksum::of(&self.data[block_bytes(*position)]));
                cell.reading = if cell.is_known { Reading::Read } else { Reading::Wrong };
            }
            if cell.reading == Reading::Wrong {
                self.group.note_damage(place.member);
            }
        }
    }

    /// A loaded cell.
    pub fn block(&self, index: usize, column: usize) -> Result<&[u8], Failure> {
        if self.stripe_row_cells(index)[column].is_known {
            Ok(self.bytes(index, column))
        } else {
            Err(self.failure(index))
        }
    }

    /// [`Failure::Checksum`] unless a device may yet bring what the stripe row lacks.
    fn failure(&self, index: usize) -> Failure {
        let passing =
            self.stripe_row_cells(index).iter().enumerate().find_map(|(column, cell)| match cell.reading {
                Reading::Failed(error) if error != BAD_SECTOR => {
                    self.group.is_readable(self.place(index, column).member).then_some(error)
                }
                _ => None,
            });
        passing.map_or(Failure::Checksum, Failure::Device)
    }

    /// The wanted blocks that could not be loaded.
    pub fn failures(&self) -> impl Iterator<Item = (StripeRow, usize, Failure)> {
        let failed = self.all_cells().filter(|(index, column)| {
            let cell = self.stripe_row_cells(*index)[*column];
            cell.is_wanted && !cell.is_known && matches!(cell.content, Content::Checked(_))
        });
        failed.map(|(index, column)| (self.scratch.stripe_rows[index], column, self.failure(index)))
    }

    fn needs_repair(&self, index: usize, column: usize) -> bool {
        let cell = self.stripe_row_cells(index)[column];
        cell.is_known
            && matches!(cell.reading, Reading::Wrong | Reading::Failed(_))
            && self.group.is_readable(self.place(index, column).member)
    }

    /// Writes back what was worked out in place of damage, and returns how many blocks that was.
    pub async fn repair(&mut self) -> Result<u64, IoError> {
        let repairs = self.select(Self::needs_repair) as u64;
        if repairs > 0 && !self.group.lease().is_lost() {
            self.write_selected(Reach::Both).await?;
            self.group.membership.note_repairs(repairs);
        }
        Ok(repairs)
    }

    /// Durably repairs loaded stripe rows, parity too, and gives replacements their cells. Returns the blocks repaired.
    pub async fn mend(&mut self) -> Result<u64, IoError> {
        let mut right = Buffer::recycled(BLOCK_BYTES);
        for (index, column) in self.all_cells().skip(self.data_columns * self.len()) {
            let cells = self.stripe_row_cells(index);
            let is_lacking = |cell: &Cell| !cell.is_known && cell.content != Content::Nothing;
            if cells[column].content == Content::Nothing || cells[..self.data_columns].iter().any(is_lacking)
            {
                continue;
            }
            let columns = (0..self.data_columns)
                .map(|column| cells[column].is_known.then(|| self.bytes(index, column)));
            parity::encode(column - self.data_columns, columns, &mut right);
            if cells[column].reading == Reading::Read && *right != *self.bytes(index, column) {
                self.group.note_damage(self.place(index, column).member);
                self.cell_mut(index, column).reading = Reading::Wrong;
            }
            self.bytes_mut(index, column).copy_from_slice(&right);
            self.cell_mut(index, column).is_known = true;
        }
        let repairs = self.repair().await?;
        let inherited = self.select(|stripe_rows, index, column| {
            stripe_rows.stripe_row_cells(index)[column].is_known
                && stripe_rows.group.has_replacement(stripe_rows.place(index, column).member)
        });
        if repairs > 0 || inherited > 0 {
            self.write_selected(Reach::Replacement).await?;
            self.group.flush().await?;
        }
        Ok(repairs)
    }
}

impl Drop for StripeRows<'_> {
    fn drop(&mut self) {
        self.scratch.stripe_rows.clear();
        self.scratch.cells.clear();
        self.group.spare_scratch.borrow_mut().push(std::mem::take(&mut self.scratch));
    }
}
