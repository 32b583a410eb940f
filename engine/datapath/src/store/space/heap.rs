//! A shard's heap: the pages of its tables, each at a **home** that the table of homes gives.
//!
//! That table begins on the shard's root page, and its later pages are in the heap too. The home of each of those is on
//! an earlier page, so they can be read in order.
//!
//! Invariant: a page gets a record that blanks it before the record that defines it.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use tierline_format::address::Shard;
use tierline_format::entries::{HomeEntry, OWN_HOMES_PER_PAGE};
use tierline_format::journal::Change;
use tierline_format::table::{Kind, PageRef};

use super::resident::{Entry, Resident};
use super::units::{Book, End, FreeUnits, Home};
use crate::store::context::Context;

pub struct Heap {
    lane: Rc<Context>,
    shard: Shard,
    pub root: Resident,
    pub homes: Resident,
    /// The entry of each unit.
    entries: FxHashMap<(Kind, u32), u32>,
    free_entries: Vec<u32>,
    /// By table.
    unit_counts: FxHashMap<Kind, u32>,
    pub free: FreeUnits,
    /// Whether format 1's tables may still be in the heap, which they fill from the first group's low end.
    pub is_converting: bool,
}

impl Heap {
    /// How many units the table of homes may take for itself while others are given out.
    pub const OWN_UNITS: u32 = 1;

    /// Its pages are still to be loaded, and then [indexed](Self::index).
    pub fn empty(lane: Rc<Context>, shard: Shard) -> Self {
        Self {
            root: Resident::empty(Kind::Root, shard, lane.journal.clone()),
            homes: Resident::empty(Kind::Homes, shard, lane.journal.clone()),
            entries: FxHashMap::default(),
            free_entries: Vec::new(),
            unit_counts: FxHashMap::default(),
            free: FreeUnits::new(lane.clone(), shard),
            is_converting: false,
            lane,
            shard,
        }
    }

    fn unit_pages(&self) -> u32 {
        self.lane.layout().store.unit_pages
    }

    fn entry(&self, index: u32) -> HomeEntry {
        index.checked_sub(HomeEntry::PER_PAGE).map_or_else(|| self.root.get(index), |it| self.homes.get(it))
    }

    fn set_entry(&mut self, index: u32, entry: HomeEntry) {
        match index.checked_sub(HomeEntry::PER_PAGE) {
            Some(index) => self.homes.set(index, entry),
            None => self.root.set(index, entry),
        }
    }

    /// The entry that is kept for a unit of the table of homes.
    fn own_entry(unit: u32) -> u32 {
        unit / OWN_HOMES_PER_PAGE * HomeEntry::PER_PAGE + unit % OWN_HOMES_PER_PAGE
    }

    fn home_in(&self, entry: HomeEntry, page: u32) -> Option<Home> {
        let offset =
            Some(page % self.unit_pages()).filter(|offset| entry.defined.get() >> offset & 1 != 0)?;
        Some((self.lane.layout().index_of(entry.group)?, entry.page.get().checked_add(offset.into())?))
    }

    /// Of a page of the table of homes, as far as the pages that have been loaded tell.
    pub fn own_home(&self, page: u32) -> Option<Home> {
        let entry = self.entry(Self::own_entry(page / self.unit_pages()));
        let home = self.home_in(entry, page).filter(|_| entry.kind == Kind::Homes as u8)?;
        self.lane.layout().groups[home.0].placement.has_metadata_page(home.1).then_some(home)
    }

    /// Works out what follows from the table of homes, and from what is leaving. Returns `None` if that is impossible.
    pub fn index(&mut self) -> Option<()> {
        (self.entries, self.unit_counts, self.free_entries) = Default::default();
        self.free = FreeUnits::new(self.lane.clone(), self.shard);
        let all = 0..(1 + self.homes.pages_end()) * HomeEntry::PER_PAGE;
        for index in all.clone() {
            if let HomeEntry { kind: HomeEntry::BOOK, unit, .. } = self.entry(index) {
                self.free.add_book(Book { row: unit.get(), entry: index })?;
            }
        }
        for index in all.rev() {
            let entry = self.entry(index);
            if entry.kind == 0 && index % HomeEntry::PER_PAGE >= OWN_HOMES_PER_PAGE {
                self.free_entries.push(index);
            } else if !matches!(entry.kind, 0 | HomeEntry::BOOK) {
                let (kind, unit) = (Kind::from_number(entry.kind)?, entry.unit.get());
                let is_own = index % HomeEntry::PER_PAGE < OWN_HOMES_PER_PAGE;
                (unit < PageRef::PAGES_MAX / self.unit_pages() && is_own == (kind == Kind::Homes))
                    .then_some(())?;
                self.free.mark_used((self.lane.layout().index_of(entry.group)?, entry.page.get()))?;
                self.entries.insert((kind, unit), index).is_none().then_some(())?;
                *self.unit_counts.entry(kind).or_default() += 1;
            }
        }
        Some(())
    }

