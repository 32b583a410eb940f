//! When the cleaner works, and which stripes it empties.

const STRIPE_BLOCKS: u32 = 256;
/// Unless a write is waiting, a stripe with fewer dead blocks is not worth reading.
pub const DEAD_BLOCKS_MIN: u32 = 8;
/// In a pool this full, the cleaner moves several blocks for each that tidying does.
pub const COSTLY_PERCENT: u8 = 90;
/// Beyond this many free stripes in a shard, cleaning earlier only finds fewer dead blocks.
const FREE_STRIPES_MAX: u32 = 256;
/// A stripe is taken along with its better neighbours if it is worth this much of them, as that saves a seek.
const NEIGHBOUR_WORTH: f32 = 0.6;

/// How many free stripes only the cleaner may take, in a shard's part of a group that keeps `reserve` from the volumes.
pub fn floor(reserve: u32) -> u32 {
    (reserve / 4).clamp(1, 8)
}

/// How many free stripes the cleaner works toward, among `stripes` of which `possible` would be free if all were packed.
pub fn goal(stripes: u32, possible: u32) -> u32 {
    (stripes / 32).clamp(2, FREE_STRIPES_MAX).min(possible / 2)
}

/// What emptying a stripe gains for what it costs. The dead blocks of an old stripe count for more, as waiting will not add
/// to them (Rosenblum and Ousterhout, SOSP 1991). `age` is in any unit of about a minute.
pub fn worth(live: u32, age: u32) -> f32 {
    STRIPE_BLOCKS.saturating_sub(live) as f32 / (STRIPE_BLOCKS + live) as f32 * (1.0 + age as f32).powf(0.125)
}

/// The least worth at which stripes are emptied, given that of all candidates. It reorders them.
pub fn bar(worths: &mut [f32]) -> f32 {
    if worths.is_empty() {
        return 0.0;
    }
    *worths.select_nth_unstable_by(worths.len() / 16, |a, b| b.total_cmp(a)).1 * NEIGHBOUR_WORTH
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn emptier_and_older_stripes_go_first() {
        assert!(worth(50, 0) > worth(100, 0) && worth(100, 1000) > worth(100, 0));
        assert_eq!(worth(256, 1000), 0.0);
        let mut worths: Vec<_> = (0..256).map(|live| worth(live, 0)).collect();
        let bar = bar(&mut worths);
        assert!(worth(16, 0) > bar && worth(128, 0) < bar);
    }

    #[test]
    fn full_pool_leaves_writers_a_stripe_above_the_floor() {
        assert!((3..100_000).all(|reserve| floor(reserve) + 2 <= reserve));
    }
}
