//! Fetching the neighbours of misses.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use tierline_engine::PoolOptions;
use tierline_engine::format::Tuning;
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::Recents;
use tierline_policies::sizing::{Access, Curve, Subject, Tally};
use tierline_reactor::device::{Channel, Operation};
use tierline_reactor::{spawn, time};

use crate::intercepted::intercepted;
use crate::rig::{Host, Machine, Running, settle};
use crate::table::{Stream, Table};

const AREAS: u64 = 512;
const SLOTS: u32 = 1024;

async fn create(table: &Table, running: &Running) -> Host {
    let tuning = Tuning { slots_max: Some(SLOTS), ..table.options().tuning };
    let host = Table::create_with(running, PoolOptions { tuning, ..table.options() }).await;
    Stream::FILL.run(&host, 0..AREAS / 4).await;
    host
}

/// Each visit reads eight blocks near each other, in no order.
fn visits(seed: u64, count: usize) -> Vec<u64> {
    let mut rng = Rng::with_seed(seed);
    let visit = |_| {
        let first = rng.u64(..AREAS) * 64 + rng.u64(..48);
        let mut blocks = Vec::from_iter(first..first + 16);
        rng.shuffle(&mut blocks);
        blocks.into_iter().take(8)
    };
    (0..count).flat_map(visit).collect()
}

#[test]
fn clustered_reads_take_one_hdd_request_for_several_as_the_model_says() {
    Machine::default().run(1, async |running| {
        let table = Table::new(2, 2);
        let (host, blocks) = (create(&table, &running).await, visits(1, 1000));
        let before = table.hdd_reads();
        let hits = host.hits(blocks.iter().copied()).await;
        let (stats, requests) = (host.stats().await, table.hdd_reads() - before);
        assert!(hits > 5000 && requests <= 8000 - hits + 50, "{hits} hits, {requests} requests");
        assert!((hits * 4 / 5..=hits).contains(&stats.read_cache_prefetch_hits));
        assert!(stats.read_cache_prefetches < 5 * stats.read_cache_prefetch_hits);

        let mut curve = Curve::new(Subject::Cache(Default::default()), [(stats.ssd_size_bytes, 1.0)], 0);
        let (mut samplers, mut tally, recents) =
            ([curve.sampler(blocks.len())], Tally::default(), Recents::default());
        for offset in blocks.iter().map(|block| block * 4096) {
            let (kind, arrival, policy) =
                (recents.classify(false, offset, 4096), Arrival::RandomRead, CachingPolicy::AUTO);
            samplers[0]
                .observe(Access { time: 0, volume: 1, offset, len: 4096, arrival, kind, policy }, false);
        }
        curve.take(&mut samplers, &mut tally);
        curve.run(usize::MAX, &mut tally);
        let (predicted, counted) =
            (curve.report(&tally).curve[0].hdd_time_percent.unwrap(), requests as f64 / 80.0);
        assert!((predicted - counted).abs() < 7.0, "{predicted} and {counted}");
    });
}

#[test]
fn what_was_learnt_outlasts_a_shutdown_and_a_power_cut() {
    for cuts_power in [false, true] {
        let (table, first) = (Table::new(2, 2), Machine::default());
        let used = table.clone();
        first.run(1, async move |running| {
            let mut host = create(&used, &running).await;
            host.hits(visits(1, 400)).await;
            if cuts_power {
                time::sleep(Duration::from_secs(60)).await;
                host.tend().await;
            } else {
                host.pool.close().await.unwrap();
            }
        });
        table.cut_power();
        Machine::default().run(1, async move |running| {
            let host = table.open(&running).await;
            host.hits(visits(2, 20)).await;
            let used = host.stats().await.read_cache_prefetch_hits;
            assert!(used > 80, "{used}");
        });
    }
}

#[test]
fn write_waits_for_no_fetch_and_is_not_undone_by_one() {
    Machine::default().run(1, async |running| {
        let (mut host, mut rng) = (create(&Table::new(2, 2), &running).await, Rng::with_seed(1));
        host.hits(visits(1, 400)).await;
        // The write goes straight on to the HDDs, so nothing on the SSDs shows the fetched copy to be old.
        host.configure(|volume| volume.caching_policy = "random_read".parse().unwrap()).await.unwrap();
        for (round, area) in crate::rig::scattered(AREAS).into_iter().take(60).enumerate() {
            let (missed, byte, delays) =
                (area * 64 + 20, round as u8 + 2, [(); 2].map(|()| Duration::from_micros(rng.u64(..300))));
            let read = async {
                time::sleep(delays[0]).await;
                host.read(missed).await.unwrap();
            };
            let change = async {
                time::sleep(delays[1]).await;
                let began = time::now();
                host.write(missed + 1, 1, byte).await.unwrap();
                assert!(time::now() - began < Duration::from_millis(4));
                host.engine.discard(host.volume, (missed + 2) * 4096, 4096).await.unwrap();
                host.write(missed + 2, 1, byte).await.unwrap();
            };
            futures::join!(read, change);
            settle().await;
            assert_eq!([host.read(missed + 1).await, host.read(missed + 2).await], [Ok(byte); 2]);
        }
    });
}

#[test]
fn fetch_that_outlasts_a_write_and_its_destage_does_not_bring_the_old_data_back() {
    Machine::default().run(1, async |running| {
        let (table, is_slow) = (Table::new(2, 2), Arc::new(AtomicBool::new(false)));
        let hdd = table.hdds.iter().map(|disk| {
            let is_slow = is_slow.clone();
            intercepted(disk, move |disk, request| {
                let (disk, waits) =
                    (disk.clone(), is_slow.load(Relaxed) && request.operation() == Operation::Read);
                spawn(async move {
                    time::sleep(Duration::from_secs(if waits { 3 } else { 0 })).await;
                    disk.submit(request);
                });
            })
        });
        let tuning = Tuning { slots_max: Some(SLOTS), ..table.options().tuning };
        let options = PoolOptions { hdd: hdd.collect(), tuning, ..table.options() };
        let mut host = Table::create_with(&running, options).await;
        Stream::FILL.run(&host, 0..AREAS / 4).await;
        host.hits(visits(1, 400)).await;
        host.configure(|volume| volume.caching_policy = "random_read".parse().unwrap()).await.unwrap();
        let fetched = host.stats().await.read_cache_prefetches;
        for missed in crate::rig::scattered(AREAS).into_iter().take(10).map(|area| area * 64 + 20) {
            is_slow.store(true, Relaxed);
            let write = async {
                time::sleep(Duration::from_millis(1)).await;
                is_slow.store(false, Relaxed);
                host.write(missed + 1, 1, 2).await.unwrap();
            };
            futures::join!(host.read(missed), write).0.unwrap();
            settle().await;
            assert_eq!(host.read(missed + 1).await, Ok(2));
        }
        assert!(host.stats().await.read_cache_prefetches > fetched);
    });
}
