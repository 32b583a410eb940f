//! The `adaptive` algorithm: learn how soon blocks of each class and age are hit, and evict those that promise
//! the fewest hits for the space and time that they would take.
//!
//! Time is counted in passes of the scanner. The rate of hits is measured on the cached blocks, and on a sample
//! of evicted ones, the *shadows*: without them a class that is evicted young could never show its worth.

mod class;
mod ghosts;
mod lessons;
pub mod neighbours;
mod ranks;

use self::class::{History, Profile, STATES};
pub use self::ghosts::Ghosts;
use self::neighbours::Neighbours;
use self::ranks::Evidence;
use super::{Heat, Kind};

const SHADOWS_MAX: u64 = 8192;
/// How long a shadow is watched on average, in turnovers of the cache.
const SHADOW_TURNOVERS: f64 = 4.0;
/// Evidence fades to `1/e` in this many turnovers, or in [`MEMORY_ENTRIES_MIN`] entries if that is longer.
const MEMORY_TURNOVERS: f64 = 25.0;
const MEMORY_ENTRIES_MIN: f64 = 100_000.0;

/// Time passes with hits as well as with entries. Otherwise it would all but stand still while the cache does well,
/// and nothing would be learnt of the blocks that are hit.
const STEPS_PER_HIT: usize = 16;
const STEPS_OWED_MAX: usize = 4096;

#[derive(Clone, Copy, Default)]
struct Shadow {
    /// Part of the block's hash, or 0 for none.
    tag: u32,
    heat: Heat,
}

pub struct Learner {
    slots: u64,
    pub neighbours: Neighbours,
    /// Both are indexed by heat.
    evidence: Vec<Evidence>,
    ranks: Vec<f32>,
    entries_until_learning: u64,
    steps_owed: usize,
    shadows: Vec<Shadow>,
    /// The shadows have a hand of their own, which keeps pace with the scanner. Of `credit`, a step of the
    /// scanner earns the number of shadows, and a step of this hand costs the number of slots.
    shadow_hand: usize,
    shadow_pass: u32,
    credit: u64,
    /// Grows with each eviction, and makes a shadow when it reaches 1.
    sampling: f64,
}

impl Learner {
    pub fn new(slots: u64) -> Self {
        let mut learner = Self {
            slots: slots.max(1),
            neighbours: Neighbours::new(slots),
            evidence: vec![Evidence::default(); STATES],
            ranks: vec![0.0; STATES],
            entries_until_learning: 0,
            steps_owed: 0,
            shadows: vec![Shadow::default(); (2 * slots).clamp(1, SHADOWS_MAX) as usize],
            shadow_hand: 0,
            shadow_pass: 0,
            credit: 0,
            sampling: 0.0,
        };
        learner.learn();
        learner
    }

    fn learn(&mut self) {
        self.entries_until_learning = (self.slots / 8).clamp(512, 65_536);
        let memory = (self.slots as f64 * MEMORY_TURNOVERS).max(MEMORY_ENTRIES_MIN);
        let kept = (-(self.entries_until_learning as f64) / memory).exp();
        ranks::compute(&self.evidence, &mut self.ranks);
        self.evidence.iter_mut().for_each(|evidence| evidence.fade(kept));
    }

    pub fn enter(&mut self, hash: u64, kind: Kind, is_ghost: bool) -> Heat {
        let place = crate::place(hash, self.shadows.len());
        if self.shadows[place].tag == tag(hash) {
            let shadow = std::mem::take(&mut self.shadows[place]);
            self.evidence[index(shadow.heat)].hits += f64::from(!kind.is_neighbour());
        }
        self.entries_until_learning -= 1;
        if self.entries_until_learning == 0 {
            self.learn();
        }
        Profile::new(kind, if is_ghost { History::GHOST } else { History::FRESH }).heat()
    }

    pub fn hit(&mut self, heat: Heat, kind: Kind) -> Heat {
        self.evidence[index(heat)].hits += 1.0;
        self.steps_owed = (self.steps_owed + STEPS_PER_HIT).min(STEPS_OWED_MAX);
        Profile::new(kind, Profile::of(heat).history_after_hit()).heat()
    }

    /// Up to `most` of the steps that hits have left for the next entries to take, so that a hit stays cheap.
    pub fn take_steps_owed(&mut self, most: usize) -> usize {
        let steps = self.steps_owed.min(most);
        self.steps_owed -= steps;
        steps
    }

    /// The scanner passes a block that has not been hit. `phase` counts up with the passes.
    pub fn visit(&mut self, heat: Heat, phase: u32) -> Heat {
        self.evidence[index(heat)].passes += 1.0;
        class::aged(heat, phase)
    }

    pub fn rank(&self, heat: Heat) -> f32 {
        self.ranks[index(heat)]
    }

    /// The scanner takes a step.
    pub fn tick(&mut self) {
        self.credit += self.shadows.len() as u64;
        while self.credit >= self.slots {
            self.credit -= self.slots;
            let Shadow { tag, heat } = self.shadows[self.shadow_hand];
            if tag != 0 {
                let phase = self.shadow_pass.wrapping_add(self.shadow_hand as u32);
                self.shadows[self.shadow_hand].heat = self.visit(heat, phase);
            }
            self.shadow_hand += 1;
            if self.shadow_hand == self.shadows.len() {
                (self.shadow_hand, self.shadow_pass) = (0, self.shadow_pass.wrapping_add(1));
            }
        }
    }

    pub fn evicted(&mut self, hash: u64, heat: Heat) {
        self.sampling += self.shadows.len() as f64 / (SHADOW_TURNOVERS * self.slots as f64);
        if self.sampling >= 1.0 {
            self.sampling -= 1.0;
            let place = crate::place(hash, self.shadows.len());
            self.shadows[place] = Shadow { tag: tag(hash), heat };
            self.evidence[index(heat)].passes += 0.5;
        }
    }
}

/// Whether a block was fetched along with a miss, and has not been used since.
pub fn is_unused_neighbour(heat: Heat) -> bool {
    Profile::of(heat).is_neighbour()
}

fn tag(hash: u64) -> u32 {
    hash as u32 | 1
}

fn index(heat: Heat) -> usize {
    usize::from(heat.0).min(STATES - 1)
}
