//! The scanner: hands that circle a shard's slots and pick what has to go.
//!
//! `adaptive` and `promotion` give each block a rank, and a hand picks those below its bar. The bar rises
//! with every step and drops with every pick, so it settles where one block in [`STEPS_PER_PICK`] goes. That
//! comes close to always taking the worst block, at a constant cost.

use super::{Evictor, Heat, Rule, adaptive, hash_of, promotion, temperature};
use crate::shares::{Retention, Standing};

const STEPS_PER_PICK: usize = 32;
/// How far a hand may go for each slot taken. Four passes then fit in the time that the free slots last.
const STEPS_PER_SLOT_MAX: usize = 256;
/// Ranks are natural logarithms, and stay in this range.
pub(super) const RANKS: (f32, f32) = (-24.0, 2.0);
const BAR_RISE_PER_PASS: f64 = 0.5;
/// What high retention adds to a rank, and low retention takes off.
const RETENTION_RANK: f32 = 1.0;
/// What being dirty adds when space is short. Such a block is cheaper to destage with its neighbours, when a sweep comes by.
const DIRTY_RANK: f32 = 1.0;
/// A sweep leaves the dirty blocks whose rank is this far above the mean, which follows about this many.
const HOT_RANK_LEAD: f32 = 1.0;
const MEAN_RANK_BLOCKS: f32 = 1024.0;

/// The scanner runs while fewer slots than this are free.
pub fn free_slots_wanted(slots: u32) -> u32 {
    (slots / 64).max(64).min(slots / 8)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Clean,
    Dirty,
    /// It is due for destage, and stays as a clean copy.
    Cleaning,
    /// It is due for destage, and then goes.
    Leaving,
}

