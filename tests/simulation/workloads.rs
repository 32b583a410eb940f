//! How volumes fare beside each other, and when their load changes.

use fastrand::Rng;
use tierline_engine::VolumeChange;
use tierline_engine::{Error, VolumeOptions};
use tierline_policies::Algorithm;
use tierline_policies::settings::VolumeSettings;
use tierline_policies::shares::Retention;
use tierline_reactor::Payload;

use crate::rig::{Host, MIB, Machine, Rig, scattered, settle};

const CACHE_BLOCKS: u64 = 8192;

fn with_two_volumes(algorithm: Algorithm, test: impl AsyncFnOnce(Host) + 'static) {
    Machine::default().run(1, async move |running| {
        let mut host =
            Rig { algorithm, ..Rig::with_cache_blocks(CACHE_BLOCKS as u32) }.create(&running).await;
        for (name, mebibytes) in [("other", 320), ("db", 128)] {
            host.turn_to(name).await;
            host.prefill(mebibytes, 1).await;
        }
        test(host).await;
    });
}

/// Reads `count` blocks of `db`, from a set of half the cache's size at `first`, the earlier ones more often. One
/// read in twenty strays. Returns the percentage of hits.
async fn hot_reads(host: &mut Host, rng: &mut Rng, first: u64, count: u64) -> f64 {
    host.turn_to("db").await;
    let block = |_| match rng.u8(..20) {
        0 => rng.u64(..32_768),
        _ => first + rng.u64(..CACHE_BLOCKS / 2).min(rng.u64(..CACHE_BLOCKS / 2)),
    };
    100.0 * host.hits((0..count).map(block)).await as f64 / count as f64
}

/// The points of hits that `db` loses while `other` does a round of `disturb` after each 250 of its reads.
async fn loss(host: &mut Host, mut disturb: impl AsyncFnMut(&Host, u64)) -> f64 {
    let mut rng = Rng::with_seed(1);
    hot_reads(host, &mut rng, 0, 60_000).await;
    let (alone, mut beside) = (hot_reads(host, &mut rng, 0, 20_000).await, 0.0);
    assert!(alone > 90.0, "{alone}");
    for round in 0..80 {
        host.turn_to("other").await;
        disturb(host, round).await;
        beside += hot_reads(host, &mut rng, 0, 250).await / 80.0;
    }
    alone - beside
}

/// All rounds together read ten times the cache.
async fn scan(host: &Host, round: u64) {
    for offset in (round * 4 * MIB..).step_by(65_536).take(64) {
        host.engine.read(host.volume, &mut Payload::recycled(offset, 65_536)).await.unwrap();
    }
}

/// Random reads and overwrites, eight for each read of `db`, in twice the cache's size.
async fn noise(host: &Host, round: u64) {
    let mut rng = Rng::with_seed(round);
    for block in std::iter::repeat_with(|| rng.u64(..2 * CACHE_BLOCKS)).take(2000) {
        if block % 8 == 0 { host.write(block, 1, 1).await } else { host.read(block).await.map(drop) }
            .unwrap();
    }
}

#[test]
fn scan_of_ten_times_the_cache_costs_a_hot_volume_under_two_points() {
    // `adaptive` has to hold even if the policy admits the scan.
    for (algorithm, policy) in
        Algorithm::ALL.map(|algorithm| (algorithm, "auto")).into_iter().chain([(Algorithm::Adaptive, "all")])
    {
        with_two_volumes(algorithm, async move |mut host| {
            host.turn_to("other").await;
            host.configure(|volume| volume.caching_policy = policy.parse().unwrap()).await.unwrap();
            let loss = loss(&mut host, scan).await;
            println!("a scan under {algorithm} and {policy} costs {loss:.2} points");
            assert!(loss < 2.0);
        });
    }
}

