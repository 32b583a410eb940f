//! A pool's SSD cache without the data. It takes the engine's decisions in the engine's order, for one shard on
//! devices that take no time.

use super::hdd_time::HddWork;
use super::sample::Piece;
use super::table::{Slot, Slots, WHOLE};
use crate::Algorithm;
use crate::caching::Arrival;
use crate::dirty::{DirtyLimits, GATHER_CHUNKS, GATHER_TIME};
use crate::eviction::{AREA_BLOCKS, Evictor, Kind, PAGE_BLOCKS, PageVisit, Table, Wanted, free_slots_wanted};

pub struct Model {
    pub slots: Slots,
    evictor: Evictor,
    limits: DirtyLimits,
    spare: usize,
    gather_chunks: usize,
    now: u64,
    due_since: Option<u64>,
    /// Since it was last taken. It leaves out the one access that each missed read takes.
    pub hdd_work: HddWork,
}

impl Model {
    /// `rate` is the share of the areas that it sees.
    pub fn new(algorithm: Algorithm, slots: u32, dirty_percent: u8, rate: f64) -> Self {
        let gather_chunks = (GATHER_CHUNKS as f64 * rate).ceil() as usize;
        let real_slots = (f64::from(slots) / rate).min(u32::MAX.into());
        Self {
            slots: Slots::new(slots),
            evictor: Evictor::new(algorithm, 1, slots),
            limits: DirtyLimits::new(slots, dirty_percent),
            spare: (f64::from(free_slots_wanted(real_slots as u32)) / real_slots * f64::from(slots)) as usize,
            gather_chunks,
            now: 0,
            due_since: None,
            hdd_work: HddWork::default(),
        }
    }

    /// Whether a block was there, in a cache that admits every block at once and evicts only when full.
    pub fn touch(&mut self, key: u64, kind: Kind) -> bool {
        if let Some((place, slot)) = self.slots.lookup(key) {
            let heat = self.evictor.hit(slot.heat, kind, false);
            self.slots.set_heat(place, heat);
            return true;
        }
        let heat = self.evictor.enter(0, key, kind);
        if self.slots.unused() == 0 {
            self.evictor.evict_one(&mut self.slots);
        } else {
            self.evictor.make_room(0, &mut self.slots, (1, 1), 0);
        }
        self.slots.put(Slot { key, heat, ..Slot::default() });
        false
    }

    /// Whether the SSD serves all of a read.
    pub fn read(&mut self, piece: &Piece) -> bool {
        self.pass_time(piece.time);
        let by_page = self.evictor.algorithm() == Algorithm::Promotion;
        let is_admitted = !by_page && piece.policy.admits(piece.arrival);
        let mut misses = 0;
        for (key, _) in piece.blocks() {
            let found = self.slots.lookup(key);
            if let Some((place, slot)) = found.filter(|_| is_admitted || piece.arrival == Arrival::RandomRead)
            {
                let kind = if slot.valid() == WHOLE { piece.kind } else { Kind::PARTIAL };
                let heat = self.evictor.hit(slot.heat, kind, slot.dirty != 0);
                self.slots.set(place, Some(Slot { heat, keep: slot.keep || is_admitted, ..slot }));
            }
            misses |= u64::from(found.is_none_or(|(_, slot)| slot.valid() != WHOLE)) << within_area(key);
        }
        if let Some(neighbours) = self.evictor.neighbours() {
            neighbours.note_read(piece.area, piece.mask());
        }
        let fetches = misses != 0 && is_admitted && piece.arrival == Arrival::RandomRead;
        let wanted = if fetches { self.choose_neighbours(piece) } else { Wanted::default() };
        self.hdd_work.add_span(0, wanted.iter().fold(misses, |all, blocks| all | blocks));
        if is_admitted {
            self.fill(piece, misses, piece.kind);
            (0..wanted.len()).for_each(|level| self.fill(piece, wanted[level], Kind::neighbour(level)));
        } else if by_page && piece.policy.promotes(piece.arrival) {
            let (resident, promoted) = self.visit_pages(piece);
            self.promote(piece, if misses == 0 { promoted } else { promoted | resident });
        }
        misses == 0
    }

    /// How many blocks of a write replace write-cached ones, each saving an HDD write. `random` has a bit for
    /// each block of the area whose last write was random.
    pub fn write(&mut self, piece: &Piece, random: u64) -> usize {
        self.pass_time(piece.time);
        let by_page = self.evictor.algorithm() == Algorithm::Promotion;
        let (resident, promoted) =
            if by_page && piece.policy.promotes(piece.arrival) { self.visit_pages(piece) } else { (0, 0) };
        let plan_for = |is_resident: bool| {
            let page = if is_resident { PageVisit::Resident } else { PageVisit::Absent };
            piece.policy.plan_write(piece.arrival == Arrival::SequentialWrite, by_page.then_some(page))
        };
        let plan = plan_for(false);
        let count = piece.blocks().len();
        let fits = self.slots.dirty as usize + count <= self.limits.limit as usize;
        if fits && !plan.bypass {
            let new = piece.blocks().filter(|(key, _)| self.slots.lookup(*key).is_none()).count();
            self.evictor.make_room(0, &mut self.slots, (count, new), self.spare);
        }

        let mut overwritten = 0;
        for (key, sectors) in piece.blocks() {
            let old = self.slots.lookup(key).map(|(_, slot)| slot);
            let dirty = sectors | old.map_or(0, |old| old.valid());
            if !fits || (plan.bypass && dirty == WHOLE) {
                self.slots.remove(key);
                self.hdd_work.add(0, 1);
                continue;
            }
            let kind = if dirty == WHOLE { piece.kind } else { Kind::PARTIAL };
            let heat = match old {
                Some(old) => self.evictor.hit(old.heat, kind, true),
                None => self.evictor.enter(0, key, kind),
            };
            let (stays, keep) = plan_for((resident | promoted) >> within_area(key) & 1 != 0)
                .fate(random >> within_area(key) & 1 != 0);
            overwritten += usize::from(stays && old.is_some_and(|old| old.dirty != 0 && !old.in_transit));
            self.slots.put(Slot { key, heat, dirty, is_due: !stays, in_transit: !stays, keep });
        }
        self.promote(piece, promoted);
        if self.slots.dirty > self.limits.destage_above {
            self.evictor.relieve_dirty(0, &mut self.slots, count, self.limits.destage_above);
            self.destage();
        }
        overwritten
    }

