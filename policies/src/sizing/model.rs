//! A pool's SSD cache without the data. It takes the engine's decisions in the engine's order, for one shard on
//! devices that take no time.

use super::sample::Piece;
use super::table::{Slot, Slots, WHOLE};
use crate::Algorithm;
use crate::caching::Arrival;
use crate::dirty::{DirtyLimits, GATHER_CHUNKS, GATHER_TIME};
use crate::eviction::{Evictor, Kind, PAGE_BLOCKS, PageVisit, Table, free_slots_wanted};

pub struct Model {
    pub slots: Slots,
    evictor: Evictor,
    limits: DirtyLimits,
    spare: usize,
    gather_chunks: usize,
    now: u64,
    due_since: Option<u64>,
}

impl Model {
    /// `rate` is the share of the pages that it sees.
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
        let mut misses = 0u16;
        for (key, _) in piece.blocks() {
            let found = self.slots.lookup(key);
            if let Some((place, slot)) = found.filter(|_| is_admitted || piece.arrival == Arrival::RandomRead)
            {
                let kind = if slot.valid() == WHOLE { piece.kind } else { Kind::PARTIAL };
                let heat = self.evictor.hit(slot.heat, kind, slot.dirty != 0);
                self.slots.set(place, Some(Slot { heat, keep: slot.keep || is_admitted, ..slot }));
            }
            misses |= u16::from(found.is_none_or(|(_, slot)| slot.valid() != WHOLE)) << within_page(key);
        }
        if is_admitted {
            self.fill(piece, misses, piece.kind);
        } else if by_page && piece.policy.promotes(piece.arrival) {
            let visit = self.visit_page(piece);
            if visit == PageVisit::Promoted || (visit == PageVisit::Resident && misses != 0) {
                self.fill(piece, u16::MAX, Kind::UNASKED);
            }
        }
        misses == 0
    }

    /// How many blocks of a write replace write-cached ones, each saving an HDD write. `random` has a bit for
    /// each block of the page whose last write was random.
    pub fn write(&mut self, piece: &Piece, random: u16) -> usize {
        self.pass_time(piece.time);
        let page = (self.evictor.algorithm() == Algorithm::Promotion).then(|| {
            if piece.policy.promotes(piece.arrival) { self.visit_page(piece) } else { PageVisit::Absent }
        });
        let plan = piece.policy.plan_write(piece.arrival == Arrival::SequentialWrite, page);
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
                continue;
            }
            let kind = if dirty == WHOLE { piece.kind } else { Kind::PARTIAL };
            let heat = match old {
                Some(old) => self.evictor.hit(old.heat, kind, true),
                None => self.evictor.enter(0, key, kind),
            };
            let (stays, keep) = plan.fate(random >> within_page(key) & 1 != 0);
            overwritten += usize::from(stays && old.is_some_and(|old| old.dirty != 0 && !old.in_transit));
            self.slots.put(Slot { key, heat, dirty, is_due: !stays, in_transit: !stays, keep });
        }
        if page == Some(PageVisit::Promoted) {
            self.fill(piece, u16::MAX, Kind::UNASKED);
        }
        if self.slots.dirty > self.limits.destage_above {
            self.evictor.relieve_dirty(0, &mut self.slots, count, self.limits.destage_above);
            self.destage();
        }
        overwritten
    }

    fn visit_page(&mut self, piece: &Piece) -> PageVisit {
        self.evictor.visit_page(0, &mut self.slots, piece.page * PAGE_BLOCKS as u64)
    }

    /// Admits the blocks of the piece's page that `wanted` has a bit for.
    fn fill(&mut self, piece: &Piece, wanted: u16, kind: Kind) {
        let page = (piece.page * PAGE_BLOCKS as u64..).take(PAGE_BLOCKS);
        for key in page.filter(|key| wanted >> within_page(*key) & 1 != 0) {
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
        self.slots.destage();
        self.due_since = None;
    }
}

pub fn within_page(key: u64) -> u64 {
    key % PAGE_BLOCKS as u64
}
