//! Rebuilding, replacing, growing and scrubbing.

use std::time::Duration;

use tierline_engine::format::RaidLevel;
use tierline_engine::{Failure, JobKind, Pool, PoolOptions, read_label};
use tierline_policies::tiering::Tier;
use tierline_reactor::time;

use super::{Array, LEVELS, MIRROR, NO_CACHE, new_devices};
use crate::rig::{MIB, Machine, devices, hdd};

const DAY: u64 = 24 * 3600;

#[test]
fn devices_without_a_level_get_a_safe_one() {
    use RaidLevel::{Mirror, None, Raid5, Raid6};
    for (count, levels) in [
        (1, [None, None]),
        (2, [Mirror, Mirror]),
        (3, [Raid5, Raid5]),
        (4, [Raid6, Mirror]),
        (7, [Raid6, Raid5]),
    ] {
        Machine::default().run(1, async move |running| {
            let options = PoolOptions {
                raid: Option::None,
                cache_raid: Option::None,
                ..Array::new((None, count), (None, count), 1).options()
            };
            let pool = Pool::create(&running.node, options).await.unwrap();
            assert_eq!(pool.catalog().groups().map(|(_, group)| group.raid).collect::<Vec<_>>(), levels);
        });
    }
}

#[test]
fn spare_takes_over_and_is_given_only_what_is_allocated() {
    for level in LEVELS {
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let mut array = Array::new(level, NO_CACHE, 1);
            let (mut host, spare) = (array.create(&running).await, hdd("spare", 256 * MIB, 9));
            let small =
                host.pool.add_spares(new_devices([&hdd("small", 250 * MIB, 9)]), Some(Tier::Capacity)).await;
            assert!(small.unwrap_err().to_string().contains("small has 250.0 MiB, and needs 25"));
            host.pool.add_spares(new_devices([&spare]), Some(Tier::Capacity)).await.unwrap();
            host.fill(40).await;
            host.engine.discard(host.volume, 12 * MIB, 28 * MIB).await.unwrap();

            let before = spare.counts().bytes_written;
            host.pool.fail_device(host.member("hdd0").uuid).await.unwrap();
            host.tend().await;
            let share = 12 * MIB / (level.1 - level.0.tolerance()) as u64;
            assert!(
                (share - MIB / 8..share + MIB / 2).contains(&(spare.counts().bytes_written - before)),
                "{level:?}"
            );
            assert!(host.failed().is_empty() && host.pool.catalog().spares.is_empty());
            host.pool.close().await.unwrap();
            array.hdds[0] = spare;
            let missing = &["hdd1", "hdd2"][..level.0.tolerance()];
            assert_eq!(array.open_without(&running, missing).await.unwrap().changed(12).await, [0; 0]);
        });
    }
}

#[test]
fn rebuild_goes_on_where_a_power_cut_left_it() {
    let (mut array, new) = (Array::new(MIRROR, NO_CACHE, 1), hdd("new", 256 * MIB, 9));
    let (first, successor) = (array.clone(), new.clone());
    Machine::default().run(1, async move |running| {
        let mut host = first.create(&running).await;
        host.fill(96).await;
        host.pool.fail_device(host.member("hdd0").uuid).await.unwrap();
        host.pool.replace_device(host.member("hdd0").uuid, new_devices([&successor])).await.unwrap();
        // A host at work slows it down enough to watch.
        while host.pool.jobs()[0].progress.done_bytes < 48 * MIB {
            host.read(0).await.unwrap();
            host.pool.tend(0).await.unwrap();
        }
        let job = &host.pool.jobs()[0];
        assert_eq!((job.kind, job.progress.total_bytes), (JobKind::Rebuild, 96 * MIB));
        assert!(job.progress.time_left().is_some_and(|left| left > Duration::ZERO));
    });
    array.hdds[0] = new;
    array.cut_power();
    Machine { reactors: 2, ..Machine::default() }.run(2, async move |running| {
        let (mut host, before) =
            (array.open_without(&running, &[]).await.unwrap(), array.hdds[0].counts().bytes_written);
        host.tend().await;
        assert!(array.hdds[0].counts().bytes_written - before < 60 * MIB);
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &["hdd1"]).await.unwrap().changed(96).await, [0; 0]);
    });
}

#[test]
fn disk_that_works_is_replaced_even_without_redundancy() {
    Machine::default().run(1, async |running| {
        let mut array = Array::new((RaidLevel::None, 2), NO_CACHE, 1);
        let (mut host, new) = (array.create(&running).await, hdd("new", 300 * MIB, 9));
        host.fill(4).await;
        host.pool.replace_device(host.member("hdd1").uuid, new_devices([&new])).await.unwrap();
        host.fill(8).await;
        host.tend().await;
        let old = std::mem::replace(&mut array.hdds[1], new);
        assert_eq!(read_label(&running.node, devices([&old]).remove(0)).await.unwrap(), None);
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &[]).await.unwrap().changed(8).await, [0; 0]);
    });
}

#[test]
fn full_pool_grows_by_a_group_of_another_level_and_keeps_its_dirty_cache() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut array = Array::new(MIRROR, MIRROR, 1);
        array.hdds = (0..2).map(|index| hdd(&format!("hdd{index}"), 32 * MIB, index)).collect();
        let mut host = array.create(&running).await;
        let capacity = host.stats().await.size_bytes / MIB;
        host.fill(capacity).await;
        assert_eq!(host.write(capacity * 256, 1, 1).await, Err(Failure::NoSpace));
        for byte in [249, 250] {
            host.write(5, 1, byte).await.unwrap();
        }

        let more: Vec<_> = (2..6).map(|index| hdd(&format!("hdd{index}"), 48 * MIB, index)).collect();
        let refusal =
            host.pool.add_group(new_devices(&more[..1]), None, Tier::Capacity, None).await.unwrap_err();
        assert!(refusal.to_string().contains("without redundancy"), "{refusal}");
        host.pool.add_group(new_devices(&more), Some(RaidLevel::Raid6), Tier::Capacity, None).await.unwrap();
        assert_eq!((host.stats().await.ssd_write_cached_bytes, host.read(5).await), (4096, Ok(250)));
        let grown = host.stats().await.size_bytes / MIB;
        assert!(grown >= capacity + 70, "{capacity}, {grown}");
        host.fill(grown).await;

        host.pool.close().await.unwrap();
        array.hdds.extend(more);
        let host = array.open_without(&running, &["hdd0", "hdd2", "hdd5", "ssd1"]).await.unwrap();
        assert_eq!(host.changed(grown).await, [0; 0]);
    });
}

#[test]
fn scrubs_come_by_the_calendar() {
    Machine::default().run(1, async |running| {
        let mut pool = Array::new(MIRROR, NO_CACHE, 1).create(&running).await.pool;
        for (interval, day, last) in [
            (30, 1, None),
            (30, 30, None),
            (30, 31, Some(31)),
            (30, 60, Some(31)),
            (7, 60, Some(60)),
            (0, 999, Some(60)),
            // The clock is ten years ahead, and then right again.
            (30, 4650, Some(4650)),
            (30, 1000, Some(1000)),
            (30, 1029, Some(1000)),
            (30, 1030, Some(1030)),
        ] {
            pool.set_scrub_interval(interval).await.unwrap();
            while pool.needs_tending(day * DAY) {
                pool.tend(day * DAY).await.unwrap();
                time::sleep(Duration::from_millis(100)).await;
            }
            assert_eq!(pool.catalog().scrubs.last_finished, last.map(|day| day * DAY), "day {day}");
        }
    });
}
