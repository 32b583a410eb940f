//! What snapshots cost on modelled HDDs, in virtual time.

use std::time::Duration;

use tierline_engine::format::{RaidLevel, Tuning};
use tierline_engine::{Pool, PoolOptions, VolumeOptions};

use crate::rig::{Host, MIB, Machine, Running, devices, modelled, scattered, settle, ssd};

const MEBIBYTES: u64 = 96;

/// Its volume is full, and its cache far smaller. The node keeps as many leaves in memory as a real one.
async fn filled(running: &Running, has_cache: bool) -> Host {
    let options = PoolOptions {
        name: "tank".into(),
        hdd: vec![modelled("left", 1 << 40), modelled("right", 1 << 40)],
        cache: devices(&[ssd("a", 256 * MIB, 1), ssd("b", 256 * MIB, 2)][..if has_cache { 2 } else { 0 }]),
        raid: Some(RaidLevel::Mirror),
        tuning: Tuning { shards: Some(2), slots_max: Some(512), ..Tuning::default() },
        ..PoolOptions::default()
    };
    let mut pool = Pool::create(&running.node, options).await.unwrap();
    pool.create_volume(VolumeOptions::new("db", MEBIBYTES * MIB)).await.unwrap();
    let host = Host::new(running, pool);
    host.prefill(MEBIBYTES, 1).await;
    host
}

/// Of what `measure` finds with snapshots, to what it finds without.
fn ratio(
    what: &str,
    has_cache: bool,
    measure: impl AsyncFnOnce(Host, bool) -> Duration + Copy + 'static,
) -> f64 {
    let [without, with] = [false, true].map(|snapshots| {
        let machine = Machine { leaves: 4096, ..Machine::default() };
        machine.run(1, async move |running| measure(filled(&running, has_cache).await, snapshots).await)
    });
    println!(
        "{what}, cache {has_cache}: {with:.2?} against {without:.2?}, or {:.2} times",
        with.div_duration_f64(without)
    );
    with.div_duration_f64(without)
}

#[test]
fn first_writes_after_a_snapshot_take_at_most_half_again_as_long() {
    let measure = async |mut host: Host, snapshots| {
        if snapshots {
            host.snapshot("now").await;
        }
        let one_in_each_chunk = scattered(MEBIBYTES).into_iter().map(|chunk| chunk * 257);
        host.mean_latency(one_in_each_chunk, async |host, block| host.write(block, 1, 2).await.unwrap()).await
    };
    assert!([true, false].into_iter().all(|has_cache| ratio("first writes", has_cache, measure) <= 1.5));
}

#[test]
fn reads_under_two_hundred_snapshots_take_at_most_a_tenth_longer() {
    let measure = async |mut host: Host, snapshots| {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..200 {
            if snapshots {
                host.snapshot(&round.to_string()).await;
            }
            for _ in 0..10 {
                host.write(rng.u64(..MEBIBYTES * 256 - 1), 2, 2).await.unwrap();
            }
        }
        settle().await;
        let blocks = scattered(MEBIBYTES * 256).into_iter().take(3000);
        host.mean_latency(blocks, async |host, block| _ = host.read(block).await.unwrap()).await
    };
    assert!([true, false].into_iter().all(|has_cache| ratio("reads", has_cache, measure) <= 1.1));
}
