//! The analysis: which slices move up, down and sideways, and in what order.

use std::collections::VecDeque;

use super::{Tier, TieringPolicy};

/// The rest of each tier stays free for new data.
const FILL_MAX: f64 = 0.9;
/// A slice takes another's place only if it is hotter by this factor, and by more than chance explains. The factor is
/// what eight hours' rest do to a temperature, so that the day's work and the night's do not swap places.
const ADVANTAGE: f64 = 1.6;
const DEVIATIONS: f64 = 5.0;
/// For each MiB. Colder slices are not worth moving up.
const IOS_MIN: f64 = 1.0 / 32.0;
/// A tier is evened out when its groups' fills differ by this much, or their loads by this factor.
const FILL_GAP: f64 = 0.1;
const LOAD_RATIO: f64 = 1.5;
/// How many moves in a row may each wait for the next to make room. The last one uses the free tenth.
const WAITS_MAX: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub tier: Tier,
    pub mebibytes: u64,
}

/// What one group holds of a slice.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub group: usize,
    pub mebibytes: u32,
    /// Its temperature.
    pub ios: f32,
    pub policy: TieringPolicy,
}

impl Piece {
    fn density(&self) -> f64 {
        f64::from(self.ios) / f64::from(self.mebibytes)
    }

    /// What another has to beat to take its place.
    fn defence(&self) -> f64 {
        let ios = f64::from(self.ios);
        ADVANTAGE * (ios + DEVIATIONS * ios.sqrt()) / f64::from(self.mebibytes) + 3.0 * IOS_MIN
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
    Within,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub piece: usize,
    pub to: usize,
    pub direction: Direction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    AllTiers,
    WithinTiers,
}

/// The moves that are worth making, in an order in which each finds room. The hottest data comes first.
pub fn plan(groups: &[Group], pieces: &[Piece], scope: Scope) -> Vec<Move> {
    let total = |sizes: &mut dyn Iterator<Item = u64>| sizes.sum::<u64>() as f64;
    let fill = total(&mut pieces.iter().map(|piece| piece.mebibytes.into()))
        / total(&mut groups.iter().map(|group| group.mebibytes));
    let mut layout = Layout::new(groups, pieces, fill.max(FILL_MAX));
    let before = layout.clone();
    if scope == Scope::AllTiers {
        layout.assign(&layout.choose_tiers());
    }
    // Evening out the one upsets the other a little, which the second round makes good.
    for tier in [Tier::ALL; 2].concat() {
        layout.even_load(tier);
        layout.even_fill(tier);
    }
    before.order_moves(&layout.places)
}

#[derive(Clone)]
struct Layout<'a> {
    groups: &'a [Group],
    pieces: &'a [Piece],
    fill_max: f64,
    /// Each piece's group.
    places: Vec<usize>,
    /// By group.
    used: Vec<f64>,
    load: Vec<f64>,
}

impl<'a> Layout<'a> {
    fn new(groups: &'a [Group], pieces: &'a [Piece], fill_max: f64) -> Self {
        let (places, zeros) = (pieces.iter().map(|piece| piece.group).collect(), vec![0.0; groups.len()]);
        let mut layout = Self { groups, pieces, fill_max, places, used: zeros.clone(), load: zeros };
        (0..pieces.len()).for_each(|piece| layout.count(piece, 1.0));
        layout
    }

    fn count(&mut self, piece: usize, times: f64) {
        self.used[self.places[piece]] += times * self.size(piece);
        self.load[self.places[piece]] += times * f64::from(self.pieces[piece].ios);
    }

    fn put(&mut self, piece: usize, group: usize) {
        self.count(piece, -1.0);
        self.places[piece] = group;
        self.count(piece, 1.0);
    }

    fn size(&self, piece: usize) -> f64 {
        self.pieces[piece].mebibytes.into()
    }

    fn capacity(&self, group: usize) -> f64 {
        self.groups[group].mebibytes as f64
    }

    fn fill_with(&self, group: usize, more: f64) -> f64 {
        (self.used[group] + more) / self.capacity(group)
    }

    fn load_with(&self, group: usize, more: f64) -> f64 {
        (self.load[group] + more) / self.capacity(group)
    }

    fn tier_of(&self, piece: usize) -> Tier {
        self.groups[self.places[piece]].tier
    }

