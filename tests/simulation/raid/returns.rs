//! Disks that come back, and copies that pass for them.

use std::time::Duration;
use tierline_pool::devices::returns;

use tierline_engine::format::RaidLevel;
use tierline_engine::{CacheOptions, Error, Pool};
use tierline_policies::tiering::Tier;
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::sim::{Faults, Outage, SimDisk};
use tierline_reactor::time;

use super::{Array, MIRROR, NO_CACHE, ONE_DISK, new_devices};
use crate::rig::{Host, MIB, Machine, devices, hdd, settle};

async fn lose(host: &mut Host, disk: &SimDisk) {
    disk.set_faults(Faults::DEAD);
    host.fill(2).await;
    settle().await;
    host.tend().await;
    disk.set_faults(Faults::NONE);
}

async fn rejoin(pool: &mut Pool, disk: &SimDisk) -> Result<(), Error> {
    let absent = returns::absent_devices(pool).into_iter().find(|member| member.name == disk.name());
    returns::rejoin(pool, absent.expect("the pool waits for it").uuid, devices([disk]).remove(0)).await
}

#[test]
fn failed_disk_rejoins_also_after_a_restart_and_after_failing_in_the_attempt() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, NO_CACHE, 1);
        let (mut host, disk) = (array.create(&running).await, &array.hdds[0]);
        lose(&mut host, disk).await;
        host.pool.close().await.unwrap();
        let mut host = array.open_without(&running, &[]).await.unwrap();
        rejoin(&mut host.pool, disk).await.unwrap();
        lose(&mut host, disk).await;
        assert_eq!(host.failed(), ["hdd0"]);

        rejoin(&mut host.pool, disk).await.unwrap();
        host.tend().await;
        assert_eq!((host.failed(), returns::absent_devices(&host.pool)), (vec![], vec![]));
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &["hdd1"]).await.unwrap().changed(2).await, [0; 0]);
    });
}

#[test]
fn ssd_that_was_removed_while_it_was_away_is_not_waited_for() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, MIRROR, 1);
        let mut host = array.create(&running).await;
        host.write(0, 1, 1).await.unwrap();
        array.ssds[0].set_faults(Faults::DEAD);
        host.write(1, 1, 1).await.unwrap();
        settle().await;
        host.tend().await;
        let remove = Vec::from_iter(returns::absent_devices(&host.pool).iter().map(|it| it.uuid));
        assert_eq!(remove.len(), 1);
        let options = CacheOptions { remove, raid: Some(RaidLevel::None), ..CacheOptions::default() };
        host.pool.change_cache(options).await.unwrap();
        assert_eq!(returns::absent_devices(&host.pool), []);
    });
}

#[test]
fn disk_that_was_away_copies_only_what_it_missed_also_across_a_restart() {
    for level in [MIRROR, (RaidLevel::Raid5, 3)] {
        Machine::default().run(1, async move |running| {
            let hdds =
                (0..level.1 as u64).map(|index| hdd(&format!("hdd{index}"), 96 * MIB, index)).collect();
            let array = Array { hdds, ..Array::new(level, NO_CACHE, 1) };
            let (mut host, disk) = (array.create(&running).await, &array.hdds[0]);
            let size = host.stats().await.size_bytes / MIB;
            host.fill(size).await;
            for name in ["moves", "the", "generation"] {
                host.snapshot(name).await;
                host.pool.delete_snapshot(&format!("db@{name}")).await.unwrap();
            }
            host.tend().await;
            disk.set_faults(Faults::DEAD);
            host.prefill(2, 250).await;
            settle().await;
            host.tend().await;
            disk.set_faults(Faults::NONE);

            let before = disk.counts().bytes_written;
            rejoin(&mut host.pool, disk).await.unwrap();
            host.pool.close().await.unwrap();
            let mut host = array.open_without(&running, &[]).await.unwrap();
            host.tend().await;
            let copied = disk.counts().bytes_written - before;
            assert!(host.failed().is_empty() && copied < 16 * MIB, "{copied} bytes for {size} MiB");
            assert_eq!(host.scrub().await, (0, 0));
            host.pool.close().await.unwrap();
            let host = array.open_without(&running, &["hdd1"]).await.unwrap();
            assert_eq!((host.changed(size).await, host.read(511).await), (Vec::from_iter(0..512), Ok(250)));
        });
    }
}