    /// A bit for each of some blocks of the piece's area that the cache does not have whole.
    fn lacking(&self, piece: &Piece, blocks: u64) -> u64 {
        let lacks = |key: &u64| self.slots.lookup(*key).is_none_or(|(_, slot)| slot.valid() != WHOLE);
        keys(piece, blocks).filter(lacks).fold(0, |lacking, key| lacking | 1 << within_area(key))
    }

    fn choose_neighbours(&mut self, piece: &Piece) -> Wanted {
        let (area, asked) = (piece.area, piece.mask());
        if !self.evictor.neighbours().is_some_and(|neighbours| neighbours.note_miss(area, asked)) {
            return Wanted::default();
        }
        let absent = keys(piece, !asked).filter(|key| self.slots.lookup(*key).is_none());
        let lacking = absent.fold(0, |lacking, key| lacking | 1 << within_area(key));
        self.evictor
            .neighbours()
            .map(|neighbours| neighbours.choose(area, asked, lacking))
            .unwrap_or_default()
    }

    /// The blocks of the pages that are resident, and of those that are promoted now.
    fn visit_pages(&mut self, piece: &Piece) -> (u64, u64) {
        let (mut resident, mut promoted) = (0, 0);
        for page in pages_of(piece.mask()) {
            let first = piece.area * AREA_BLOCKS as u64 + u64::from(page.trailing_zeros());
            match self.evictor.visit_page(0, &mut self.slots, first) {
                PageVisit::Resident => resident |= page,
                PageVisit::Promoted => promoted |= page,
                PageVisit::Absent => {}
            }
        }
        (resident, promoted)
    }

    /// Each page takes an HDD read of its own.
    fn promote(&mut self, piece: &Piece, blocks: u64) {
        for page in pages_of(blocks) {
            self.hdd_work.add_span(1, self.lacking(piece, page));
            self.fill(piece, page, Kind::UNASKED);
        }
    }

    /// Admits the blocks of the piece's area that `wanted` has a bit for.
    fn fill(&mut self, piece: &Piece, wanted: u64, kind: Kind) {
        for key in keys(piece, wanted) {
            let slot = match self.slots.lookup(key) {
                Some((_, old)) if old.valid() == WHOLE => Slot { keep: true, ..old },
                Some((_, old)) => {
                    Slot { dirty: WHOLE, keep: true, heat: self.evictor.enter(0, key, kind), ..old }
                }
                None => {
                    self.evictor.make_room(0, &mut self.slots, (1, 1), self.spare);
                    Slot { key, heat: self.evictor.enter(0, key, kind), ..Slot::default() }
                }
            };
            self.slots.put(slot);
        }
    }

    fn pass_time(&mut self, now: u64) {
        let before = std::mem::replace(&mut self.now, now);
        if self.slots.due_chunks() > 0 {
            let waited = now.saturating_sub(*self.due_since.get_or_insert(before));
            let is_enough = self.slots.due_chunks() >= self.gather_chunks || self.slots.is_backlogged();
            if is_enough || u128::from(waited) >= GATHER_TIME.as_nanos() {
                self.destage();
            }
        }
    }

    fn destage(&mut self) {
        let (blocks, partial) = self.slots.destage();
        // The rest of a partial block has to be read, and the store writes all blocks together.
        self.hdd_work.add(partial, blocks + partial);
        self.due_since = None;
    }
}

/// Of the blocks of a piece's area that have a bit.
fn keys(piece: &Piece, mut blocks: u64) -> impl Iterator<Item = u64> + use<> {
    let first = piece.area * AREA_BLOCKS as u64;
    std::iter::from_fn(move || {
        let block = (blocks != 0).then(|| blocks.trailing_zeros())?;
        blocks &= blocks - 1;
        Some(first + u64::from(block))
    })
}

/// For each page that has any of some blocks, the bits of all its blocks.
fn pages_of(blocks: u64) -> impl Iterator<Item = u64> {
    let pages = (0..AREA_BLOCKS).step_by(PAGE_BLOCKS).map(|first| ((1 << PAGE_BLOCKS) - 1) << first);
    pages.filter(move |page| page & blocks != 0)
}

fn within_area(key: u64) -> u64 {
    key % AREA_BLOCKS as u64
}
