//! Settings drawn at random, with the defaults more often than the rest.

use fastrand::Rng;
use tierline_policies::Algorithm;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::node_cache::{Modes, Priority};
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::shares::Retention;
use tierline_policies::tiering::TieringPolicy;

fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn of_cache(rng: &mut Rng) -> CacheSettings {
    CacheSettings {
        cache_algorithm: one_of(rng, &Algorithm::ALL),
        dirty_share_percent: one_of(rng, &[5, 30, 75, 75, 75, 90]),
    }
}

pub fn of_volume(rng: &mut Rng) -> VolumeSettings {
    let any_policy = CachingPolicy::every().nth(rng.usize(..14)).unwrap();
    VolumeSettings {
        tiering_policy: TieringPolicy::ALL[rng.usize(..4)],
        reserve_space: false,
        caching_policy: one_of(rng, &[CachingPolicy::AUTO, any_policy]),
        retention: one_of(rng, &[Retention::Low, Retention::Normal, Retention::High]),
        pinned: false,
        min_share_percent: one_of(rng, &[0, 0, 20]),
        max_share_percent: one_of(rng, &[20, 60, 100, 100]),
        node_cache: one_of(rng, &[Priority::Normal, Priority::Normal, Priority::Keep, Priority::Reuse]),
        iops_limit: one_of(rng, &[0, 0, 0, 0, 0, 500]),
        bandwidth_limit: one_of(rng, &[0, 0, 0, 0, 0, 20 << 20]),
    }
}

pub fn of_node_cache(rng: &mut Rng) -> Modes {
    Modes {
        enable: rng.u8(..5) > 0,
        normal_data_blocks: rng.u8(..5) > 0,
        readahead_blocks: rng.bool(),
        lopri_blocks: rng.bool(),
    }
}

/// Only the default settings let a volume share the blocks of a copy.
pub fn of_volume_that(copies: bool, rng: &mut Rng) -> VolumeSettings {
    if copies && rng.u8(..8) > 0 { VolumeSettings::default() } else { of_volume(rng) }
}
