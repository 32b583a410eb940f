//! Orderings whose windows are too narrow for chance. Each test holds back the write that opens one.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierline_engine::format::{DEVICE_HEAD_BYTES, RaidLevel, Tuning};
use tierline_engine::{Pool, PoolOptions};
use tierline_reactor::device::Request;
use tierline_reactor::{Payload, time};

use super::{Array, MIRROR, NO_CACHE, ONE_DISK, byte_of, create, new_devices};
use crate::intercepted::slow;
use crate::rig::{MIB, Machine, devices, hdd, ssd, task};

const SECOND: Duration = Duration::from_secs(1);
const TINY_JOURNAL: Tuning = Tuning { shards: Some(1), journal_pages: Some(64), slots_max: None };

fn is_small(request: &Request) -> bool {
    request.offset() >= DEVICE_HEAD_BYTES && request.size() <= 8192
}

#[test]
fn overwrite_that_is_still_out_leaves_the_old_data_whatever_checkpoints_pass() {
    let array = Array::new(ONE_DISK, ONE_DISK, 1);
    let writer = array.clone();
    Machine::default().run(1, async move |running| {
        let (disk, flag) = slow(&writer.hdds[0], |request| request.size() >= 64 << 10);
        let host =
            create(&running, PoolOptions { hdd: vec![disk], tuning: TINY_JOURNAL, ..writer.options() }).await;
        host.fill(1).await;
        flag.store(true, Relaxed);
        let others = async {
            time::sleep(SECOND / 10).await;
            for index in 0..200 {
                host.write(1000 + index * 3, 1, 9).await.unwrap();
            }
        };
        time::timeout(SECOND, async { futures::join!(host.write(0, 128, 250), others) }).await;
    });
    array.cut_power();
    Machine::default().run(2, async move |running| {
        assert_eq!(array.open_without(&running, &[]).await.unwrap().changed(1).await, [0; 0])
    });
}

#[test]
fn freed_chunk_is_not_written_while_a_crash_could_give_it_back() {
    let array = Array::new(ONE_DISK, NO_CACHE, 1);
    let writer = array.clone();
    Machine::default().run(1, async move |running| {
        let (disk, flag) = slow(&writer.hdds[0], is_small);
        let host = create(&running, PoolOptions { hdd: vec![disk], ..writer.options() }).await;
        host.fill(1).await;
        flag.store(true, Relaxed);
        let rewrite = async {
            time::sleep(SECOND / 10).await;
            host.write(0, 256, 250).await
        };
        time::timeout(SECOND, async { futures::join!(host.engine.discard(host.volume, 0, MIB), rewrite) })
            .await;
    });
    array.cut_power();
    Machine::default().run(2, async move |running| {
        assert_eq!(array.open_without(&running, &[]).await.unwrap().changed(1).await, [0; 0])
    });
}

#[test]
fn commit_that_recovery_found_on_one_ssd_survives_a_second_crash_and_that_ssd() {
    let array = Array::new(MIRROR, MIRROR, 1);
    let (first, second) = (array.clone(), array.clone());
    Machine::default().run(1, async move |running| {
        // The journal is at the start of the group.
        let (disk, flag) = slow(&first.ssds[1], |request| {
            is_small(request) && request.offset() < DEVICE_HEAD_BYTES + MIB / 4
        });
        let cache = [devices([&first.ssds[0]]), vec![disk]].concat();
        let host = create(&running, PoolOptions { cache, tuning: TINY_JOURNAL, ..first.options() }).await;
        host.write(0, 1, 1).await.unwrap();
        flag.store(true, Relaxed);
        assert_eq!(time::timeout(SECOND / 2, host.write(0, 1, 2)).await, None);
    });
    Machine::default().run(2, async move |running| {
        let is_superblock = |request: &Request| [64 << 10, 4 * MIB + (64 << 10)].contains(&request.offset());
        let disks = second
            .disks()
            .map(|disk| slow(disk, is_superblock))
            .inspect(|(_, flag)| flag.store(true, Relaxed));
        assert!(
            time::timeout(SECOND, Pool::open(&running.node, disks.map(|(disk, _)| disk).collect(), None))
                .await
                .is_none()
        );
    });
    array.cut_power();
    Machine::default().run(3, async move |running| {
        assert_eq!(array.open_without(&running, &["ssd0"]).await.unwrap().read(0).await, Ok(2))
    });
}

#[test]
fn successor_has_the_journal_when_it_takes_its_place() {
    let (mut array, new) = (Array::new(MIRROR, NO_CACHE, 1), hdd("new", 256 * MIB, 9));
    let (writer, successor) = (array.clone(), new.clone());
    Machine::default().run(1, async move |running| {
        let mut host = writer.create(&running).await;
        host.fill(2).await;
        host.pool.replace_device(host.member("hdd0").uuid, new_devices([&successor])).await.unwrap();
        host.tend().await;
    });
    array.hdds[0] = new;
    array.cut_power();
    Machine::default().run(2, async move |running| {
        assert_eq!(array.open_without(&running, &["hdd1"]).await.unwrap().changed(2).await, [0; 0])
    });
}

#[test]
fn sweep_waits_for_writes_that_began_before_its_successor_came() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, ONE_DISK, 1);
        let (disk, flag) = slow(&array.ssds[0], is_small);
        let mut host = create(&running, PoolOptions { cache: vec![disk], ..array.options() }).await;
        let (engine, volume) = (host.engine.clone(), host.volume);
        flag.store(true, Relaxed);
        let write =
            task(async move { engine.write(volume, &mut Payload::copy_of(0, &[7; 4096]), false).await });
        time::sleep(SECOND / 1000).await;
        flag.store(false, Relaxed);
        host.pool
            .replace_device(host.member("ssd0").uuid, new_devices([&ssd("new", 32 * MIB, 9)]))
            .await
            .unwrap();
        host.tend().await;
        assert_eq!((write.await, host.read(0).await), (Ok(()), Ok(7)));
    });
}

#[test]
fn degraded_read_that_a_rebuild_overtakes_finds_no_damage_on_the_new_disk() {
    Machine::default().run(1, async |running| {
        let mut host = Array::new((RaidLevel::Raid5, 4), NO_CACHE, 1).create(&running).await;
        host.fill(32).await;
        let (old, new) = (host.member("hdd0").uuid, hdd("new", 256 * MIB, 9));
        host.pool.fail_device(old).await.unwrap();
        host.pool.replace_device(old, new_devices([&new])).await.unwrap();
        let is_rebuilt = Rc::new(Cell::new(false));
        let reader = |seed| {
            let (engine, volume, is_rebuilt) = (host.engine.clone(), host.volume, is_rebuilt.clone());
            task(async move {
                let mut rng = fastrand::Rng::with_seed(seed);
                while !is_rebuilt.get() {
                    let block = rng.u64(..32 * 256);
                    let mut payload = Payload::copy_of(block * 4096, &[0; 4096]);
                    engine.read(volume, &mut payload).await.unwrap();
                    assert_eq!(payload.bytes()[0], byte_of(block));
                    time::sleep(SECOND / 1000).await;
                }
            })
        };
        let readers = Vec::from_iter((0..16).map(reader));
        host.tend().await;
        is_rebuilt.set(true);
        futures::future::join_all(readers).await;
        assert_eq!((host.failed(), host.stats().await.checksum_errors), (Vec::new(), 0));
    });
}
