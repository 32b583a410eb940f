//! What tiering gains and costs on modelled HDDs, in virtual time.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::Control;
use tierline_policies::tiering::{Rate, State, Tier, TieringPolicy};
use tierline_reactor::time;

use super::week::skewed;
use super::{HOUR, MONDAY, tiered};
use crate::rig::{Host, MIB, Machine, modelled, settle, ssd};

const SLICES: u64 = 64;
const BLOCKS_PER_CHUNK: u64 = 4;

/// The flash tier holds 12% of the data, and the cache 6% of the blocks that are used. Three reads come for each write.
fn mean_latency(has_cache: bool, has_flash: bool) -> Duration {
    Machine { leaves: 4096, ..Machine::default() }.run(1, async move |running| {
        let mut groups = vec![(Tier::Capacity, modelled("hdd", 4096 * MIB))];
        groups.extend(has_flash.then(|| (Tier::Flash, Arc::new(ssd("flash", 320 * MIB, 1)) as _)));
        let mut host = tiered(&running, groups, if has_cache { 512 } else { 0 }).await;
        host.occupy(SLICES).await;
        host.set_policy(TieringPolicy::Auto).await;
        let (mut rng, count) = (fastrand::Rng::with_seed(1), Cell::new(0));
        let mut blocks = |count| {
            Vec::from_iter((0..count).map(|_| skewed(&mut rng, 30, SLICES) + rng.u64(..BLOCKS_PER_CHUNK)))
        };
        let request = async |host: &Host, block| match count.replace(count.get() + 1) % 4 {
            0 => host.write(block, 1, 1).await.unwrap(),
            _ => _ = host.read(block).await.unwrap(),
        };
        for hour in 9..26 {
            host.mean_latency(blocks(600), &request).await;
            host.tend_at(MONDAY + hour * HOUR).await;
        }
        host.mean_latency(blocks(4000), &request).await
    })
}

#[test]
fn cache_and_tiering_each_lower_latency_and_both_together_most() {
    let [neither, cache, tiering, both] = [(false, false), (true, false), (false, true), (true, true)]
        .map(|(cache, flash)| mean_latency(cache, flash));
    println!(
        "mean latency: {neither:.2?} with neither, {cache:.2?} with a cache, {tiering:.2?} with tiering, {both:.2?} with both"
    );
    assert!(cache.max(tiering) < neither && both < cache.min(tiering));
}

async fn iops(host: &Host, depth: u64) -> f64 {
    let (began, count, span) = (time::now(), Cell::new(0), Duration::from_secs(20));
    let reader = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while time::now() - began < span {
            host.read(rng.u64(..128 * 256)).await.unwrap();
            count.set(count.get() + 1);
        }
    };
    join_all((0..depth).map(reader)).await;
    f64::from(count.get()) / (time::now() - began).as_secs_f64()
}

#[test]
fn relocation_at_the_low_rate_costs_hosts_less_than_a_tenth() {
    for (reactors, depth) in [(1, 1), (2, 16)] {
        Machine { reactors, leaves: 4096, ..Machine::default() }.run(1, async move |running| {
            let groups = vec![
                (Tier::Capacity, modelled("slow", 1 << 40)),
                (Tier::Performance, modelled("fast", 1 << 40)),
            ];
            let mut host = tiered(&running, groups, 0).await;
            host.prefill(128, 1).await;
            // Hosts read a volume that stays, so that they gain nothing from the move.
            host.turn_to("moving").await;
            host.set_policy(TieringPolicy::Lowest).await;
            host.prefill(160, 1).await;
            host.set_policy(TieringPolicy::Highest).await;
            host.turn_to("db").await;
            settle().await;
            let usual = iops(&host, depth).await;
            host.pool
                .control_relocation(Control::Start { rate: Some(Rate::Low), seconds: None }, MONDAY)
                .await
                .unwrap();
            let (kept, moved) = (iops(&host, depth).await / usual, host.stats().await.relocated.total());
            host.pool.tend(MONDAY).await.unwrap();
            println!(
                "{depth} reads in flight keep {kept:.3} of {usual:.0} IOPS, while {:.1} MiB/s move",
                (moved / MIB) as f64 / 20.0
            );
            assert!(kept > 0.9 && moved > 0 && host.state() == State::Active);
        });
    }
}
