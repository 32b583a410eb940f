//! A set of a shard's rows that is stored as a table, a bit for each.

use tierline_format::layout::table_pages;
use tierline_format::table::{self, Kind, PAYLOAD_BYTES, Page};
use zerocopy::little_endian::U64;

use crate::util::bitmap::Bitmap;

const WORDS_PER_PAGE: usize = PAYLOAD_BYTES / 8;

pub struct RowSet {
    pub rows: Bitmap,
    changed_pages: Bitmap,
}

impl RowSet {
    pub fn empty(rows: u32) -> Self {
        let changed_pages = Bitmap::empty(table_pages(Kind::Allocation, rows) as usize);
        Self { rows: Bitmap::empty(rows as usize), changed_pages }
    }

    fn words_of(&self, page: usize) -> impl Iterator<Item = usize> + use<> {
        (page * WORDS_PER_PAGE..self.rows.words().len()).take(WORDS_PER_PAGE)
    }

    /// `decode` gets each word's number and its stored bits, and returns `None` if those are impossible.
    pub fn load_page(
        &mut self,
        page: u32,
        payload: &Page,
        decode: impl Fn(usize, u64) -> Option<u64>,
    ) -> Option<()> {
        for (word, stored) in self.words_of(page as usize).zip(table::entries::<U64>(payload)) {
            self.rows.set_word(word, decode(word, stored.get())?);
        }
        Some(())
    }

    pub fn take_changed_page(
        &mut self,
        from: u32,
        encode: impl Fn(usize, u64) -> u64,
    ) -> Option<(u32, Page)> {
        let (page, mut payload) = (self.changed_pages.take_next(from as usize)?, [0; PAYLOAD_BYTES]);
        for (word, stored) in self.words_of(page).zip(table::entries_mut::<U64>(&mut payload)) {
            stored.set(encode(word, self.rows.words()[word]));
        }
        Some((page as u32, payload))
    }

    /// Has the next checkpoint write a page.
    pub fn touch(&mut self, page: u32) {
        self.changed_pages.insert(page as usize);
    }

    pub fn set(&mut self, row: u32, is_member: bool) {
        if is_member {
            self.rows.insert(row as usize)
        } else {
            self.rows.remove(row as usize)
        }
        self.changed_pages.insert(row as usize / 64 / WORDS_PER_PAGE);
    }
}
