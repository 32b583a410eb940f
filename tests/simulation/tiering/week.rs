//! A week of skewed load whose hot spot moves, on three tiers and with a volume of each policy.

use std::sync::Arc;

use tierline_policies::tiering::{Tier, TieringPolicy};
use tierline_reactor::sim::SimDisk;

use super::{HOUR, MONDAY, SLICE_CHUNKS, tiered};
use crate::rig::{Host, MIB, Machine, hdd, ssd};

const SLICES: u64 = 48;
/// With the `highest` volume's two, they fill the top tier to nine tenths.
const HOT_SLICES: u64 = 6;

/// Six slices from `first` on get 60% of the I/O, and the next twelve 30%.
pub fn skewed(rng: &mut fastrand::Rng, first: u64, slices: u64) -> u64 {
    let rank = match rng.u8(..10) {
        0..6 => rng.u64(..HOT_SLICES),
        6..9 => HOT_SLICES + rng.u64(..12),
        _ => rng.u64(..slices),
    };
    ((first + rank) % slices * SLICE_CHUNKS + rng.u64(..SLICE_CHUNKS)) * 256
}

/// Whether every chunk of the hot slices is read from this disk.
async fn is_on(disk: &SimDisk, host: &Host, first: u64) -> bool {
    let mut is_on = true;
    for chunk in first * SLICE_CHUNKS..(first + HOT_SLICES) * SLICE_CHUNKS {
        let before = disk.counts().reads;
        assert_eq!(host.read(chunk * 256).await, Ok(chunk as u8 | 1));
        is_on &= disk.counts().reads > before;
    }
    is_on
}

#[test]
fn hot_slices_rise_in_one_window_policies_hold_and_a_steady_load_moves_nothing() {
    Machine { reactors: 2, leaves: 4096, ..Machine::default() }.run(1, async |running| {
        let (flash, mut rng) = (ssd("flash", 320 * MIB, 3), fastrand::Rng::with_seed(1));
        let groups = vec![
            (Tier::Capacity, Arc::new(hdd("nl-sas", 2048 * MIB, 1)) as _),
            (Tier::Performance, Arc::new(hdd("sas", 640 * MIB, 2)) as _),
            (Tier::Flash, Arc::new(flash.clone()) as _),
        ];
        let mut host = tiered(&running, groups, 0).await;
        let volumes = [
            ("db", TieringPolicy::Auto, SLICES),
            ("new", TieringPolicy::StartHighThenAuto, 3),
            ("idle", TieringPolicy::Highest, 2),
            ("busy", TieringPolicy::Lowest, 2),
        ];
        for (name, policy, slices) in [3, 2, 1, 0].map(|index| volumes[index]) {
            host.turn_to(name).await;
            host.set_policy(policy).await;
            host.occupy(slices).await;
            let spread = host.volume_stats().await.tier_bytes;
            let tiers: Vec<_> = Tier::ALL.into_iter().filter(|tier| spread.get(*tier) > 0).collect();
            let wanted = match policy {
                TieringPolicy::Auto => &Tier::ALL[..],
                TieringPolicy::Lowest => &[Tier::Capacity],
                _ => &[Tier::Flash],
            };
            assert_eq!(tiers, wanted, "{name}");
        }

        let mut moved_by_day = Vec::new();
        // Each day runs from 01:00, when the hot spot may move, to the end of its one window.
        for (day, first) in (0..).zip([0, 0, 0, 20, 20, 20, 20, 35, 35, 35]) {
            let before = host.stats().await.relocated.total();
            for hour in 2..2 + 24 {
                host.turn_to("busy").await;
                host.hits((0..100).map(|_| rng.u64(..64) * 256)).await;
                host.turn_to("db").await;
                host.hits((0..400).map(|_| skewed(&mut rng, first, SLICES))).await;
                let so_far = host.stats().await.relocated.total();
                host.tend_at(MONDAY + (24 * day + hour) * HOUR).await;
                assert!((17..25).contains(&hour) || host.stats().await.relocated.total() == so_far);
            }
            let (pool, volumes) = host.pool.stats().await.unwrap();
            let spread = |name| volumes[&host.pool.id_of(name).unwrap()].tier_bytes.clone();
            assert!(is_on(&flash, &host, first).await, "day {day}");
            assert_eq!(
                (spread("idle").flash, spread("busy").capacity, spread("new").flash),
                (64 * MIB, 64 * MIB, 0)
            );
            for tier in Tier::ALL {
                assert!(
                    pool.tier_used_bytes.get(tier) <= pool.tier_size_bytes.get(tier) / 10 * 9,
                    "day {day}: {pool:?}"
                );
            }
            moved_by_day.push((pool.relocated.total() - before) / MIB);
        }
        println!("MiB moved on each day: {moved_by_day:?}");
        // On the second day of a hot spot, the last one may still be sinking.
        assert_eq!([2, 5, 6, 9].map(|day| moved_by_day[day]), [0; 4]);
    });
}