    fn groups_of(&self, tier: Tier) -> impl Iterator<Item = usize> + Clone + use<'a> {
        self.groups.iter().enumerate().filter(move |(_, group)| group.tier == tier).map(|(index, _)| index)
    }

    fn budget(&self, tier: Tier) -> f64 {
        self.groups_of(tier).map(|group| self.capacity(group)).sum::<f64>() * self.fill_max
    }

    /// Fills the tiers from the top. What is already as high has the advantage, so a steady load moves nothing.
    fn choose_tiers(&self) -> Vec<Tier> {
        let tiers: Vec<_> = Tier::ALL.into_iter().filter(|tier| self.budget(*tier) > 0.0).collect();
        let Some((lowest, upper)) = tiers.split_last() else { return Vec::new() };
        let (mut chosen, mut left) = (vec![*lowest; self.pieces.len()], Vec::from_iter(0..self.pieces.len()));
        for &tier in upper {
            let is_as_high = |piece| self.tier_of(piece) <= tier;
            let rank = |piece: usize| {
                let found = &self.pieces[piece];
                (
                    found.policy.precedence(),
                    -if is_as_high(piece) { found.defence() } else { found.density() },
                )
            };
            left.sort_by(|a, b| rank(*a).partial_cmp(&rank(*b)).unwrap_or(a.cmp(b)));
            let below: f64 =
                tiers.iter().filter(|lower| **lower > tier).map(|lower| self.budget(*lower)).sum();
            let mut overflow = left.iter().map(|piece| self.size(*piece)).sum::<f64>() - below;
            let mut room = self.budget(tier);
            left.retain(|&piece| {
                let belongs = match self.pieces[piece].policy {
                    TieringPolicy::Highest => true,
                    TieringPolicy::Lowest => false,
                    _ => is_as_high(piece) || self.pieces[piece].density() >= IOS_MIN,
                };
                let is_taken = (belongs || overflow > 0.0) && self.size(piece) <= room;
                if is_taken {
                    (room, overflow, chosen[piece]) =
                        (room - self.size(piece), overflow - self.size(piece), tier);
                }
                !is_taken
            });
        }
        chosen
    }

    /// Gives each piece that changes its tier the emptiest group there.
    fn assign(&mut self, tiers: &[Tier]) {
        let moving: Vec<_> = (0..tiers.len()).filter(|piece| self.tier_of(*piece) != tiers[*piece]).collect();
        moving.iter().for_each(|piece| self.count(*piece, -1.0));
        for piece in moving {
            let fill = |group| self.fill_with(group, self.size(piece));
            self.places[piece] = ends(self.groups_of(tiers[piece]), fill).map_or(0, |(emptiest, _)| emptiest);
            self.count(piece, 1.0);
        }
    }

    /// By group, from the coldest.
    fn contents(&self, tier: Tier) -> Vec<VecDeque<usize>> {
        let mut pieces: Vec<_> =
            (0..self.pieces.len()).filter(|piece| self.tier_of(*piece) == tier).collect();
        pieces.sort_by(|a, b| self.pieces[*a].density().total_cmp(&self.pieces[*b].density()));
        let mut contents = vec![VecDeque::new(); self.groups.len()];
        pieces.into_iter().for_each(|piece| contents[self.places[piece]].push_back(piece));
        contents
    }

    /// Moves hot pieces from the busiest group to the idlest.
    fn even_load(&mut self, tier: Tier) {
        let ends = |layout: &Self| ends(layout.groups_of(tier), |group| layout.load_with(group, 0.0));
        let is_uneven = |(idlest, busiest): (usize, usize)| {
            self.load_with(busiest, -DEVIATIONS * self.load[busiest].max(0.0).sqrt())
                > LOAD_RATIO * self.load_with(idlest, 0.0)
        };
        let Some(mut contents) = ends(self).is_some_and(is_uneven).then(|| self.contents(tier)) else {
            return;
        };
        while let Some((idlest, busiest)) = ends(self)
            && let Some(piece) = contents[busiest].pop_back()
            && self.pieces[piece].density() >= IOS_MIN
        {
            let ios = f64::from(self.pieces[piece].ios);
            if self.load_with(idlest, ios) <= self.load_with(busiest, -ios)
                && self.fill_with(idlest, self.size(piece)) <= self.fill_max
            {
                self.put(piece, idlest);
            }
        }
    }

    /// Moves cold pieces from the fullest group to the emptiest.
    fn even_fill(&mut self, tier: Tier) {
        let ends = |layout: &Self| ends(layout.groups_of(tier), |group| layout.fill_with(group, 0.0));
        let is_uneven =
            |(emptiest, fullest)| self.fill_with(fullest, 0.0) - self.fill_with(emptiest, 0.0) > FILL_GAP;
        let Some(mut contents) = ends(self).is_some_and(is_uneven).then(|| self.contents(tier)) else {
            return;
        };
        while let Some((emptiest, fullest)) = ends(self)
            && let Some(piece) = contents[fullest].pop_front()
            && self.fill_with(emptiest, self.size(piece)) <= self.fill_with(fullest, -self.size(piece))
        {
            self.put(piece, emptiest);
        }
    }

    fn order_moves(mut self, wanted: &[usize]) -> Vec<Move> {
        let mut moving: Vec<_> =
            (0..wanted.len()).filter(|piece| wanted[*piece] != self.places[*piece]).collect();
        let rank = |piece: &usize| {
            let is_up = self.groups[wanted[*piece]].tier < self.tier_of(*piece);
            (!is_up, self.pieces[*piece].policy.precedence(), -self.pieces[*piece].density())
        };
        moving.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(a.cmp(b)));
        let mut order =
            Order { wanted, leaving: vec![VecDeque::new(); self.groups.len()], moves: Vec::new() };
        moving.iter().for_each(|piece| order.leaving[self.places[*piece]].push_back(*piece));
        moving.into_iter().for_each(|piece| self.make_move(piece, WAITS_MAX, &mut order));
        order.moves
    }

    fn make_move(&mut self, piece: usize, waits: usize, order: &mut Order<'_>) {
        let to = order.wanted[piece];
        while self.places[piece] != to
            && waits > 0
            && self.fill_with(to, self.size(piece)) > self.fill_max
            && let Some(coldest) = order.leaving[to].pop_back()
        {
            self.make_move(coldest, waits - 1, order);
        }
        if self.places[piece] != to {
            let direction = match self.groups[to].tier.cmp(&self.tier_of(piece)) {
                std::cmp::Ordering::Less => Direction::Up,
                std::cmp::Ordering::Equal => Direction::Within,
                std::cmp::Ordering::Greater => Direction::Down,
            };
            order.moves.push(Move { piece, to, direction });
            self.put(piece, to);
        }
    }
}

