//! Orderings whose windows are too narrow for chance.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierline_engine::format::DEVICE_HEAD_BYTES;
use tierline_engine::{Pool, PoolOptions, VolumeOptions};
use tierline_reactor::{Payload, time};

use crate::intercepted::slow;
use crate::rig::{Host, MIB, Machine, Rig, devices, settle, ssd, task};

/// On it, a catalog overtakes a lazy commit of the journal.
fn fast_rig(seed: u64) -> Rig {
    Rig { hdd: ssd("fast", 256 * MIB, seed), ..Rig::with_cache_blocks(0) }
}

#[test]
fn write_in_flight_does_not_change_a_snapshot_after_it_is_taken() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let (disk, flag) =
            slow(&rig.ssd, |request| request.offset() >= DEVICE_HEAD_BYTES && request.size() == 20 << 12);
        let mut pool =
            Pool::create(&running.node, PoolOptions { cache: vec![disk], ..rig.options() }).await.unwrap();
        pool.create_volume(VolumeOptions::new("db", 64 * MIB)).await.unwrap();
        let mut host = Host::new(&running, pool);
        flag.store(true, Relaxed);
        let (engine, volume, began) = (host.engine.clone(), host.volume, time::now());
        let write =
            task(async move { engine.write(volume, &mut Payload::copy_of(0, &[1; 20 << 12]), false).await });
        host.snapshot("now").await;
        assert!(time::now() - began >= Duration::from_secs(3));
        host.turn_to("db@now").await;
        assert_eq!((host.read(0).await, write.await), (Ok(1), Ok(())));
    });
}

#[test]
fn merged_layer_leaves_the_catalog_only_once_its_chunks_have_durably_left_it() {
    let rig = fast_rig(1);
    let first = rig.clone();
    Machine::default().run(1, async move |running| {
        let mut host = first.create(&running).await;
        host.prefill(2, 1).await;
        host.snapshot("old").await;
        host.pool.delete_snapshot("db@old").await.unwrap();
        while host.pool.is_merging() {
            host.pool.tend(0).await.unwrap();
            time::sleep(Duration::from_micros(100)).await;
        }
    });
    rig.cut_power();
    Machine::default().run(2, async move |running| {
        let host = rig.open(&running).await.unwrap();
        settle().await;
        assert_eq!((host.read(0).await, host.read(256).await), (Ok(1), Ok(1)));
    });
}

#[test]
fn move_is_decided_only_once_its_copy_is_durable() {
    let [source, target] = [1, 2].map(fast_rig);
    let (first, options) = (source.clone(), PoolOptions { name: "other".into(), ..target.options() });
    Machine::default().run(1, async move |running| {
        let (mut host, mut other) =
            (first.create(&running).await, Pool::create(&running.node, options).await.unwrap());
        host.write(0, 1, 1).await.unwrap();
        host.pool.move_volumes(&["db".into()], &mut other).await.unwrap();
        while host.pool.catalog().sends_to(other.catalog()) {
            host.pool.advance_move(&mut other).await.unwrap();
        }
    });
    target.cut_power();
    Machine::default().run(2, async move |running| {
        let host =
            Host::new(&running, Pool::open(&running.node, devices([&target.hdd]), None).await.unwrap());
        assert_eq!(host.read(0).await, Ok(1));
    });
}

#[test]
fn pool_whose_lanes_are_down_takes_no_snapshot() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        // As after a change of cache whose recovery has failed. What was not flushed may be gone.
        host.engine.pause(host.volume.pool, 0).await.unwrap();
        host.engine.resume(host.volume.pool, None);
        assert!(host.pool.create_snapshots(&["db@now".into()], 0).await.is_err());
        assert!(host.pool.catalog().snapshots.is_empty());
    });
}
