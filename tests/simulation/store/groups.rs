//! RAID groups that leave a pool, or that grow.

use std::rc::Rc;
use std::time::Duration;

use tierline_engine::format::RaidLevel;
use tierline_engine::{Error, Pool};
use tierline_policies::tiering::Tier;
use tierline_pool::jobs::report::JobType;
use tierline_pool::jobs::{self, removal};
use tierline_reactor::time;

use super::Expected;
use crate::raid::{Array, MIRROR, NO_CACHE, byte_of, new_devices};
use crate::rig::{Host, MIB, Machine, devices, hdd};

async fn add_raid5(host: &mut Host, array: &mut Array, mebibytes: u64) {
    let first = array.hdds.len() as u64;
    let more = Vec::from_iter((first..first + 3).map(|it| hdd(&format!("hdd{it}"), mebibytes * MIB, it)));
    host.pool.add_group(new_devices(&more), Some(RaidLevel::Raid5), Tier::Capacity, None).await.unwrap();
    array.hdds.extend(more);
}

async fn remove(pool: &mut Pool, group: &str) -> Result<(), Error> {
    removal::plan(pool, group).await?.apply().await
}

fn groups(pool: &Pool) -> Vec<String> {
    pool.catalog().groups().map(|(id, _)| id.to_string()).filter(|name| name != "cache").collect()
}

#[test]
fn first_group_leaves_with_its_snapshots_under_writes_and_power_cuts() {
    for (seed, cache) in [NO_CACHE, MIRROR].into_iter().enumerate() {
        let mut array = Array::new(MIRROR, cache, seed as u64);
        let expected = Rc::new(Expected::new((0..8 * 256).map(byte_of), 1));
        let array = Machine::default().run(1, async move |running| {
            let mut host = array.create(&running).await;
            host.fill(8).await;
            host.snapshot("old").await;
            add_raid5(&mut host, &mut array, 64).await;
            remove(&mut host.pool, "hdd0").await.unwrap();
            array
        });
        let lives = (1..200).take_while(|&life| {
            array.cut_power();
            let (mut disks, expected) = (array.clone(), expected.clone());
            Machine { reactors: 1 + life as usize % 2, ..Machine::default() }.run(
                life,
                async move |running| {
                    let label =
                        tierline_engine::read_label(&running.node, devices(&disks.hdds).remove(0)).await;
                    if label.unwrap().is_none() {
                        disks.hdds.drain(..2);
                    }
                    let mut host = disks.open_without(&running, &[]).await.unwrap();
                    let work = async {
                        expected.overwrite(&host, 1).await;
                        host.tend().await;
                    };
                    time::timeout(Duration::from_millis(life * 23), work).await.is_none()
                },
            )
        });
        assert!((4..199).contains(&lives.count()));
        array.cut_power();
        Machine::default().run(1, async move |running| {
            let findings = Pool::check(&running.node, devices(array.disks().skip(2))).await.unwrap();
            assert_eq!(findings.problems, [""; 0]);
            let mut host = array.open_without(&running, &["hdd0", "hdd1", "hdd3"]).await.unwrap();
            assert_eq!(groups(&host.pool), ["hdd1"]);
            expected.check(&host).await;
            host.turn_to("db@old").await;
            assert_eq!(host.changed(8).await, [0; 0]);
        });
    }
}

#[test]
fn removal_is_refused_without_room_and_can_be_cancelled() {
    Machine::default().run(1, async |running| {
        let mut array = Array::new(MIRROR, MIRROR, 1);
        let mut host = array.create(&running).await;
        let refusal =
            async |host: &mut Host, group| remove(&mut host.pool, group).await.unwrap_err().to_string();
        assert!(refusal(&mut host, "hdd0").await.contains("only HDD group"));
        add_raid5(&mut host, &mut array, 32).await;
        let size = host.stats().await.size_bytes;
        host.fill(48).await;
        assert!(refusal(&mut host, "cache").await.contains("it has hdd0, hdd1"));
        assert!(refusal(&mut host, "hdd0").await.contains("would lack"));

        remove(&mut host.pool, "HDD1").await.unwrap();
        assert!(refusal(&mut host, "hdd0").await.contains("hdd1 is being removed"));
        let cancellation = jobs::plan_cancellation(&mut host.pool, JobType::GroupRemoval, "", 0).await;
        cancellation.unwrap().apply().await.unwrap();
        host.tend().await;
        let stats = host.stats().await;
        assert_eq!((groups(&host.pool).len(), stats.size_bytes, stats.reserved_bytes), (2, size, 0));

        remove(&mut host.pool, "hdd1").await.unwrap();
        host.tend().await;
        assert_eq!((groups(&host.pool), host.changed(48).await), (vec!["hdd0".into()], vec![]));
    });
}

#[test]
fn group_grows_when_its_last_small_disk_is_replaced() {
    Machine::default().run(1, async |running| {
        let mut array = Array::new((RaidLevel::Raid5, 3), NO_CACHE, 1);
        array.hdds = (0..3).map(|index| hdd(&format!("hdd{index}"), 24 * MIB, index)).collect();
        let mut host = array.create(&running).await;
        let size = host.stats().await.size_bytes / MIB;
        host.fill(size).await;
        for index in 0..3 {
            assert_eq!(host.stats().await.size_bytes / MIB, size);
            array.hdds[index] = hdd(&format!("new{index}"), 40 * MIB, 9);
            let old = host.member(&format!("hdd{index}")).uuid;
            host.pool.replace_device(old, new_devices([&array.hdds[index]])).await.unwrap();
            host.tend().await;
        }
        let grown = host.stats().await.size_bytes / MIB;
        assert!(grown >= size + 24, "{size}, {grown}");
        assert_eq!(host.changed(size).await, [0; 0]);
        host.fill(grown).await;
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &["new1"]).await.unwrap().changed(grown).await, [0; 0]);
    });
}
