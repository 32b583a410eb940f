//! What `adaptive` keeps in a block's heat: its class, and its age since it was last used.
//!
//! A class is the kind of the last request and the block's history. Class 0 is for partial blocks, whose heat
//! has room only for an age. Writes that follow each other are of one kind whatever their size, which leaves classes for the
//! neighbours that have not been read yet.

use std::ops::Range;

use crate::eviction::{Heat, Kind};

pub const AGES: usize = 16;
/// The pass at which each age begins. The last age has no end, but is reckoned to end at the last number.
pub const AGE_STARTS: [u32; AGES + 1] = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024];
pub const HITS_MAX: usize = 4;
/// The ages that divide short, medium and long gaps between hits.
const GAP_AGES: [usize; 2] = [7, 11];
const GAPS: usize = GAP_AGES.len() + 1;
/// A hit before this age is part of the same burst as the last, and says little about the long run.
const BURST_AGE: usize = 3;
pub const HISTORIES: usize = 3 + HITS_MAX * GAPS;
pub const STATES: usize = (1 + Kind::PARTIAL.0 as usize * HISTORIES) * AGES;
const NEIGHBOURS: Range<usize> = first_class(Kind::STREAMED)..first_class(Kind::METADATA);
const _: () = assert!(STATES <= Heat::MAX.0 as usize + 1);

/// One of the constants, or a number of hits and the gap before the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History(pub usize);

impl History {
    pub const FRESH: Self = Self(0);
    /// Not yet hit, but back soon after it was evicted.
    pub const GHOST: Self = Self(1);
    /// Hit, but only in the burst that brought it in.
    const ECHOED: Self = Self(2);

    pub fn hits(self) -> usize {
        self.0.checked_sub(3).map_or(0, |rest| 1 + rest / GAPS)
    }
}

#[derive(Clone, Copy)]
pub struct Profile {
    class: usize,
    age: usize,
}

impl Profile {
    pub fn new(kind: Kind, history: History) -> Self {
        let class = match (kind, kind.neighbour_level()) {
            (_, Some(level)) => NEIGHBOURS.start + level,
            (Kind::PARTIAL, _) => 0,
            (Kind::STREAMED, _) => first_class(Kind(kind.0 - 2)) + history.0,
            _ => first_class(kind) + history.0,
        };
        Self { class, age: 0 }
    }

    pub fn of(heat: Heat) -> Self {
        Self { class: usize::from(heat.0) / AGES, age: usize::from(heat.0) % AGES }
    }

    pub fn heat(self) -> Heat {
        Heat((self.class * AGES + self.age) as u16)
    }

    pub fn is_neighbour(self) -> bool {
        is_neighbour(self.class)
    }

    pub fn history_after_hit(self) -> History {
        if self.is_neighbour() {
            return History::FRESH;
        }
        let history = history_of(self.class);
        if self.age < BURST_AGE {
            return if history == History::FRESH { History::ECHOED } else { history };
        }
        let gap = GAP_AGES.iter().filter(|age| self.age >= **age).count();
        History(3 + history.hits().min(HITS_MAX - 1) * GAPS + gap)
    }
}

const fn first_class(kind: Kind) -> usize {
    1 + kind.0 as usize * HISTORIES
}

pub fn is_neighbour(class: usize) -> bool {
    NEIGHBOURS.contains(&class)
}

pub fn history_of(class: usize) -> History {
    if is_neighbour(class) { History::FRESH } else { History(class.saturating_sub(1) % HISTORIES) }
}

/// In passes. Each is a power of two.
pub fn width(age: usize) -> u32 {
    AGE_STARTS[age + 1] - AGE_STARTS[age]
}

/// After one more pass. A block has no room to count passes, so it leaves its age when `phase` is a multiple of
/// that age's width.
pub fn aged(heat: Heat, phase: u32) -> Heat {
    let age = Profile::of(heat).age;
    Heat(heat.0 + u16::from(phase & (width(age) - 1) == 0 && age + 1 < AGES))
}
