//! Adding and removing SSDs. The power cuts do it too, at random moments.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierline_engine::format::DEVICE_HEAD_BYTES;
use tierline_engine::{CacheOptions, Error, Failure, Phase, Pool, PoolOptions, VolumeOptions, read_label};
use tierline_policies::Algorithm;
use tierline_pool::view::View;
use tierline_reactor::device::{Channel, Device, Operation};
use tierline_reactor::sim::{Faults, SimDisk};
use tierline_reactor::{Payload, spawn, time};

use crate::intercepted::intercepted;
use crate::rig::{Host, MIB, Machine, Rig, devices, scattered, ssd, task};

fn adding(disk: &SimDisk) -> CacheOptions {
    CacheOptions { add: devices([disk]), ..CacheOptions::default() }
}

fn removing(pool: &Pool, count: usize) -> CacheOptions {
    let members = &pool.catalog().cache.as_ref().unwrap().members;
    CacheOptions {
        remove: members[..count].iter().map(|member| member.uuid).collect(),
        ..CacheOptions::default()
    }
}

pub async fn finish(pool: &mut Pool) {
    while pool.progress().is_some() {
        pool.advance().await.unwrap();
        time::sleep(Duration::from_millis(20)).await;
    }
}

async fn make_dirty(host: &Host, blocks: u64) {
    for block in [scattered(blocks), scattered(blocks)].concat() {
        host.write(block * 3, 1, block as u8 | 1).await.unwrap();
    }
}

#[test]
fn cache_full_of_dirty_data_is_removed_under_every_algorithm() {
    for algorithm in [Algorithm::Adaptive, Algorithm::Promotion, Algorithm::Temperature] {
        let rig = Rig { algorithm, ..Rig::with_cache_blocks(2048) };
        let cached = rig.clone();
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let mut host = cached.create(&running).await;
            make_dirty(&host, 900).await;
            make_dirty(&host, 900).await;
            let dirty = host.stats().await.ssd_write_cached_bytes;
            assert!(dirty > 2 * MIB, "{algorithm:?} has {dirty}");
            host.pool.change_cache(removing(&host.pool, 1)).await.unwrap();
            host.pool.advance().await.unwrap();
            let progress = host.pool.progress().unwrap();
            assert!(progress.phase == Phase::Draining && progress.total_bytes > dirty / 2);
            finish(&mut host.pool).await;
            assert_eq!(read_label(&running.node, devices([&cached.ssd]).remove(0)).await.unwrap(), None);
        });
        rig.cut_power();
        Machine::default().run(1, async move |running| {
            let host = Rig { slots: Some(0), ..rig }.open(&running).await.unwrap();
            for block in 0..900 {
                assert_eq!(host.read(block * 3).await, Ok(block as u8 | 1));
            }
        });
    }
}

#[test]
fn cache_is_added_grown_and_shrunk_and_each_one_caches() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::with_cache_blocks(0).create(&running).await;
        host.prefill(2, 1).await;
        let mut sizes = Vec::new();
        for step in 0..3 {
            let options =
                if step < 2 { adding(&ssd("ssd", 64 * MIB, step)) } else { removing(&host.pool, 1) };
            host.pool.change_cache(options).await.unwrap();
            finish(&mut host.pool).await;
            let kept = if step == 1 { 300 } else { 0 };
            assert_eq!((host.hits(scattered(300)).await, host.hits(scattered(300)).await), (kept, 300));
            assert_eq!(host.read(7).await, Ok(1));
            sizes.push(host.stats().await.ssd_size_bytes / MIB);
        }
        assert_eq!(sizes, [47, 94, 47]);
    });
}

#[test]
fn damaged_dirty_block_does_not_hold_the_cache_in_and_stays_an_error() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        for byte in [1, 2] {
            host.write(9, 1, byte).await.unwrap();
        }
        assert_eq!(rig.ssd.corrupt(|_, page| page == [2; 4096]), 1);
        host.pool.change_cache(removing(&host.pool, 1)).await.unwrap();
        finish(&mut host.pool).await;
        assert_eq!(
            (host.pool.catalog().cache.is_some(), host.read(9).await),
            (false, Err(Failure::Checksum))
        );

        host.write(9, 1, 3).await.unwrap();
        assert_eq!(host.read(9).await, Ok(3));
    });
}

#[test]
fn cancelled_removal_leaves_a_write_cache() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.pool.change_cache(removing(&host.pool, 1)).await.unwrap();
        assert!(matches!(host.pool.change_cache(removing(&host.pool, 1)).await, Err(Error::Conflict(_))));
        assert!(host.configure(|settings| settings.pinned = true).await.is_err());
        make_dirty(&host, 50).await;
        assert_eq!(host.stats().await.ssd_write_cached_bytes, 0);
        host.pool.cancel_cache_change().await.unwrap();
        make_dirty(&host, 50).await;
        assert_eq!(host.stats().await.ssd_write_cached_bytes, 50 * 4096);
        assert!(View::of(&host.pool).cache_change_cancelled);
        host.pool.change_cache(removing(&host.pool, 1)).await.unwrap();
        finish(&mut host.pool).await;
        assert!(!View::of(&host.pool).cache_change_cancelled);
    });
}

#[test]
fn new_ssd_that_dies_is_left_out() {
    let rig = Rig::with_cache_blocks(0);
    let first = rig.clone();
    Machine::default().run(1, async move |running| {
        let mut host = first.create(&running).await;
        host.pool.change_cache(adding(&first.ssd)).await.unwrap();
        first.ssd.set_faults(Faults::DEAD);
        host.pool.advance().await.unwrap();
        host.write(0, 1, 5).await.unwrap();
        host.pool.tend(0).await.unwrap();
        assert!(host.pool.progress().is_none() && host.pool.catalog().cache.is_none());
    });
    rig.cut_power();
    Machine::default()
        .run(1, async move |running| assert_eq!(rig.open(&running).await.unwrap().read(0).await, Ok(5)));
}

/// An SSD that takes a second over the next write to its group, once the flag is set.
fn hesitant(disk: &SimDisk, flag: Arc<AtomicBool>) -> Arc<dyn Device> {
    intercepted(disk, move |disk, request| {
        let is_data = request.operation() == Operation::Write && request.offset() >= DEVICE_HEAD_BYTES;
        let (disk, seconds) = (disk.clone(), u64::from(is_data && flag.swap(false, Relaxed)));
        spawn(async move {
            time::sleep(Duration::from_secs(seconds)).await;
            disk.submit(request);
        });
    })
}

#[test]
fn write_that_reaches_a_cache_already_thought_clean_is_not_left_behind() {
    Machine::default().run(1, async |running| {
        let (rig, hesitates) = (Rig::default(), Arc::<AtomicBool>::default());
        let options = PoolOptions { cache: vec![hesitant(&rig.ssd, hesitates.clone())], ..rig.options() };
        let mut pool = Pool::create(&running.node, options).await.unwrap();
        pool.create_volume(VolumeOptions::new("db", MIB)).await.unwrap();
        let mut host = Host::new(&running, pool);
        hesitates.store(true, Relaxed);
        let (engine, volume) = (host.engine.clone(), host.volume);
        let write =
            task(async move { engine.write(volume, &mut Payload::copy_of(0, &[7; 4096]), false).await });
        time::sleep(Duration::from_millis(100)).await;
        host.pool.change_cache(removing(&host.pool, 1)).await.unwrap();
        finish(&mut host.pool).await;
        assert_eq!((write.await, host.read(0).await), (Ok(()), Ok(7)));
    });
}
