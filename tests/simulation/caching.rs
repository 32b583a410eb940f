//! Where data goes: the behaviour of the caches, seen through the counters and the devices.

use std::time::Duration;

use futures::future::join_all;
use tierline_policies::Algorithm;
use tierline_policies::settings::CacheSettings;
use tierline_reactor::{Payload, time};

use crate::rig::{Host, MIB, Machine, Rig, scattered, settle};

fn with_host(rig: Rig, machine: Machine, test: impl AsyncFnOnce(Host, Rig) + 'static) {
    machine.run(1, async |running| test(rig.create(&running).await, rig).await);
}

#[test]
fn random_reads_are_cached_and_sequential_io_bypasses_the_ssd() {
    with_host(Rig::default(), Machine::default(), async |host, _| {
        host.prefill(16, 1).await;
        assert_eq!(host.hits(2048..4096).await, 0);
        let stats = host.stats().await;
        assert_eq!(
            (stats.ssd_write_cached_bytes, stats.read_cache_inserts, stats.sequential_reads),
            (0, 32, 2016)
        );

        assert_eq!(host.hits(scattered(1000)).await, 0);
        settle().await;
        assert_eq!(host.hits(scattered(1000)).await, 1000);
        let stats = host.stats().await;
        assert_eq!((stats.read_ops, stats.ssd_read_cached_bytes), (4048, 1032 * 4096));
        assert_eq!((stats.read_hit_latency.count(), stats.read_miss_latency.count()), (1000, 3048));
    });
}

/// The bytes that the pool has read from its HDD and written to it, without the patrol's reads of the label.
async fn hdd_traffic(host: &Host) -> (u64, u64) {
    let hdd = host.stats().await.devices.0.remove(0);
    (hdd.read_bytes, hdd.written_bytes)
}

#[test]
fn only_a_random_overwrite_of_a_random_write_stays_on_the_ssd() {
    with_host(Rig::default(), Machine::default(), async |host, _| {
        let counters = async || {
            settle().await;
            let stats = host.stats().await;
            [
                stats.ssd_write_cached_bytes / 4096,
                stats.write_blks_replaced,
                stats.write_cache_inserts,
                stats.wc_write_blks_overwritten,
            ]
        };
        host.write(7, 1, 1).await.unwrap();
        assert_eq!(counters().await, [0, 0, 0, 0]);
        let hdd = hdd_traffic(&host).await;
        host.write(7, 1, 2).await.unwrap();
        assert_eq!(counters().await, [1, 1, 1, 0]);
        host.write(7, 1, 3).await.unwrap();
        assert_eq!(counters().await, [1, 2, 1, 1]);
        assert_eq!((host.read(7).await, hdd_traffic(&host).await), (Ok(3), hdd));

        host.prefill(1, 4).await;
        host.write(7, 1, 5).await.unwrap();
        assert_eq!(counters().await, [0, 2, 1, 1]);
        assert_eq!(host.stats().await.write_blks, 260);
    });
}

#[test]
fn small_writes_wait_for_no_hdd_even_when_new_or_misaligned() {
    with_host(Rig::default(), Machine::default(), async |host, rig| {
        host.prefill(1, 1).await;
        let hdd = rig.hdd.counts();
        for offset in [4096 + 512, 900 * MIB + 3584] {
            host.engine.write(host.volume, &mut Payload::copy_of(offset, &[2; 1024]), false).await.unwrap();
        }
        assert_eq!(rig.hdd.counts(), hdd);
    });
}

#[test]
fn destage_merges_neighbours_written_in_any_order() {
    with_host(Rig::default(), Machine::default(), async |host, rig| {
        let before = rig.hdd.counts();
        join_all(scattered(1024).into_iter().map(|block| host.write(block, 1, 1))).await;
        settle().await;
        let after = rig.hdd.counts();
        assert_eq!((after.writes - before.writes, after.bytes_written - before.bytes_written), (4, 4 * MIB));
    });
}

