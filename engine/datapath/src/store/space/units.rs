//! Which units of a shard's heap are free. Each group has an area of them in its metadata zone, and books have more.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use tierline_format::address::Shard;

use crate::store::context::Context;
use crate::util::bitmap::Bitmap;

/// The index of a group, and a page of its metadata zone.
pub type Home = (usize, u64);

/// Which end of an area a unit is taken from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Low,
    High,
}

#[derive(Clone, Copy)]
pub struct Book {
    pub row: u32,
    /// Of the table of homes.
    pub entry: u32,
}

pub struct FreeUnits {
    lane: Rc<Context>,
    shard: Shard,
    /// By group.
    in_areas: Vec<Bitmap>,
    /// By their first pages.
    books: BTreeMap<Home, Book>,
    in_books: BTreeSet<Home>,
}

impl FreeUnits {
    /// With the areas all free, and no books.
    pub fn new(lane: Rc<Context>, shard: Shard) -> Self {
        let area = |group: usize| {
            let units =
                (lane.layout().groups[group].layout.heap.pages / lane.layout().store.unit_pages) as usize;
            let mut free = Bitmap::empty(units);
            free.insert_range(0..if lane.leaving.borrow().group == Some(group) { 0 } else { units });
            free
        };
        let in_areas = (0..lane.layout().groups.len()).map(area).collect();
        Self { lane, shard, in_areas, books: BTreeMap::new(), in_books: BTreeSet::new() }
    }

    fn unit_pages(&self) -> u64 {
        self.lane.layout().store.unit_pages.into()
    }

    fn area(&self, group: usize) -> Range<u64> {
        self.lane.layout().groups[group].layout.heap.of(self.shard)
    }

    /// The first page of the book that a stripe would be, with its group.
    pub fn book_at(&self, row: u32) -> Option<Home> {
        let (group, stripe) = self.lane.layout().stripe_of(self.shard, row)?;
        Some((group, self.lane.layout().groups[group].placement.metadata.book(stripe).start))
    }

    fn units_of_book(&self, (group, first): Home) -> impl Iterator<Item = Home> + use<> {
        let (pages, unit) =
            (self.lane.layout().groups[group].placement.metadata.book_pages(), self.unit_pages());
        (0..u64::from(pages) / unit).map(move |index| (group, first + index * unit))
    }

    /// The book that a home is in.
    fn book_with(&self, (group, page): Home) -> Option<Book> {
        let zone = self.lane.layout().groups[group].placement.metadata;
        self.books.get(&(group, zone.book(zone.book_of(page)?).start)).copied()
    }

    pub fn is_leaving(&self, home: Home) -> bool {
        let leaving = self.lane.leaving.borrow();
        leaving.group == Some(home.0) || self.book_with(home).is_some_and(|book| leaving.has_row(book.row))
    }

    pub fn count(&self) -> u32 {
        (self.in_areas.iter().map(Bitmap::count).sum::<usize>() + self.in_books.len()) as u32
    }

    pub fn count_in(&self, group: usize) -> u32 {
        (self.in_areas[group].count() + self.in_books.range((group, 0)..(group + 1, 0)).count()) as u32
    }

    /// Returns `None` if the row has no stripe, or is a book already.
    pub fn add_book(&mut self, book: Book) -> Option<()> {
        let first = self.book_at(book.row)?;
        self.books.insert(first, book).is_none().then_some(())?;
        if !self.is_leaving(first) {
            self.in_books.extend(self.units_of_book(first));
        }
        Some(())
    }

    pub fn set_entry_of_book(&mut self, first: Home, entry: u32) {
        self.books.entry(first).and_modify(|book| book.entry = entry);
    }

    pub fn is_book(&self, row: u32) -> bool {
        self.book_at(row).is_some_and(|first| self.books.contains_key(&first))
    }

    pub fn remove_book(&mut self, row: u32) -> Option<Book> {
        let first = self.book_at(row)?;
        self.units_of_book(first).for_each(|unit| _ = self.in_books.remove(&unit));
        self.books.remove(&first)
    }

    pub fn books(&self) -> impl Iterator<Item = Book> {
        self.books.values().copied()
    }

    /// The row of a book of which all units are free, and how many those are.
    pub fn unused_book(&self) -> Option<(u32, u32)> {
        self.in_books.iter().filter_map(|first| Some((*first, self.books.get(first)?))).find_map(
            |(first, book)| {
                let is_unused = self.units_of_book(first).all(|unit| self.in_books.contains(&unit));
                is_unused.then(|| (book.row, self.units_of_book(first).count() as u32))
            },
        )
    }

    /// Takes one from the fastest group that has any in its area, or else from a book.
    pub fn take(&mut self, end: End) -> Option<Home> {
        let with_free = (0..self.in_areas.len()).filter(|group| self.in_areas[*group].count() > 0);
        let fastest = with_free.min_by_key(|group| self.lane.layout().groups[*group].tier);
        fastest.and_then(|group| self.take_in(group, end)).or_else(|| self.in_books.pop_first())
    }

    pub fn take_in(&mut self, group: usize, end: End) -> Option<Home> {
        let free = &mut self.in_areas[group];
        let unit = if end == End::Low { free.next(0) } else { free.last() }?;
        free.remove(unit);
        Some((group, self.area(group).start + unit as u64 * self.unit_pages()))
    }

    /// The number of the unit that begins at a home, in its group's area.
    fn in_area(&self, (group, page): Home) -> Option<usize> {
        let (area, unit) = (self.area(group), self.unit_pages());
        let offset = page
            .checked_sub(area.start)
            .filter(|it| it % unit == 0 && *it / unit < (area.end - area.start) / unit);
        offset.map(|offset| (offset / unit) as usize)
    }

    /// Notes that a unit is in use. Returns `None` if there is no such unit, or it is in use already.
    pub fn mark_used(&mut self, home: Home) -> Option<()> {
        let was_free = match self.in_area(home) {
            Some(unit) => self.in_areas[home.0].take(unit),
            None => self.book_with(home).map(|_| self.in_books.remove(&home))?,
        };
        (was_free || self.is_leaving(home)).then_some(())
    }

    pub fn release(&mut self, home: Home) {
        match self.in_area(home) {
            _ if self.is_leaving(home) => {}
            Some(unit) => self.in_areas[home.0].insert(unit),
            None => _ = self.in_books.insert(home),
        }
    }
}