    fn unit_of(&self, page: PageRef) -> Option<(Kind, u32)> {
        Some((page.kind()?, page.number() / self.unit_pages()))
    }

    /// Returns `None` for a page that is not defined.
    pub fn home(&self, page: PageRef) -> Option<Home> {
        self.home_in(self.entry(*self.entries.get(&self.unit_of(page)?)?), page.number())
    }

    /// Whether defining a page would take a unit.
    pub fn lacks(&self, page: PageRef) -> bool {
        self.unit_of(page).is_some_and(|unit| !self.entries.contains_key(&unit))
    }

    pub fn units_of(&self, kind: Kind) -> u32 {
        self.unit_counts.get(&kind).copied().unwrap_or(0)
    }

    /// How many pages its units in use have.
    pub fn used_pages(&self) -> u64 {
        self.entries.len() as u64 * u64::from(self.unit_pages())
    }

    /// The same of those in a group.
    pub fn pages_in(&self, group: usize) -> u64 {
        let number = self.lane.layout().groups[group].layout.number;
        self.entries.values().filter(|index| self.entry(**index).group == number).count() as u64
            * u64::from(self.unit_pages())
    }

    pub fn free_pages_outside(&self, group: Option<usize>) -> u64 {
        u64::from(self.free.count() - group.map_or(0, |group| self.free.count_in(group)))
            * u64::from(self.unit_pages())
    }

    /// The entry after the last.
    pub fn entries_end(&self) -> u32 {
        (1 + self.homes.pages_end()) * HomeEntry::PER_PAGE
    }

    /// The home of the unit that an entry is for, and its defined pages.
    pub fn unit_at(&self, index: u32) -> Option<(Home, impl Iterator<Item = PageRef> + Clone + use<>)> {
        let (entry, unit_pages) = (self.entry(index), self.unit_pages());
        let kind = Kind::from_number(entry.kind)?;
        let defined = (0..unit_pages).filter(move |offset| entry.defined.get() >> offset & 1 != 0);
        let pages = defined.map(move |offset| PageRef::new(kind, entry.unit.get() * unit_pages + offset));
        Some(((self.lane.layout().index_of(entry.group)?, entry.page.get()), pages))
    }

    /// Whether this many new units would need another page of the table of homes.
    pub fn is_short_of_entries(&self, units: u32) -> bool {
        self.free_entries.len() < units as usize
    }

    fn take_entry(&mut self) -> u32 {
        if self.free_entries.is_empty() {
            let page = self.homes.pages_end();
            self.define(PageRef::new(Kind::Homes, page));
            self.homes.insert_page(page, &[0; _], true);
            let first = (page + 1) * HomeEntry::PER_PAGE;
            self.free_entries.extend((first + OWN_HOMES_PER_PAGE..first + HomeEntry::PER_PAGE).rev());
        }
        self.free_entries.pop().expect("a page of entries was just added")
    }

    /// The tables that are read when the pool is opened lie together, apart from the others.
    pub fn take_unit(&mut self, kind: Kind) -> Option<Home> {
        if self.is_converting {
            return (0..self.lane.layout().groups.len())
                .rev()
                .find_map(|group| self.free.take_in(group, End::High));
        }
        self.free.take(if kind.is_paged() || kind == Kind::Log { End::Low } else { End::High })
    }

    /// Makes a page all zeros, and gives it a home if it has none. The caller knows that there are free units for that.
    pub fn define(&mut self, page: PageRef) {
        self.lane.journal.append(self.shard, Change::Blank { page, reserved: Default::default() });
        self.adopt(page);
    }

