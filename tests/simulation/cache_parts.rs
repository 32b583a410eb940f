//! A cache of several mirrored pairs: they join, leave and fail one at a time.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use tierline_engine::format::RaidLevel;
use tierline_engine::{Admission, CacheOptions, NewDevices, Pool, PoolOptions};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, time};

use crate::cache_change::finish;
use crate::rig::{Host, MIB, Machine, devices, scattered, settle, ssd};
use crate::table::{Stream, Table};

const READ: u64 = 1000;
const WRITTEN: u64 = 500;

fn read_blocks() -> impl Iterator<Item = u64> {
    scattered(READ).into_iter().map(|n| n * 64)
}

fn written_blocks() -> impl Iterator<Item = u64> {
    scattered(WRITTEN).into_iter().map(|n| n * 64 + 32)
}

/// Twice, so that they stay.
async fn write_all(host: &Host, byte: u8) {
    for block in written_blocks().chain(written_blocks()) {
        host.write(block, 1, byte).await.unwrap();
    }
}

async fn assert_written(host: &Host, byte: u8) {
    for block in written_blocks() {
        assert_eq!(host.read(block).await, Ok(byte));
    }
}

async fn warm(host: &Host) {
    Stream::FILL.run(host, 0..READ / 4).await;
    host.hits(read_blocks()).await;
    write_all(host, 2).await;
}

fn new_ssds(count: usize, mebibytes: u64) -> Vec<SimDisk> {
    (0..count).map(|n| ssd(&format!("new{n}"), mebibytes * MIB, 1)).collect()
}

/// Changes the cache under random writes, and returns the longest that one took.
async fn change_under_load(host: &mut Host, options: CacheOptions) -> Duration {
    let (Host { pool, engine, volume }, is_done) = (host, Cell::new(false));
    let change = async {
        time::sleep(Duration::from_millis(500)).await;
        pool.change_cache(options).await.unwrap();
        finish(pool).await;
        is_done.set(true);
    };
    let load = async {
        let (mut rng, mut longest) = (Rng::with_seed(1), Duration::ZERO);
        while !is_done.get() {
            let (began, mut data) =
                (time::now(), Payload::copy_of((rng.u64(..READ) * 64 + 48) * 4096, &[3; 4096]));
            engine.write(*volume, &mut data, false).await.unwrap();
            longest = longest.max(time::now() - began);
        }
        longest
    };
    futures::join!(change, load).1
}

#[test]
fn growing_keeps_every_block_and_shrinking_those_that_stay_with_a_short_pause() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut host = Table::new(2, 2).create(&running).await;
        warm(&host).await;
        let (small, add) = (host.stats().await.ssd_size_bytes, devices(&new_ssds(2, 256)));
        let pause = change_under_load(&mut host, CacheOptions { add, ..CacheOptions::default() }).await;
        let stats = host.stats().await;
        assert!(stats.ssd_size_bytes > 3 * small && stats.ssd_write_cached_bytes >= WRITTEN * 4096);
        assert_eq!((host.hits(read_blocks()).await, host.hits(written_blocks()).await), (READ, WRITTEN));

        // The new pair gets these, once the old has been passed.
        let more = || read_blocks().map(|block| block + 16);
        Stream::writing(MIB, 1).run(&host, 512..700).await;
        host.hits(more()).await;
        let remove = vec![host.member("ssd0").uuid, host.member("ssd1").uuid];
        let pause =
            pause.max(change_under_load(&mut host, CacheOptions { remove, ..CacheOptions::default() }).await);
        assert_eq!(host.stats().await.ssd_size_bytes, stats.ssd_size_bytes - small);
        assert_eq!((host.hits(more()).await, host.hits(read_blocks()).await), (READ, 0));
        assert_written(&host, 2).await;
        println!("the longest pause took {pause:?}");
        assert!(pause < Duration::from_secs(1));
    });
}

#[test]
fn switch_reads_no_slot_table_of_a_pair_that_stays() {
    Machine::default().run(1, async |running| {
        let mut table = Table::new(2, 0);
        table.ssds = new_ssds(2, 16 << 10);
        let mut host = table.create(&running).await;
        let read = async |host: &Host| host.stats().await.devices.0[6].read_bytes;
        let (table_bytes, add) = (read(&host).await, devices(&Table::new(2, 2).ssds));
        host.pool.change_cache(CacheOptions { add, ..CacheOptions::default() }).await.unwrap();
        finish(&mut host.pool).await;
        assert!(table_bytes > 64 * MIB && read(&host).await < table_bytes / 16);
    });
}