struct Order<'a> {
    wanted: &'a [usize],
    /// By group, from the most urgent.
    leaving: Vec<VecDeque<usize>>,
    moves: Vec<Move>,
}

/// The groups with the least and the most of something, if there are any.
fn ends(
    groups: impl Iterator<Item = usize> + Clone,
    measure: impl Fn(usize) -> f64,
) -> Option<(usize, usize)> {
    let order = |a: &usize, b: &usize| measure(*a).total_cmp(&measure(*b));
    groups.clone().min_by(order).zip(groups.max_by(order))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tiering::Temperature;

    fn groups(sizes: &[(Tier, u64)]) -> Vec<Group> {
        sizes.iter().map(|&(tier, slices)| Group { tier, mebibytes: slices * 256 }).collect()
    }

    fn piece(group: usize, ios: f32) -> Piece {
        Piece { group, mebibytes: 256, ios, policy: TieringPolicy::Auto }
    }

    fn fill(groups: &[Group], pieces: &[Piece], group: usize) -> f64 {
        Layout::new(groups, pieces, 1.0).fill_with(group, 0.0)
    }

    /// Carries out a plan, in which no move may overfill its group, and returns how many moves it had.
    fn relocate(groups: &[Group], pieces: &mut [Piece]) -> usize {
        let moves = plan(groups, pieces, Scope::AllTiers);
        for Move { piece, to, .. } in &moves {
            pieces[*piece].group = *to;
            assert!(fill(groups, pieces, *to) <= 1.0);
        }
        moves.len()
    }

    #[test]
    fn hottest_go_to_the_top_behind_highest_and_lowest_stays_low() {
        let groups = groups(&[(Tier::Capacity, 100), (Tier::Flash, 10), (Tier::Performance, 20)]);
        let mut pieces: Vec<_> = (0..60).map(|rank| piece(0, 1e6 / 2f32.powi(rank / 3))).collect();
        pieces.push(Piece { policy: TieringPolicy::Highest, ..piece(0, 0.0) });
        pieces.push(Piece { policy: TieringPolicy::Lowest, ..piece(1, 1e9) });
        relocate(&groups, &mut pieces);
        let wanted = [vec![1; 8], vec![2; 18], vec![0; 34], vec![1, 0]].concat();
        assert_eq!(pieces.iter().map(|piece| piece.group).collect::<Vec<_>>(), wanted);
    }

    #[test]
    fn chance_moves_nothing_under_an_even_load() {
        let (groups, mut rng) =
            (groups(&[(Tier::Flash, 50), (Tier::Capacity, 600)]), fastrand::Rng::with_seed(1));
        for ios in [3, 30, 300, 3000] {
            let (mut pieces, mut moved) = (vec![piece(1, 0.0); 500], Vec::new());
            for _ in 0..20 {
                pieces.iter_mut().for_each(|piece| piece.ios = 0.0);
                (0..ios * 500).for_each(|_| pieces[rng.usize(..500)].ios += 1.0);
                moved.extend(plan(&groups, &pieces, Scope::AllTiers).iter().map(|step| step.direction));
                relocate(&groups, &mut pieces);
            }
            assert!(!moved.contains(&Direction::Down), "at {ios} I/Os a slice");
        }
    }

    #[test]
    fn work_of_the_day_and_of_the_night_do_not_swap_places() {
        let groups = groups(&[(Tier::Flash, 10), (Tier::Capacity, 100)]);
        for (day_hours, night_hours) in [(9..17, 17..25), (6..18, 18..30)] {
            let (mut pieces, mut heats, mut moves) =
                (vec![piece(1, 0.0); 18], [Temperature(0); 2], Vec::new());
            for hour in 24..24 * 14 {
                for (heat, hours) in heats.iter_mut().zip([&day_hours, &night_hours]) {
                    let is_busy = hours.contains(&(hour % 24)) || hours.contains(&(hour % 24 + 24));
                    *heat = heat.plus(Temperature(if is_busy { 1_000_000 } else { 0 })).after_an_hour();
                }
                (0..18).for_each(|piece| pieces[piece].ios = heats[piece / 9].ios());
                // The analysis follows the hour.
                moves.push(if (16..24).contains(&(hour % 24)) { relocate(&groups, &mut pieces) } else { 0 });
            }
            assert_eq!(moves[48..].iter().sum::<usize>(), 0, "{day_hours:?}");
        }
    }

    #[test]
    fn new_group_gets_its_share_of_both_data_and_load() {
        let groups = groups(&[(Tier::Capacity, 200), (Tier::Capacity, 200), (Tier::Flash, 50)]);
        let mut pieces: Vec<_> = (1..=160).map(|rank| piece(0, 1e5 / rank as f32)).collect();
        plan(&groups, &pieces, Scope::WithinTiers)
            .into_iter()
            .for_each(|step| pieces[step.piece].group = step.to);
        let Layout { used, load, .. } = Layout::new(&groups, &pieces, 1.0);
        assert_eq!(used, [80.0 * 256.0, 80.0 * 256.0, 0.0]);
        assert!(load[0].max(load[1]) < 1.6 * load[0].min(load[1]), "{load:?}");
    }

    #[test]
    fn any_pool_comes_to_rest_with_a_tenth_of_each_tier_free() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..500 {
            let sizes: Vec<_> =
                (0..rng.usize(1..6)).map(|_| (Tier::ALL[rng.usize(..3)], rng.u64(40..120))).collect();
            let (groups, mut pieces) = (groups(&sizes), Vec::new());
            for (group, (_, slices)) in sizes.iter().enumerate() {
                pieces.extend((0..rng.u64(..=*slices)).map(|_| Piece {
                    mebibytes: if rng.bool() { 256 } else { rng.u32(1..=256) },
                    policy: TieringPolicy::ALL[rng.usize(..4)],
                    ..piece(group, (rng.u32(..100_000) >> rng.u32(..20)) as f32)
                }));
            }
            relocate(&groups, &mut pieces);
            let layout = Layout::new(&groups, &pieces, FILL_MAX);
            for tier in Tier::ALL {
                let used: f64 = layout.groups_of(tier).map(|group| layout.used[group]).sum();
                assert!(used <= layout.budget(tier), "round {round}");
            }
            assert!((0..4).any(|_| relocate(&groups, &mut pieces) == 0), "round {round}");
        }
    }
}