    /// Gives a page a home if it has none, without a word on what it holds.
    pub fn adopt(&mut self, page: PageRef) {
        let index = self.entry_for(page);
        let entry = self.entry(index);
        let defined = entry.defined.get() | 1 << (page.number() % self.unit_pages());
        self.set_entry(index, HomeEntry { defined: defined.into(), ..entry });
    }

    /// Where a page is, or will be once it is defined. Its unit gets a home if it has none.
    pub fn future_home(&mut self, page: PageRef) -> Home {
        let index = self.entry_for(page);
        self.home_in(HomeEntry { defined: u16::MAX.into(), ..self.entry(index) }, page.number())
            .expect("its entry was checked")
    }

    fn entry_for(&mut self, page: PageRef) -> u32 {
        let (kind, unit) = self.unit_of(page).expect("the page is of a table in the heap");
        if let Some(index) = self.entries.get(&(kind, unit)) {
            return *index;
        }
        let index = if kind == Kind::Homes { Self::own_entry(unit) } else { self.take_entry() };
        let home = self.take_unit(kind).expect("units were provided");
        self.set_home(index, HomeEntry { kind: kind as u8, unit: unit.into(), ..HomeEntry::default() }, home);
        self.entries.insert((kind, unit), index);
        *self.unit_counts.entry(kind).or_default() += 1;
        index
    }

    fn set_home(&mut self, index: u32, entry: HomeEntry, (group, page): Home) {
        let group = self.lane.layout().groups[group].layout.number;
        self.set_entry(index, HomeEntry { group, page: page.into(), ..entry });
    }

    /// Has a unit lie at `home`, which was [taken](Self::take_unit) for it and durably has its pages.
    pub fn move_unit(&mut self, index: u32, home: Home) {
        if let Some((old, _)) = self.unit_at(index) {
            self.set_home(index, self.entry(index), home);
            self.free.release(old);
        }
    }

    /// Forgets a page. Its unit is freed with the last.
    pub fn undefine(&mut self, page: PageRef) {
        let Some(&index) = self.unit_of(page).and_then(|unit| self.entries.get(&unit)) else { return };
        let entry = self.entry(index);
        match entry.defined.get() & !(1 << (page.number() % self.unit_pages())) {
            0 => self.free_unit(index),
            defined => self.set_entry(index, HomeEntry { defined: defined.into(), ..entry }),
        }
    }

    /// Frees a unit if none of its pages is defined.
    pub fn free_empty_unit(&mut self, index: u32) {
        if self.entry(index).defined == 0 {
            self.free_unit(index);
        }
    }

    fn free_unit(&mut self, index: u32) {
        let entry = self.entry(index);
        let Some(((home, _), kind)) = self.unit_at(index).zip(Kind::from_number(entry.kind)) else { return };
        self.free.release(home);
        self.set_entry(index, HomeEntry::default());
        self.free_entries.push(index);
        self.entries.remove(&(kind, entry.unit.get()));
        *self.unit_counts.entry(kind).or_default() -= 1;
    }

    /// Sets an entry of a table, whose page is defined if need be.
    pub fn set<T: Entry>(&mut self, table: &mut Resident, index: u32, entry: T) {
        let page = table.page_of::<T>(index);
        if table.page(page.number()).is_none() {
            self.define(page);
            table.insert_page(page.number(), &[0; _], true);
        }
        table.set(index, entry);
    }

    /// For a stripe that has been taken.
    pub fn add_book(&mut self, row: u32) {
        // The book comes first, as its own entry may need a page.
        self.free.add_book(Book { row, entry: 0 }).expect("the stripe was free");
        let (entry, first) = (self.take_entry(), self.free.book_at(row).expect("the row has stripes"));
        self.free.set_entry_of_book(first, entry);
        self.set_home(
            entry,
            HomeEntry { kind: HomeEntry::BOOK, unit: row.into(), ..HomeEntry::default() },
            first,
        );
    }

    /// For a book in which no unit is in use.
    pub fn remove_book(&mut self, row: u32) {
        if let Some(Book { entry, .. }) = self.free.remove_book(row) {
            self.set_entry(entry, HomeEntry::default());
            self.free_entries.push(entry);
        }
    }
}