#[test]
fn lowered_share_is_reached_although_its_blocks_are_on_a_degraded_pair() {
    Machine::default().run(1, async |running| {
        let mut host = Table::new(2, 4).create(&running).await;
        warm(&host).await;
        host.pool.fail_device(host.member("ssd0").uuid).await.unwrap();
        host.configure(|settings| settings.max_share_percent = 1).await.unwrap();
        settle().await;
        assert!(host.volume_stats().await.cached_bytes <= host.stats().await.ssd_size_bytes / 100);
    });
}

#[test]
fn cache_that_changes_its_shape_reads_its_blocks_back() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let options = PoolOptions { cache_raid: Some(RaidLevel::Raid5), ..Table::new(2, 3).options() };
        let mut host = Table::create_with(&running, options).await;
        warm(&host).await;
        host.pool
            .change_cache(CacheOptions { add: devices(&new_ssds(1, 128)), ..CacheOptions::default() })
            .await
            .unwrap();
        finish(&mut host.pool).await;
        settle().await;
        assert_eq!(host.stats().await.ssd_read_cached_bytes / 4096 / 100, (READ + WRITTEN) / 100);
        assert_eq!((host.hits(read_blocks()).await, host.hits(written_blocks()).await), (READ, WRITTEN));
        assert_written(&host, 2).await;
    });
}

#[test]
fn pair_that_gets_another_ssd_is_not_formatted_while_it_serves() {
    Machine::default().run(1, async |running| {
        let mut host = Table::new(2, 4).create(&running).await;
        warm(&host).await;
        let (add, remove) = (devices(&new_ssds(1, 128)), vec![host.member("ssd3").uuid]);
        host.pool.change_cache(CacheOptions { add, remove, ..CacheOptions::default() }).await.unwrap();
        assert_eq!(host.pool.catalog().staying_parts(), 0);
        finish(&mut host.pool).await;
        settle().await;
        assert_eq!(host.hits(read_blocks()).await, READ);
        assert_written(&host, 2).await;
    });
}

#[test]
fn other_pair_takes_the_writes_while_one_is_degraded_and_the_pool_outlives_its_loss() {
    for (failed, survivor) in [(0, 1), (3, 2)] {
        let mut table = Table::new(2, 4);
        let used = table.clone();
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let mut host = used.create(&running).await;
            warm(&host).await;
            let [failed, survivor] = [failed, survivor].map(|n| host.member(&format!("ssd{n}")).uuid);
            host.pool.fail_device(failed).await.unwrap();
            assert!(host.pool.fail_device(survivor).await.is_err());
            let latency = host
                .mean_latency(written_blocks(), async |host, block| host.write(block, 1, 3).await.unwrap());
            assert!(latency.await < Duration::from_millis(1));
            host.tend().await;
            assert_eq!(host.hits(read_blocks()).await, READ);
            write_all(&host, 4).await;
            assert!(host.stats().await.ssd_write_cached_bytes >= WRITTEN * 4096);
            // The journal then names slots of both pairs.
            for block in read_blocks().take(50) {
                host.write(block, 1, 5).await.unwrap();
            }
        });
        table.cut_power();
        table.ssds = [0, 1, 2, 3]
            .into_iter()
            .filter(|n| ![failed, survivor].contains(n))
            .map(|n| table.ssds[n].clone())
            .collect();
        Machine::default().run(1, async move |running| {
            let admission = Admission { takes_over: true, allows_absence: true, memory_available: None };
            let pool =
                Pool::open_with(&running.node, devices(table.hdds.iter().chain(&table.ssds)), admission)
                    .await;
            let host = Host::new(&running, pool.unwrap());
            assert_eq!(host.pool.catalog().cache.as_ref().unwrap().members.len(), 2);
            assert_written(&host, 4).await;
            for (index, block) in read_blocks().enumerate() {
                assert_eq!(host.read(block).await, Ok(if index < 50 { 5 } else { 1 }));
            }
        });
    }
}

#[test]
fn repaired_pair_takes_writes_again_and_a_lost_one_leaves() {
    Machine::default().run(1, async |running| {
        let mut host = Table::new(2, 4).create(&running).await;
        warm(&host).await;
        host.pool.fail_device(host.member("ssd0").uuid).await.unwrap();
        host.tend().await;
        assert_eq!(host.pool.catalog().writing_parts(), 0b10);
        let new = NewDevices { devices: devices(&new_ssds(1, 128)), ..NewDevices::default() };
        host.pool.replace_device(host.member("ssd0").uuid, new).await.unwrap();
        host.tend().await;
        assert_eq!(host.pool.catalog().writing_parts(), 0b11);
        write_all(&host, 3).await;

        for name in ["ssd2", "ssd3"] {
            host.pool.fail_device(host.member(name).uuid).await.unwrap();
            host.tend().await;
        }
        assert_eq!((host.pool.catalog().cache_parts().len(), host.pool.catalog().writing_parts()), (1, 0b1));
        assert_eq!(host.hits(read_blocks()).await, READ);
        assert_written(&host, 3).await;
    });
}