#[test]
fn noisy_neighbour_held_to_its_share_costs_a_hot_volume_under_two_points() {
    for algorithm in Algorithm::ALL {
        with_two_volumes(algorithm, async move |mut host| {
            host.turn_to("other").await;
            host.configure(|volume| volume.max_share_percent = 25).await.unwrap();
            let held = loss(&mut host, async |host, round| {
                noise(host, round).await;
                assert!(host.volume_stats().await.cached_bytes <= CACHE_BLOCKS / 4 * 4096);
            });
            let held = held.await;
            host.turn_to("other").await;
            assert!(host.volume_stats().await.cached_bytes > CACHE_BLOCKS / 5 * 4096);
            host.configure(|volume| volume.max_share_percent = 100).await.unwrap();
            let free = loss(&mut host, noise).await;
            println!(
                "a noisy neighbour under {algorithm} costs {held:.2} points if held, and {free:.2} if not"
            );
            assert!(held < 2.0 && free > 2.0 * held);

            host.turn_to("other").await;
            host.configure(|volume| volume.max_share_percent = 5).await.unwrap();
            settle().await;
            assert!(host.volume_stats().await.cached_bytes <= CACHE_BLOCKS / 20 * 4096);
        });
    }
}

#[test]
fn change_of_working_set_is_followed() {
    for algorithm in Algorithm::ALL {
        with_two_volumes(algorithm, async move |mut host| {
            let (mut rng, mut first_rate) = (Rng::with_seed(1), None);
            // Together they are three times the cache.
            for first in (0..6).map(|set| set * CACHE_BLOCKS / 2) {
                hot_reads(&mut host, &mut rng, first, 40_000).await;
                let rate = hot_reads(&mut host, &mut rng, first, 10_000).await;
                println!("under {algorithm} the set at {first} gets {rate:.2}%");
                assert!(rate > 88.0 && rate > *first_rate.get_or_insert(rate) - 3.0);
            }
        });
    }
}

/// The blocks that `db` has after both volumes have read alike, in more than the cache holds.
fn blocks_after_a_contest(algorithm: Algorithm, change: fn(&mut VolumeSettings)) -> u64 {
    let blocks = std::rc::Rc::new(std::cell::Cell::new(0));
    let result = blocks.clone();
    with_two_volumes(algorithm, async move |mut host| {
        host.configure(change).await.unwrap();
        let mut rng = Rng::with_seed(1);
        for name in ["other", "db"].repeat(150) {
            host.turn_to(name).await;
            host.hits((0..200).map(|_| rng.u64(..CACHE_BLOCKS))).await;
        }
        blocks.set(host.volume_stats().await.cached_bytes / 4096);
    });
    result.get()
}

#[test]
fn retention_and_a_minimum_share_decide_whose_blocks_stay() {
    for algorithm in Algorithm::ALL {
        let changes: [fn(&mut VolumeSettings); 4] = [
            |volume| volume.retention = Retention::Low,
            |_| {},
            |volume| volume.retention = Retention::High,
            |volume| (volume.retention, volume.min_share_percent) = (Retention::Low, 70),
        ];
        let [low, normal, high, assured] = changes.map(|change| blocks_after_a_contest(algorithm, change));
        println!("under {algorithm}: {low} {normal} {high} {assured}");
        assert!(low + 400 < normal && normal + 400 < high && assured >= CACHE_BLOCKS * 69 / 100);
    }
}

#[test]
fn pinned_volume_is_loaded_unasked_and_outlasts_any_load() {
    for algorithm in Algorithm::ALL {
        with_two_volumes(algorithm, async |mut host| {
            let refusal = host.configure(|volume| volume.pinned = true).await;
            assert!(matches!(refusal, Err(Error::Conflict(reason)) if reason.contains("may take 24.0 MiB")));
            host.pool.create_volume(VolumeOptions::new("small", 16 * MIB)).await.unwrap();
            host.turn_to("small").await;
            host.prefill(12, 1).await;
            host.configure(|volume| volume.pinned = true).await.unwrap();
            settle().await;
            assert_eq!(host.volume_stats().await.cached_bytes, 12 * MIB);
            host.write(3072, 1024, 2).await.unwrap();
            assert!(host.pool.change_volume("small", VolumeChange::size(25 * MIB)).await.is_err());

            host.turn_to("other").await;
            for round in 0..20 {
                noise(&host, round).await;
            }
            host.turn_to("small").await;
            assert_eq!(host.hits(scattered(4096)).await, 4096);
        });
    }
}
