//! Which RAID group takes new data.

use super::{Tier, TieringPolicy};

/// A RAID group's free space, in any unit.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub tier: Tier,
    pub free: u32,
}

/// Returns `None` if all are full. `slice` is any number that names the slice, and settles the choice between
/// groups, so that reactors agree without asking each other.
pub fn first_place(
    policy: TieringPolicy,
    groups: impl Iterator<Item = Room> + Clone,
    slice: u64,
) -> Option<usize> {
    let with_room = groups.clone().filter(|group| group.free > 0).map(|group| group.tier);
    let tier = match policy {
        TieringPolicy::Auto => None,
        TieringPolicy::Lowest => with_room.max(),
        TieringPolicy::StartHighThenAuto | TieringPolicy::Highest => with_room.min(),
    };
    let weights = groups.map(|group| if tier.is_none_or(|tier| tier == group.tier) { group.free } else { 0 });
    let (point, mut passed) = (crate::place(crate::hash(slice), weights.clone().sum::<u32>() as usize), 0);
    weights.into_iter().position(|weight| {
        passed += weight as usize;
        passed > point
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(policy: TieringPolicy, free: [u32; 4]) -> [u32; 4] {
        let tiers = [Tier::Capacity, Tier::Flash, Tier::Performance, Tier::Capacity];
        let (groups, mut counts) =
            (tiers.into_iter().zip(free).map(|(tier, free)| Room { tier, free }), [0; 4]);
        (0..10_000)
            .filter_map(|slice| first_place(policy, groups.clone(), slice))
            .for_each(|at| counts[at] += 1);
        counts.map(|count| (count + 500) / 1000)
    }

    #[test]
    fn each_policy_places_new_data_where_it_says() {
        for policy in [TieringPolicy::StartHighThenAuto, TieringPolicy::Highest] {
            assert_eq!(shares(policy, [60, 1, 20, 20]), [0, 10, 0, 0]);
            assert_eq!(shares(policy, [60, 0, 20, 20]), [0, 0, 10, 0]);
        }
        assert_eq!(shares(TieringPolicy::Auto, [50, 10, 20, 20]), [5, 1, 2, 2]);
        assert_eq!(shares(TieringPolicy::Lowest, [80, 10, 20, 20]), [8, 0, 0, 2]);
        assert_eq!(shares(TieringPolicy::Lowest, [0, 10, 20, 0]), [0, 0, 10, 0]);
        TieringPolicy::ALL.into_iter().for_each(|policy| assert_eq!(shares(policy, [0; 4]), [0; 4]));
    }
}