#[test]
fn hot_blocks_outlast_a_flood_of_blocks_read_once() {
    with_host(Rig::with_cache_blocks(1024), Machine::default(), async |host, _| {
        host.prefill(64, 1).await;
        let hot = || scattered(100).into_iter().map(|block| block * 160);
        host.hits(hot().chain(hot()).chain(hot())).await;
        for flood in scattered(16_384).chunks(512) {
            host.hits(flood.iter().copied()).await;
            assert_eq!(host.hits(hot().chain(hot())).await, 200);
        }
        assert!(host.stats().await.read_cache_evicts > 14_000);
    });
}

#[test]
fn cache_full_of_hot_reads_takes_writes_at_once() {
    with_host(Rig::with_cache_blocks(1024), Machine::default(), async |host, _| {
        host.prefill(4, 1).await;
        for _ in 0..4 {
            host.hits(scattered(1024)).await;
        }
        assert!(host.stats().await.ssd_read_cached_bytes >= 890 * 4096);
        for block in scattered(300) {
            host.write(100_000 + block * 37, 1, 2).await.unwrap();
        }
        assert_eq!(host.stats().await.ssd_write_cached_bytes, 300 * 4096);
    });
}

#[test]
fn sustained_overwrites_slow_down_but_never_stall_fail_or_pass_the_dirty_limit() {
    with_host(Rig::with_cache_blocks(1024), Machine::default(), async |host, _| {
        let writer = async |first: u64| {
            for block in [scattered(500), scattered(500), scattered(500)].concat() {
                let began = time::now();
                host.write(block * 48 + first * 3, 1, 1).await.unwrap();
                assert!(time::now() - began < Duration::from_secs(1));
                assert!(host.stats().await.ssd_write_cached_bytes <= (768 + 16) * 4096);
            }
        };
        join_all((0..16).map(writer)).await;
        assert!(host.stats().await.write_cache_destages > 10_000);
    });
}

#[test]
fn block_reaches_the_ssd_when_dram_evicts_it() {
    with_host(Rig::default(), Machine { memory_cache: MIB, ..Machine::default() }, async |host, rig| {
        host.prefill(8, 1).await;
        let blocks = scattered(2048);
        host.hits(blocks[..256].to_vec()).await;
        let (hdd, ssd) = (rig.hdd.counts(), rig.ssd.counts());
        host.hits(blocks[..256].to_vec()).await;
        assert_eq!(
            (rig.hdd.counts(), rig.ssd.counts(), host.stats().await.read_cache_inserts),
            (hdd, ssd, 0)
        );

        host.hits(blocks[256..512].to_vec()).await;
        settle().await;
        assert_eq!(host.hits(blocks[..256].to_vec()).await, 256);
    });
}

#[test]
fn stream_is_read_ahead_into_dram_across_reactors() {
    let (rig, machine) =
        (Rig::default(), Machine { reactors: 2, memory_cache: 16 * MIB, ..Machine::default() });
    machine.run(1, async move |running| {
        let host = rig.create(&running).await;
        host.prefill(32, 1).await;
        let reads_before = rig.hdd.counts().reads;
        for block in 0..8192 {
            running.engines[block as usize % 2]
                .read(host.volume, &mut Payload::recycled(block * 4096, 4096))
                .await
                .unwrap();
        }
        let (pool, volumes) = host.pool.stats().await.unwrap();
        assert!(volumes.values().all(|volume| volume.reads_from_memory > 8100), "{volumes:?}");
        let reads = rig.hdd.counts().reads - reads_before;
        assert!(reads < 200 && pool.read_cache_inserts <= 32, "{reads} reads, and {pool:?}");
    });
}

#[test]
fn cache_is_warm_after_a_power_cut_on_another_core_count() {
    let rig = Rig::default();
    with_host(rig.clone(), Machine::default(), async |host, _| {
        host.prefill(8, 1).await;
        host.hits(scattered(2048)).await;
        time::sleep(Duration::from_millis(100)).await;
    });
    rig.cut_power();
    Machine { reactors: 3, ..Machine::default() }.run(2, async move |running| {
        assert_eq!(rig.open(&running).await.unwrap().hits(scattered(2048)).await, 2048);
    });
}

