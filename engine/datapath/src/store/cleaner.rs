//! The cleaner: it frees stripes by moving their live blocks to others.
//!
//! It goes round each group in the order of the disks, and takes the stripes that are worth the most among those ahead, with their
//! nearly as good neighbours. Writers follow it round, so both move whole neighbourhoods with few seeks.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, Shard, bits};
use tierline_policies::cleaning::{self, DEAD_BLOCKS_MIN};
use tierline_reactor::{time, yield_now};

use super::meta::Pager;
use super::moves::STRIPES_PER_MOVE;
use super::space::Age;
use super::{Store, Writer};

/// A round chooses among this many stripes that have dead blocks, and looks at no more than the second number for them.
const CANDIDATES_MAX: usize = 1024;
const WINDOW_STRIPES: usize = 16_384;
/// Each shard writes its own survivors, so a round is for no more than this many while nobody waits.
const SHARDS_PER_ROUND: u32 = 4;
/// After finding nothing worth doing while nobody waits, or after an error.
const PAUSE: Duration = Duration::from_secs(1);
/// While writes or reads are in flight that will free stripes or make them candidates.
const SETTLE_TIME: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
struct Candidate {
    shard: Shard,
    row: u32,
    /// How many rows of the group it lies after the cursor.
    distance: u32,
    live: usize,
    worth: f32,
}

pub struct Cleaner<'a, P> {
    store: &'a Store,
    pager: &'a P,
    /// For each group, which of its rows the next round begins at.
    cursors: Vec<u32>,
    /// For each group, the rounds since its waiting writers last got a stripe.
    fruitless: Vec<u32>,
    served: Vec<u64>,
    candidates: Vec<Candidate>,
    worths: Vec<f32>,
    victims: Vec<(Shard, u32)>,
}

impl<'a, P: Pager> Cleaner<'a, P> {
    pub fn new(store: &'a Store, pager: &'a P) -> Self {
        let groups = store.lane.groups.hdd.len();
        let (candidates, worths) =
            (Vec::with_capacity(CANDIDATES_MAX + 64), Vec::with_capacity(CANDIDATES_MAX + 64));
        Self {
            store,
            pager,
            cursors: vec![0; groups],
            fruitless: vec![0; groups],
            served: vec![0; groups],
            candidates,
            worths,
            victims: Vec::new(),
        }
    }

    /// Whether a shard is short of free stripes in a group. With `is_urgent`, whether a writer is waiting for one.
    fn is_short(&self, shard: Shard, group: usize, is_urgent: bool) -> bool {
        let stripes = &mut self.store.space(shard).stripes;
        stripes.cool();
        let share = &stripes.shares[group];
        let goal = cleaning::goal(share.usable, share.possible());
        if is_urgent { share.waiters > 0 && !share.has_spare() } else { share.free < goal }
    }

    fn short_group(&self, is_urgent: bool) -> Option<usize> {
        (0..self.cursors.len())
            .find(|group| self.store.lane.shards().any(|shard| self.is_short(shard, *group, is_urgent)))
    }

    /// The task. It has to outlast all who write.
    pub async fn run(mut self, is_stopping: &Cell<bool>) {
        let (lane, mut is_resting) = (&*self.store.lane, false);
        let is_stopped = || is_stopping.get() || lane.journal.check().is_err();
        loop {
            let has_work = |is_urgent| is_stopped() || self.short_group(is_urgent).is_some();
            if is_resting {
                time::timeout(PAUSE, lane.stripes_changed.until(|| has_work(true))).await;
            }
            lane.stripes_changed.until(|| has_work(true) || has_work(false)).await;
            if is_stopped() {
                return lane.stripes_changed.notify();
            } else if lane.shards().any(|shard| self.store.space(shard).stripes.is_cooling()) {
                // A failure stops the lane.
                let _ = lane.journal.sync().await;
                lane.stripes_changed.notify();
            }
            is_resting = match (self.short_group(true), self.short_group(false)) {
                (Some(group), _) => {
                    self.relieve(group).await;
                    false
                }
                (None, Some(group)) => {
                    self.fruitless.fill(0);
                    self.round(group, false).await != Ok(true)
                }
                (None, None) => {
                    self.fruitless.fill(0);
                    false
                }
            };
            yield_now().await;
        }
    }

    /// A round for writers that wait. They are refused once nothing more can be done for them.
    async fn relieve(&mut self, group: usize) {
        let (store, rows) = (self.store, self.store.lane.layout().groups[group].layout.rows());
        let waiting = |cleaner: &Self| {
            Vec::from_iter(store.lane.shards().filter(|shard| cleaner.is_short(*shard, group, true)))
        };
        let failure = match self.round(group, true).await {
            Ok(true) => {
                // Even packing every stripe takes no more rounds, unless each round's padding uses up what it gains.
                let served =
                    store.lane.shards().map(|shard| store.space(shard).stripes.shares[group].served).sum();
                let has_served = std::mem::replace(&mut self.served[group], served) != served;
                self.fruitless[group] = if has_served { 0 } else { self.fruitless[group] + 1 };
                (self.fruitless[group] > (2 * rows + 8) * store.lane.shards().count() as u32)
                    .then_some(Failure::NoSpace)
            }
            Ok(false) => {
                let shards = waiting(self);
                let close = |age| {
                    shards
                        .iter()
                        .fold(false, |any, it| store.space(*it).stripes.close_heads(group, &[age]) | any)
                };
                if shards.iter().any(|shard| store.space(*shard).stripes.is_settling()) {
                    return time::sleep(SETTLE_TIME).await;
                } else if shards.iter().any(|shard| store.space(*shard).stripes.has_pinned_empty()) {
                    // Whoever has it pinned may be among the waiting, in any shard or group.
                    for shard in store.lane.shards() {
                        store.space(shard).stripes.shares.iter_mut().for_each(|it| it.pinners_refusals += 1);
                    }
                    store.lane.stripes_changed.notify();
                    return time::sleep(SETTLE_TIME).await;
                }
                let has_dead_survivors =
                    |shard: &Shard| store.space(*shard).stripes.has_dead_in_head(group, Age::Survivors);
                let may_go_on =
                    close(Age::Fresh) || (shards.iter().any(has_dead_survivors) && close(Age::Survivors));
                (!may_go_on).then_some(Failure::NoSpace)
            }
            Err(failure) => Some(failure),
        };
        if failure.is_some() {
            self.fruitless[group] = 0;
            for shard in waiting(self) {
                let refusals = &mut store.space(shard).stripes.shares[group].refusals;
                *refusals = (refusals.0 + 1, failure);
            }
        }
        store.lane.stripes_changed.notify();
    }

