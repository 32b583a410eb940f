//! A table of a shard that is wholly in memory. A page that it lacks is all zeros.

use std::rc::Rc;

use tierline_format::address::Shard;
use tierline_format::journal::Change;
use tierline_format::table::{self, Kind, PAYLOAD_BYTES, Page, PageRef};
use zerocopy::{FromBytes, Immutable, IntoBytes, Unaligned};

use crate::journal::Journal;
use crate::util::bitmap::Bitmap;

/// What such a table is an array of.
pub trait Entry: Copy + Default + FromBytes + IntoBytes + Immutable + Unaligned + 'static {
    const PER_PAGE: u32 = (PAYLOAD_BYTES / size_of::<Self>()) as u32;
}

impl<T: Copy + Default + FromBytes + IntoBytes + Immutable + Unaligned + 'static> Entry for T {}

pub struct Resident {
    pub kind: Kind,
    shard: Shard,
    journal: Rc<Journal>,
    pages: Vec<Option<Box<Page>>>,
    changed: Bitmap,
}

impl Resident {
    pub fn empty(kind: Kind, shard: Shard, journal: Rc<Journal>) -> Self {
        Self { kind, shard, journal, pages: Vec::new(), changed: Bitmap::empty(0) }
    }

    pub fn insert_page(&mut self, number: u32, page: &Page, is_changed: bool) {
        self.insert_boxed(number, Box::new(*page), is_changed);
    }

    pub fn insert_boxed(&mut self, number: u32, page: Box<Page>, is_changed: bool) {
        if self.pages.len() <= number as usize {
            self.pages.resize(number as usize + 1, None);
            self.changed.grow(self.pages.len());
        }
        self.pages[number as usize] = Some(page);
        if is_changed {
            self.touch(number);
        }
    }

    pub fn remove_page(&mut self, number: u32) -> Option<Box<Page>> {
        let page = self.pages.get_mut(number as usize)?.take()?;
        self.changed.remove(number as usize);
        Some(page)
    }

    pub fn page(&self, number: u32) -> Option<&Page> {
        self.pages.get(number as usize)?.as_deref()
    }

    /// The page after the last that it has.
    pub fn pages_end(&self) -> u32 {
        self.pages.len() as u32
    }

    /// The page with an entry.
    pub fn page_of<T: Entry>(&self, index: u32) -> PageRef {
        PageRef::new(self.kind, index / T::PER_PAGE)
    }

    pub fn get<T: Entry>(&self, index: u32) -> T {
        let page = self.page(index / T::PER_PAGE);
        page.map_or_else(T::default, |page| table::entries(page)[(index % T::PER_PAGE) as usize])
    }

    /// Those of one page, each with its index.
    pub fn entries_on<T: Entry>(&self, page: u32) -> impl Iterator<Item = (u32, T)> {
        let entries = self.page(page).map_or(&[][..], table::entries::<T>);
        (0..).zip(entries).map(move |(index, entry)| (page * T::PER_PAGE + index, *entry))
    }

    /// Those of the pages that it has.
    pub fn entries<T: Entry>(&self) -> impl Iterator<Item = (u32, T)> {
        (0..self.pages_end()).flat_map(|page| self.entries_on(page))
    }

    /// Sets an entry of a page that it has, and appends a record for each 24 bytes that differ.
    pub fn set<T: Entry>(&mut self, index: u32, entry: T) {
        let (old, offset) = (self.get::<T>(index), (index % T::PER_PAGE) as usize * size_of::<T>());
        for change in Change::differences(self.page_of::<T>(index), offset, old.as_bytes(), entry.as_bytes())
        {
            self.journal.append(self.shard, change);
            self.touch(index / T::PER_PAGE);
        }
        *self.hint(index).expect("the entry's page was defined") = entry;
    }

    /// For a change that the journal need not know. It is saved with the next change to its page.
    pub fn hint<T: Entry>(&mut self, index: u32) -> Option<&mut T> {
        let page = self.pages.get_mut((index / T::PER_PAGE) as usize)?.as_deref_mut()?;
        Some(&mut table::entries_mut(page)[(index % T::PER_PAGE) as usize])
    }

    /// Has the next checkpoint write a page.
    pub fn touch(&mut self, number: u32) {
        if self.page(number).is_some() {
            self.changed.insert(number as usize);
        }
    }

    pub fn is_changed(&self, number: u32) -> bool {
        self.changed.contains(number as usize)
    }

    /// Hands a checkpoint the first changed page at or after `from`.
    pub fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        let number = self.changed.take_next(from as usize)? as u32;
        Some((number, *self.page(number)?))
    }
}
