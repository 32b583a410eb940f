//! The node's read cache: its order of eviction, its warmth, and its failures.

use tierline_engine::{Error, NodeCache, Pool};
use tierline_reactor::sim::Faults;

use crate::rig::{Host, MIB, Machine, Rig, Running, devices, scattered, settle, ssd};

const TWO_CORES: Machine = Machine { reactors: 2, memory_cache: 0, leaves: 64, number: 0 };

async fn warm(rig: &Rig, running: &Running) -> (NodeCache, Host) {
    let host = rig.create(running).await;
    let cache = NodeCache::create(&running.node, devices([&rig.ssd]), false, None).await.unwrap();
    host.prefill(64, 1).await;
    host.hits(scattered(1000)).await;
    settle().await;
    (cache, host)
}

/// A pool without SSDs and a node cache that has its first 1000 blocks, both closed.
fn closed_warm() -> Rig {
    let rig = Rig::with_cache_blocks(0);
    let used = rig.clone();
    TWO_CORES.run(1, async move |running| {
        let (cache, host) = warm(&used, &running).await;
        host.pool.close().await.unwrap();
        cache.close().await.unwrap();
    });
    rig.cut_power();
    rig
}

/// Opens both, and returns the hits among the first 1000 blocks, which must all hold `byte`.
fn hits_after_opening(rig: &Rig, machine: Machine, byte: u8) -> u64 {
    let rig = rig.clone();
    machine.run(9, async move |running| {
        let cache = NodeCache::open(&running.node, devices([&rig.ssd]), None).await.unwrap();
        let host = rig.open(&running).await.unwrap();
        for block in scattered(1000) {
            assert_eq!(host.read(block).await, Ok(byte));
        }
        cache.stats().await.unwrap().normal_lev0.hit
    })
}

#[test]
fn cache_is_warm_after_a_clean_shutdown_and_cold_after_a_crash() {
    let rig = closed_warm();
    assert_eq!(hits_after_opening(&rig, TWO_CORES, 1), 1000);
    rig.cut_power();
    assert_eq!(hits_after_opening(&rig, TWO_CORES, 1), 0);
    assert_eq!(hits_after_opening(&closed_warm(), Machine::default(), 1), 0);
}

#[test]
fn cache_that_was_absent_while_its_pool_changed_never_serves_the_old_data() {
    for (has_another_cache, closes) in [(false, false), (false, true), (true, true)] {
        let rig = closed_warm();
        let alone = rig.clone();
        TWO_CORES.run(2, async move |running| {
            if has_another_cache {
                NodeCache::create(&running.node, devices([&ssd("other", 64 * MIB, 3)]), false, None)
                    .await
                    .unwrap();
            }
            let host = alone.open(&running).await.unwrap();
            host.prefill(4, 2).await;
            if closes {
                host.pool.close().await.unwrap();
            }
        });
        rig.cut_power();
        assert_eq!(hits_after_opening(&rig, TWO_CORES, 2), 0);
    }
}

#[test]
fn cache_that_comes_late_or_meets_an_earlier_image_of_its_pool_is_cold() {
    let rig = closed_warm();
    let image = TWO_CORES.run(2, async move |running| {
        let host = rig.open(&running).await.unwrap();
        host.prefill(4, 2).await;
        let cache = NodeCache::open(&running.node, devices([&rig.ssd]), None).await.unwrap();
        assert_eq!(host.read(77).await, Ok(2));

        let image = Rig { hdd: rig.hdd.duplicate(), ..rig };
        host.prefill(4, 3).await;
        host.hits(scattered(1000)).await;
        settle().await;
        host.pool.close().await.unwrap();
        cache.close().await.unwrap();
        image
    });
    assert_eq!(hits_after_opening(&image, TWO_CORES, 2), 0);
}

#[test]
fn first_in_is_first_out_and_a_write_invalidates() {
    Machine::default().run(1, async |running| {
        let rig = Rig { ssd: ssd("ssd", 24 * MIB, 2), ..Rig::with_cache_blocks(0) };
        let (cache, host) = warm(&rig, &running).await;
        let (order, slots) = (scattered(1000), cache.stats().await.unwrap().size_bytes / 4096);
        assert_eq!(host.hits(order[..30].to_vec()).await, 30);
        host.write(order[999], 1, 2).await.unwrap();

        host.hits(scattered(slots - 900).into_iter().map(|block| 2000 + 3 * block)).await;
        settle().await;
        let stats = cache.stats().await.unwrap();
        assert_eq!(
            (stats.evicts, stats.evicts_ref, stats.invalidates, stats.blocks_used),
            (100, 30, 1, slots - 1)
        );
        assert!(stats.writeio.blocks / stats.writeio.chains > 45);
        assert_eq!(host.hits(order[100..999].to_vec()).await, 899);
        assert_eq!((host.hits(order[..100].to_vec()).await, host.read(order[999]).await), (0, Ok(2)));
    });
}

#[test]
fn failure_or_removal_costs_only_speed() {
    TWO_CORES.run(1, async |running| {
        let rig = Rig::with_cache_blocks(0);
        let (cache, host) = warm(&rig, &running).await;
        let all_read_right = async || {
            for block in scattered(1000) {
                assert_eq!(host.read(block).await, Ok(1));
            }
            settle().await;
        };
        assert!(rig.ssd.corrupt(|_, data| data[0] == 1) >= 1000);
        all_read_right().await;
        assert_eq!(cache.stats().await.unwrap().checksum_errors, 1000);
        rig.ssd.set_faults(Faults::DEAD);
        all_read_right().await;
        assert_eq!(host.volume_stats().await.reads_from_node_cache, 0);
        assert!(cache.stats().await.unwrap().devices.0[0].errors > 1000);

        rig.ssd.set_faults(Faults::NONE);
        all_read_right().await;
        assert_eq!(host.hits(scattered(1000)).await, 1000);
        let (removed, ()) = futures::join!(cache.destroy(), all_read_right());
        assert_eq!((removed.ok(), host.hits(scattered(1000)).await), (Some(()), 0));
    });
}

#[test]
fn cache_serves_every_pool_without_ssds_and_its_devices_are_not_taken_by_accident() {
    Machine::default().run(1, async |running| {
        let (rig, second, hybrid) = (Rig::with_cache_blocks(0), Rig::with_cache_blocks(0), Rig::default());
        let (cache, first) = warm(&rig, &running).await;
        for (rig, byte) in [(second, 2), (hybrid.clone(), 3)] {
            let host = rig.create(&running).await;
            host.prefill(4, byte).await;
            host.hits(scattered(1000)).await;
            settle().await;
            assert_eq!((host.read(5).await, first.read(5).await), (Ok(byte), Ok(1)));
        }
        assert_eq!(cache.stats().await.unwrap().blocks_used, 2000);

        let taken =
            Pool::create(&running.node, Rig { ssd: rig.ssd.clone(), ..Rig::default() }.options()).await;
        assert!(matches!(taken, Err(Error::Conflict(reason)) if reason.contains("a node's read cache")));
        let taken = NodeCache::create(&running.node, devices([&hybrid.hdd]), false, None).await;
        assert!(matches!(taken, Err(Error::Conflict(reason)) if reason.contains("part of the pool")));
    });
}