impl State {
    pub fn new(is_dirty: bool, is_due: bool, keep: bool) -> Self {
        match (is_dirty, is_due, keep) {
            (false, ..) => Self::Clean,
            (true, false, _) => Self::Dirty,
            (true, true, true) => Self::Cleaning,
            (true, true, false) => Self::Leaving,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Resident {
    pub key: u64,
    pub heat: Heat,
    pub state: State,
}

/// A shard's slots, in the engine or in a model of it.
pub trait Table {
    fn get(&self, slot: u32) -> Option<Resident>;
    fn find(&self, key: u64) -> Option<(u32, Resident)>;
    fn set_heat(&mut self, slot: u32, heat: Heat);
    /// Removes a clean block. A dirty one becomes due, and goes once destaged.
    fn evict(&mut self, slot: u32);
    /// Makes a dirty block due.
    fn clean(&mut self, slot: u32);
    /// Slots that are free or soon will be.
    fn unused(&self) -> usize;
    /// Dirty blocks that are not due.
    fn staying(&self) -> u32;

    /// Of the volume that a block belongs to.
    fn standing(&self, _key: u64) -> Standing {
        Standing::default()
    }

    /// Whether any volume [is crowded](Standing::is_crowded).
    fn has_crowded(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(super) struct Hand {
    position: u32,
    pub pass: u32,
    pub bar: f64,
}

impl Default for Hand {
    fn default() -> Self {
        Self { position: 0, pass: 0, bar: -8.0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Only to let time pass.
    Nothing,
    Space,
    /// Any clean block will do, however hot.
    SpaceNow,
    LessDirty,
    SmallerShare,
}

fn bonus(retention: Retention) -> f32 {
    match retention {
        Retention::Low => -RETENTION_RANK,
        Retention::Normal => 0.0,
        Retention::High => RETENTION_RANK,
    }
}

impl Evictor {
    /// Makes way for `count` slots to be taken, `new` of them for blocks that are not cached, and works toward
    /// having `spare` more unused. It removes at most `2 * count` blocks.
    pub fn make_room(
        &mut self,
        shard: usize,
        table: &mut impl Table,
        (count, new): (usize, usize),
        spare: usize,
    ) {
        let most = table.unused() + 2 * count;
        self.catch_up(shard, table, new);
        self.relieve_shares(shard, table, count);
        let goal = most.min(spare + count);
        if table.unused() < goal {
            self.scan(shard, table, Need::Space, count, |table| table.unused() >= goal);
            self.scan(shard, table, Need::SpaceNow, count, |table| table.unused() >= count);
        } else if !matches!(self.rule, Rule::Temperature) {
            (0..new * STEPS_PER_PICK).for_each(|_| self.step(shard, table, Need::Nothing));
        }
    }

    /// Frees a slot of a full table of clean blocks, with no bound on the steps.
    pub(crate) fn evict_one(&mut self, table: &mut impl Table) {
        self.catch_up(0, table, 1);
        while table.unused() == 0 {
            self.step(0, table, Need::Space);
        }
    }

    /// Lets time pass for the hits since blocks last entered, now that `new` do.
    fn catch_up(&mut self, shard: usize, table: &mut impl Table, new: usize) {
        if let Rule::Adaptive(learner, _) = &mut self.rule {
            let steps = learner.take_steps_owed(new * STEPS_PER_SLOT_MAX);
            (0..steps).for_each(|_| self.step(shard, table, Need::Nothing));
        }
    }

    /// Evicts from volumes that are near their maximum share. It removes at most `2 * effort` blocks.
    pub fn relieve_shares(&mut self, shard: usize, table: &mut impl Table, effort: usize) {
        let most = table.unused() + 2 * effort;
        self.scan(shard, table, Need::SmallerShare, effort, |table| {
            !table.has_crowded() || table.unused() >= most
        });
    }

    /// Makes the coldest dirty blocks due, until `wanted` stay.
    pub fn relieve_dirty(&mut self, shard: usize, table: &mut impl Table, effort: usize, wanted: u32) {
        self.scan(shard, table, Need::LessDirty, effort, |table| table.staying() <= wanted);
    }

    /// For a dirty block that a sweep passes, which goes over all in the order of their keys. Returns its new heat if it is too
    /// hot to be destaged with its neighbours. `pass` counts the sweeps.
    pub fn spares(&mut self, heat: Heat, retention: Retention, pass: u32) -> Option<Heat> {
        let rank = bonus(retention)
            + match &self.rule {
                Rule::Adaptive(learner, _) => learner.rank(heat),
                Rule::Promotion(_) => promotion::rank(heat),
                Rule::Temperature => return temperature::after_scan(heat, retention, pass),
            };
        let mean = self.mean_dirty_rank.get_or_insert(rank);
        *mean += (rank - *mean) / MEAN_RANK_BLOCKS;
        (rank > *mean + HOT_RANK_LEAD).then_some(heat)
    }

    fn scan<T: Table>(
        &mut self,
        shard: usize,
        table: &mut T,
        need: Need,
        effort: usize,
        done: impl Fn(&T) -> bool,
    ) {
        let mut steps = (effort * STEPS_PER_SLOT_MAX).min(4 * self.slots as usize);
        while steps > 0 && !done(table) {
            self.step(shard, table, need);
            steps -= 1;
        }
    }

    #[inline(always)]
    fn step(&mut self, shard: usize, table: &mut impl Table, need: Need) {
        let [space, dirty, share] = &mut self.hands[shard];
        let (hand, ages) = match need {
            Need::LessDirty => (dirty, false),
            Need::SmallerShare => (share, false),
            _ => (space, true),
        };
        let (slot, pass, stride) = (hand.position, hand.pass, BAR_RISE_PER_PASS / f64::from(self.slots));
        hand.position += 1;
        if hand.position == self.slots {
            (hand.position, hand.pass) = (0, pass.wrapping_add(1));
        }
        if need != Need::Nothing {
            hand.bar = (hand.bar + stride).min((RANKS.1 + RETENTION_RANK + DIRTY_RANK).into());
        }
        if let Rule::Adaptive(learner, _) = &mut self.rule
            && ages
        {
            learner.tick();
        }

        let Some(block) = table.get(slot) else { return };
        let standing = if need == Need::Nothing { Standing::default() } else { table.standing(block.key) };
        let is_settled = matches!(block.state, State::Clean | State::Dirty);
        let may_go = match need {
            Need::Nothing => false,
            // Under `promotion` a dirty page goes only by way of being cleaned.
            Need::Space if !matches!(self.rule, Rule::Promotion(_)) => is_settled && !standing.is_protected,
            Need::Space | Need::SpaceNow => block.state == State::Clean && !standing.is_protected,
            Need::LessDirty => block.state == State::Dirty,
            Need::SmallerShare => is_settled && standing.is_crowded,
        };
        let is_costly = need == Need::Space && block.state == State::Dirty;
        let bonus = bonus(standing.retention) + if is_costly { DIRTY_RANK } else { 0.0 };
        let is_below = |rank: f32| f64::from(rank + bonus) <= hand.bar;
        let (heat, goes) = match &mut self.rule {
            Rule::Adaptive(learner, _) => {
                let heat = if ages { learner.visit(block.heat, pass.wrapping_add(slot)) } else { block.heat };
                (heat, may_go && is_below(learner.rank(heat)))
            }
            Rule::Promotion(_) => {
                let heat = if ages { promotion::aged(block.heat) } else { block.heat };
                (heat, may_go && is_below(promotion::rank(heat)))
            }
            Rule::Temperature if may_go => temperature::after_scan(block.heat, standing.retention, pass)
                .map_or((block.heat, true), |heat| (heat, false)),
            Rule::Temperature => (block.heat, false),
        };
        if heat != block.heat {
            table.set_heat(slot, heat);
        }
        if goes {
            hand.bar = (hand.bar - stride * STEPS_PER_PICK as f64).max((RANKS.0 - RETENTION_RANK).into());
        } else if !(may_go && need == Need::SpaceNow) {
            return;
        }
        if need == Need::LessDirty {
            return table.clean(slot);
        }
        table.evict(slot);
        if let Rule::Adaptive(learner, ghosts) = &mut self.rule {
            let hash = hash_of(shard, block.key);
            if !adaptive::is_unused_neighbour(heat) {
                ghosts[shard].insert(hash);
            }
            learner.evicted(hash, heat);
        }
    }
}