    /// Empties some stripes of the shards that are short, and says whether it found any.
    async fn round(&mut self, group: usize, is_urgent: bool) -> Result<bool, Failure> {
        let rows = self.store.lane.layout().groups[group].layout.rows();
        let needy = self.needy(group, is_urgent);
        let first = if is_urgent { needy } else { self.poorest(group, needy) };
        let mut passed = self.list_candidates(group, first, is_urgent);
        if self.candidates.is_empty() && first != needy {
            self.list_candidates(group, needy, is_urgent);
        }
        while self.candidates.is_empty() && is_urgent && passed < rows {
            yield_now().await;
            passed += self.list_candidates(group, self.needy(group, is_urgent), is_urgent);
        }
        self.choose_victims(group);
        if self.victims.is_empty() {
            return Ok(false);
        }
        let store = self.store;
        store.is_cleaning.set(true);
        let emptied = store.empty_stripes(self.pager, &self.victims, Writer::Cleaner(group)).await;
        store.is_cleaning.set(false);
        let freed = self.victims.iter().filter(|(shard, row)| store.space(*shard).stripes.live(*row) == 0);
        store.lane.stats.borrow_mut().cleaned_stripes += freed.count() as u64;
        emptied.map(|()| true)
    }

    /// A bit for each shard that is short of free stripes.
    fn needy(&self, group: usize, is_urgent: bool) -> u64 {
        let is_needy = |shard: &Shard| {
            self.is_short(*shard, group, true) || (!is_urgent && self.is_short(*shard, group, false))
        };
        self.store.lane.shards().filter(is_needy).fold(0, |set, shard| set | 1 << shard.0)
    }

    /// Those of some shards that have the fewest free stripes.
    fn poorest(&self, group: usize, shards: u64) -> u64 {
        let free = |shard: &usize| self.store.space(Shard(*shard as u8)).stripes.shares[group].free;
        (0..SHARDS_PER_ROUND)
            .fold(0, |set, _| set | bits(shards & !set).min_by_key(free).map_or(0, |it| 1 << it))
    }

    /// Looks at the rows ahead, and returns how many those were. The cursor passes them if they have no candidate.
    fn list_candidates(&mut self, group: usize, needy: u64, is_urgent: bool) -> u32 {
        let (lane, cursor) = (&self.store.lane, self.cursors[group]);
        let (layout, now) =
            (&lane.layout().groups[group], lane.groups.ssd.membership.generation.load(SeqCst) as u32);
        let dead_min = if is_urgent { 1 } else { DEAD_BLOCKS_MIN };
        let (most, mut distance) =
            (layout.layout.rows().min((WINDOW_STRIPES as u32).div_ceil(needy.count_ones().max(1))), 0);
        self.candidates.clear();
        while distance < most && self.candidates.len() < CANDIDATES_MAX {
            let row = layout.nth_row(cursor + distance);
            for shard in lane.shards().filter(|shard| needy >> shard.0 & 1 != 0) {
                let stripes = &self.store.space(shard).stripes;
                let (live, age) =
                    (stripes.live(row), now.wrapping_sub(stripes.get(row).generation.get()) / 2);
                if (1..=CHUNK_BLOCKS as u32 - dead_min).contains(&live)
                    && !stripes.is_being_written(row)
                    && !stripes.unmovable.contains(&row)
                    && !lane.leaving.borrow().has_row(row)
                {
                    self.candidates.push(Candidate {
                        shard,
                        row,
                        distance,
                        live: live as usize,
                        worth: cleaning::worth(live, age),
                    });
                }
            }
            distance += 1;
        }
        if self.candidates.is_empty() {
            self.cursors[group] = (cursor + distance) % layout.layout.rows();
        }
        distance
    }

    /// Takes the first that are worth it, as long as their shards have room for the survivors, and moves the cursor on.
    fn choose_victims(&mut self, group: usize) {
        self.worths.clear();
        self.worths.extend(self.candidates.iter().map(|candidate| candidate.worth));
        let (bar, mut taken, mut passed) = (cleaning::bar(&mut self.worths), [0; 64], 0);
        self.victims.clear();
        for &Candidate { shard, row, distance, live, .. } in
            self.candidates.iter().filter(|it| it.worth >= bar)
        {
            let (taken, room) =
                (&mut taken[usize::from(shard.0)], self.store.space(shard).stripes.room_for_survivors(group));
            if self.victims.len() == STRIPES_PER_MOVE {
                break;
            } else if (*taken == 0 && live <= room) || (1..room).contains(taken) {
                (*taken, passed) = (*taken + live, distance);
                self.victims.push((shard, row));
            }
        }
        self.cursors[group] =
            (self.cursors[group] + passed) % self.store.lane.layout().groups[group].layout.rows();
    }
}
