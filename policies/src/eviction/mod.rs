//! What the SSD cache keeps when space is short.
//!
//! No algorithm has a list. Each keeps twelve bits in every slot, and a [scanner](scanner) that circles the
//! slots a little with each allocation. Each may also spend a byte a slot on blocks that are not cached.

mod adaptive;
mod kind;
mod promotion;
mod scanner;
mod temperature;

use serde::{Deserialize, Serialize};

pub use self::adaptive::neighbours::{AREA_BLOCKS, Neighbours, Wanted};
use self::adaptive::{Ghosts, Learner};
pub use self::kind::{Kind, Recents};
use self::promotion::Tracker;
pub use self::promotion::{PAGE_BLOCKS, PageVisit};
use self::scanner::Hand;
pub use self::scanner::{Resident, State, Table, free_slots_wanted};

/// How a pool's SSD cache chooses what to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
pub enum Algorithm {
    #[default]
    Adaptive,
    Promotion,
    Temperature,
}

impl Algorithm {
    pub const ALL: [Self; 3] = [Self::Adaptive, Self::Promotion, Self::Temperature];
}

crate::schema_of_names!(Algorithm, Self::ALL.iter());

impl From<Algorithm> for &str {
    fn from(algorithm: Algorithm) -> Self {
        ["adaptive", "promotion", "temperature"][algorithm as usize]
    }
}

impl std::fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad((*self).into())
    }
}

impl std::str::FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|known| name.trim().eq_ignore_ascii_case((*known).into()));
        found.ok_or("the cache algorithms are `adaptive`, `promotion` and `temperature`")
    }
}

impl TryFrom<String> for Algorithm {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.parse()
    }
}

/// What an algorithm knows of a cached block. Each accepts any value, so one can take over from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heat(pub u16);

impl Heat {
    pub const MAX: Self = Self(4095);
    /// A block with only some of its sectors has room for no more than this.
    pub const PARTIAL_MAX: Self = Self(15);
}

/// An algorithm, and its memory of what is not cached. The lists have an item for each shard.
enum Rule {
    Adaptive(Box<Learner>, Vec<Ghosts>),
    Promotion(Vec<Tracker>),
    Temperature,
}

/// An algorithm at work on some shards of equal size, which it numbers from 0. A block's `key` is any number
/// that names it within its shard, with neighbours numbered in order.
pub struct Evictor {
    rule: Rule,
    slots: u32,
    hands: Vec<[Hand; 3]>,
    /// Of the dirty blocks that sweeps have passed lately.
    mean_dirty_rank: Option<f32>,
}

impl Evictor {
    pub fn new(algorithm: Algorithm, shards: usize, slots: u32) -> Self {
        let rule = match algorithm {
            Algorithm::Adaptive => Rule::Adaptive(
                Box::new(Learner::new(shards as u64 * u64::from(slots))),
                (0..shards).map(|_| Ghosts::new(slots)).collect(),
            ),
            Algorithm::Promotion => Rule::Promotion((0..shards).map(|_| Tracker::new(slots)).collect()),
            Algorithm::Temperature => Rule::Temperature,
        };
        Self { rule, slots, hands: vec![Default::default(); shards], mean_dirty_rank: None }
    }

    pub fn algorithm(&self) -> Algorithm {
        match self.rule {
            Rule::Adaptive(..) => Algorithm::Adaptive,
            Rule::Promotion(_) => Algorithm::Promotion,
            Rule::Temperature => Algorithm::Temperature,
        }
    }

    /// Of an algorithm that fetches the neighbours of missed blocks.
    #[inline]
    pub fn neighbours(&mut self) -> Option<&mut Neighbours> {
        if let Rule::Adaptive(learner, _) = &mut self.rule { Some(&mut learner.neighbours) } else { None }
    }

    /// Whether a block with this heat was fetched as a neighbour, and has not been used since.
    pub fn is_unused_neighbour(&self, heat: Heat) -> bool {
        matches!(self.rule, Rule::Adaptive(..)) && adaptive::is_unused_neighbour(heat)
    }

    /// What it has learnt of the workload, for [`Self::recall`].
    pub fn lessons(&self) -> Vec<u8> {
        if let Rule::Adaptive(learner, _) = &self.rule { learner.lessons() } else { Vec::new() }
    }

    pub fn recall(&mut self, lessons: &[u8]) {
        if let Rule::Adaptive(learner, _) = &mut self.rule {
            learner.recall(lessons);
        }
    }

    /// The heat of a block that enters the cache.
    pub fn enter(&mut self, shard: usize, key: u64, kind: Kind) -> Heat {
        match &mut self.rule {
            Rule::Adaptive(learner, ghosts) => {
                let hash = hash_of(shard, key);
                learner.enter(hash, kind, ghosts[shard].contains(hash))
            }
            Rule::Promotion(_) => promotion::JUST_USED,
            Rule::Temperature => temperature::NEUTRAL,
        }
    }

    /// The heat of a cached block that is used. `dirty` is whether it is so afterwards.
    pub fn hit(&mut self, heat: Heat, kind: Kind, dirty: bool) -> Heat {
        match &mut self.rule {
            Rule::Adaptive(learner, _) => learner.hit(heat, kind),
            Rule::Promotion(_) => promotion::JUST_USED,
            Rule::Temperature => temperature::after_hit(heat, dirty),
        }
    }
}

fn hash_of(shard: usize, key: u64) -> u64 {
    crate::hash(key ^ (shard as u64) << 58)
}