#[test]
fn disk_whose_place_a_spare_has_taken_comes_back_as_the_spare() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, NO_CACHE, 1);
        let mut host = array.create(&running).await;
        host.pool.add_spares(new_devices([&hdd("spare", 256 * MIB, 9)]), Some(Tier::Capacity)).await.unwrap();
        lose(&mut host, &array.hdds[0]).await;
        rejoin(&mut host.pool, &array.hdds[0]).await.unwrap();
        assert_eq!((host.failed(), &*host.pool.catalog().spares[0].member.name), (vec![], "hdd0"));
    });
}

#[test]
fn disk_that_an_administrator_has_failed_or_replaced_is_not_taken_back() {
    for is_replaced in [false, true] {
        Machine::default().run(1, async move |running| {
            let mut array = Array::new(MIRROR, NO_CACHE, 1);
            let (mut host, new) = (array.create(&running).await, hdd("new", 256 * MIB, 9));
            if is_replaced {
                lose(&mut host, &array.hdds[0]).await;
                host.pool.replace_device(host.member("hdd0").uuid, new_devices([&new])).await.unwrap();
                array.hdds.push(new);
            } else {
                host.pool.fail_device(host.member("hdd0").uuid).await.unwrap();
            }
            host.pool.close().await.unwrap();
            assert_eq!(returns::absent_devices(&array.open_without(&running, &[]).await.unwrap().pool), []);
        });
    }
}

#[test]
fn half_of_a_mirror_that_was_used_alone_is_not_erased_to_rejoin() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, NO_CACHE, 1);
        array.create(&running).await.pool.close().await.unwrap();
        array.open_without(&running, &["hdd1"]).await.unwrap().pool.close().await.unwrap();
        let mut host = array.open_without(&running, &["hdd0"]).await.unwrap();
        let before = array.hdds[0].counts().writes;
        let refusal = rejoin(&mut host.pool, &array.hdds[0]).await.unwrap_err().to_string();
        assert!(refusal.contains("has been used without"), "{refusal}");
        assert_eq!(array.hdds[0].counts().writes, before);
    });
}

#[test]
fn only_disk_that_is_plugged_in_again_is_used_where_it_now_is() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, NO_CACHE, 1);
        let (mut host, old) = (array.create(&running).await, &array.hdds[0]);
        let stale = old.duplicate();
        host.snapshot("moves-the-generation").await;
        host.fill(1).await;
        old.set_outage(Some(Outage::Errors(IoError::NODEV)));
        let Host { engine, volume, mut pool } = host;
        let mut data = tierline_reactor::Payload::copy_of(999 * 4096, &[7; 4096]);
        let replug = async {
            settle().await;
            let uuid = returns::erring_devices(&pool)[0].uuid;
            let refusal = returns::reattach(&mut pool, uuid, devices([&stale]).remove(0)).await.unwrap_err();
            assert!(refusal.to_string().contains("old copy"), "{refusal}");
            returns::reattach(&mut pool, uuid, devices([&old.duplicate()]).remove(0)).await.unwrap();
        };
        assert_eq!(futures::join!(engine.write(volume, &mut data, false), replug).0, Ok(()));
        let host = Host { engine, volume, pool };
        assert_eq!((host.read(999).await, host.changed(1).await), (Ok(7), vec![]));
    });
}

#[test]
fn copies_of_the_ssds_that_were_made_while_serving_are_refused() {
    for is_closed in [true, false] {
        let mut array = Array::new(MIRROR, MIRROR, 1);
        let writer = array.clone();
        array.ssds = Machine::default().run(1, async move |running| {
            let mut host = writer.create(&running).await;
            host.write(0, 1, 1).await.unwrap();
            let copies = writer.ssds.iter().map(SimDisk::duplicate).collect();
            host.write(0, 1, 2).await.unwrap();
            if is_closed {
                host.pool.close().await.unwrap();
            } else {
                time::sleep(Duration::from_secs(61)).await;
                host.tend().await;
            }
            copies
        });
        array.cut_power();
        Machine::default().run(2, async move |running| {
            let refusal =
                array.open_without(&running, &[]).await.err().expect("it serves old data").to_string();
            assert!(refusal.contains("is an old copy"), "{refusal}");
        });
    }
}