#[test]
fn maps_that_leave_memory_are_read_back_from_the_ssd() {
    with_host(Rig::default(), Machine { leaves: 4, ..Machine::default() }, async |host, rig| {
        // A leaf has room for 128 of these.
        let places = |count, step| scattered(count).into_iter().map(move |place| place * step * 256);
        let far_apart = || places(40, 100);
        for block in places(4000, 1) {
            host.write(block, 1, 1).await.unwrap();
        }
        for _ in 0..3 {
            settle().await;
            host.hits(far_apart()).await;
        }
        let (hdd, ssd) = (rig.hdd.counts(), rig.ssd.counts());
        assert_eq!(host.hits(far_apart()).await, 40);
        assert_eq!(rig.hdd.counts(), hdd);
        assert!(rig.ssd.counts().reads - ssd.reads > 50);
    });
}

#[test]
fn freed_ssd_space_is_trimmed() {
    with_host(Rig::default(), Machine::default(), async |host, rig| {
        host.prefill(8, 1).await;
        host.hits(scattered(2048)).await;
        settle().await;
        assert_eq!(rig.ssd.counts().bytes_discarded, 0);
        host.engine.discard(host.volume, 0, 8 * MIB).await.unwrap();
        settle().await;
        assert_eq!(rig.ssd.counts().bytes_discarded, 8 * MIB);
    });
}

#[test]
fn page_is_promoted_whole_on_its_third_access_and_idle_time_cleans_it() {
    with_host(
        Rig { algorithm: Algorithm::Promotion, ..Rig::default() },
        Machine::default(),
        async |host, rig| {
            host.prefill(16, 1).await;
            let blocks = async || {
                time::sleep(Duration::from_secs(2)).await;
                let stats = host.stats().await;
                [stats.ssd_read_cached_bytes / 4096, stats.ssd_write_cached_bytes / 4096]
            };
            host.hits([1609, 1600]).await;
            assert_eq!(blocks().await, [0, 0]);
            host.write(1605, 1, 2).await.unwrap();
            assert_eq!(blocks().await, [15, 1]);

            let hdd = rig.hdd.counts();
            host.write(1612, 1, 3).await.unwrap();
            assert_eq!((host.hits(1600..1616).await, rig.hdd.counts()), (16, hdd));
            settle().await;
            assert_eq!((blocks().await, host.read(1612).await), ([16, 0], Ok(3)));

            for _ in 0..4 {
                host.engine.read(host.volume, &mut Payload::recycled(8 * MIB, MIB as usize)).await.unwrap();
                host.engine.discard(host.volume, 12 * MIB + 512, 512).await.unwrap();
            }
            assert_eq!(blocks().await, [16, 0]);
        },
    );
}

#[test]
fn lowering_the_dirty_share_destages_down_to_it_and_a_new_algorithm_keeps_the_cache() {
    for algorithm in Algorithm::ALL {
        with_host(Rig::with_cache_blocks(4096), Machine::default(), async move |mut host, _| {
            for block in [scattered(1500), scattered(1500)].concat() {
                host.write(block * 7, 1, 1).await.unwrap();
            }
            assert_eq!(host.stats().await.ssd_write_cached_bytes, 1500 * 4096);
            let settings = CacheSettings { cache_algorithm: algorithm, dirty_share_percent: 10 };
            host.pool.configure_cache(settings).await.unwrap();
            time::sleep(Duration::from_secs(3)).await;
            let dirty = host.stats().await.ssd_write_cached_bytes / 4096;
            assert!((200..=409).contains(&dirty), "{algorithm:?}: {dirty}");
            assert_eq!(host.hits(scattered(1500).into_iter().map(|block| block * 7)).await, 1500);
        });
    }
}
