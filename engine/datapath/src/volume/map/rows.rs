//! Which of a shard's rows are free, and who may take them.

use std::ops::Range;

use tierline_format::layout::Layout;
use tierline_format::table::Page;
use tierline_policies::tiering::{Room, Tier};

use crate::util::row_set::RowSet;

const CLAIMS_MAX: usize = 64;
/// Claims leave this many rows for new chunks.
const UNCLAIMED_ROWS_MIN: u32 = 16;

struct Band {
    rows: Range<u32>,
    tier: Tier,
    /// Neither in use nor claimed.
    free: u32,
}

pub struct Rows {
    /// The data rows of each HDD group.
    bands: Vec<Band>,
    /// Free rows that are being filled, to take the place of others.
    claimed: Vec<u32>,
    free: RowSet,
}

impl Rows {
    /// Every page of the allocation table is still to be loaded.
    pub fn unloaded(layout: &Layout) -> Self {
        let band = |band: &tierline_format::layout::Band| Band {
            rows: band.data_rows.clone(),
            tier: band.tier,
            free: 0,
        };
        Self {
            bands: layout.bands.iter().map(band).collect(),
            claimed: Vec::with_capacity(CLAIMS_MAX),
            free: RowSet::empty(layout.bands.last().map_or(0, |band| band.rows.end)),
        }
    }

    /// Returns `None` if a row that holds no data is marked in use.
    pub fn load_page(&mut self, page: u32, payload: &Page) -> Option<()> {
        self.free.load_page(page, payload, |word, used| {
            let rows = data_rows_in(&self.bands, word);
            (used & !rows == 0).then_some(rows & !used)
        })
    }

    pub fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        self.free.take_changed_page(from, |word, free| !free & data_rows_in(&self.bands, word))
    }

    /// Comes after the last page is loaded.
    pub fn touch(&mut self, page: u32) {
        self.free.touch(page);
    }

    pub fn count(&mut self) {
        for band in &mut self.bands {
            band.free = self.free.rows.count_in(band.rows.start as usize..band.rows.end as usize) as u32;
        }
    }

    /// Returns `None` for a row that holds no data.
    pub fn group_of(&self, row: u32) -> Option<usize> {
        let group = self.bands.partition_point(|band| band.rows.end <= row);
        self.bands.get(group).filter(|band| band.rows.contains(&row)).map(|_| group)
    }

    pub fn is_in_use(&self, row: u32) -> bool {
        self.group_of(row).is_some() && !self.free.rows.contains(row as usize)
    }

    pub fn set_in_use(&mut self, group: usize, row: u32, is_in_use: bool) {
        if self.is_in_use(row) != is_in_use {
            let was_claimed = self.claimed.extract_if(.., |claimed| *claimed == row).count() as u32;
            let free = &mut self.bands[group].free;
            *free = if is_in_use { *free + was_claimed - 1 } else { *free + 1 };
        }
        self.free.set(row, !is_in_use);
    }

    pub fn free(&self) -> u32 {
        (self.free.rows.count() - self.claimed.len()) as u32
    }

    pub fn used(&self) -> u64 {
        (self.bands.iter().map(|band| band.rows.len()).sum::<usize>() - self.free.rows.count()) as u64
    }

    /// Of each group.
    pub fn rooms(&self) -> impl Iterator<Item = Room> + Clone {
        self.bands.iter().map(|band| Room { tier: band.tier, free: band.free })
    }

    /// The group's free row nearest after its `wish`th.
    pub fn free_row(&self, group: usize, wish: u32) -> Option<u32> {
        let Band { rows, .. } = self.bands.get(group).filter(|band| band.free > 0)?;
        let from = |first: u32| {
            std::iter::successors(self.free.rows.next(first as usize), |row| self.free.rows.next(row + 1))
                .map(|row| row as u32)
                .take_while(|row| *row < rows.end)
        };
        from(rows.start + wish % rows.len() as u32)
            .chain(from(rows.start))
            .find(|row| !self.claimed.contains(row))
    }

    /// Keeps a free row from others until it is in use or [`Self::unclaim`]ed, if more are free than are `promised`.
    pub fn claim(&mut self, group: usize, wish: u32, promised: u64) -> Option<u32> {
        let can_spare = self.claimed.len() < CLAIMS_MAX
            && u64::from(self.free()) > promised + u64::from(UNCLAIMED_ROWS_MIN);
        let row = self.free_row(group, wish).filter(|_| can_spare)?;
        self.claimed.push(row);
        self.bands[group].free -= 1;
        Some(row)
    }

    pub fn unclaim(&mut self, row: u32) {
        if let Some((group, _)) = self.group_of(row).zip(self.claimed.extract_if(.., |it| *it == row).next())
        {
            self.bands[group].free += 1;
        }
    }
}

/// Which of the rows in a word of the allocation table hold data.
fn data_rows_in(bands: &[Band], word: usize) -> u64 {
    let below = |row: u32| {
        u64::MAX
            .checked_shl((row as usize).saturating_sub(word * 64).min(64) as u32)
            .map_or(u64::MAX, |above| !above)
    };
    bands.iter().fold(0, |word, band| word | below(band.rows.end) & !below(band.rows.start))
}
