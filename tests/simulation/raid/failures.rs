//! Disks that die, hang, go missing and come back.

use std::time::Duration;

use futures::future::join_all;
use tierline_engine::format::RaidLevel;
use tierline_engine::{Error, NewDevices, Pool};
use tierline_reactor::device::Device;
use tierline_reactor::sim::{self, Faults};
use tierline_reactor::time;

use super::{Array, LEVELS, MIRROR, NO_CACHE, byte_of, new_devices};
use crate::rig::{Host, MIB, Machine, devices, settle, ssd};

async fn make_dirty(host: &Host, blocks: u64, byte: u8) {
    for byte in [byte + 1, byte] {
        join_all((0..blocks).map(|index| async move { host.write(index * 3, 1, byte).await.unwrap() })).await;
    }
}

/// The write hole. Blocks 0 and 128 share a line at each of these widths.
#[test]
fn power_cut_in_a_partial_stripe_write_and_then_lost_disks_harm_no_block() {
    let (mut old, mut new) = (0, 0);
    let layouts = [
        ((RaidLevel::Raid5, 3), NO_CACHE),
        ((RaidLevel::Raid6, 6), NO_CACHE),
        ((RaidLevel::Raid4, 5), MIRROR),
        (MIRROR, NO_CACHE),
    ];
    for (seed, (level, cache)) in (0..240).zip(layouts.into_iter().cycle()) {
        let array = Array::new(level, cache, seed);
        let writer = array.clone();
        Machine::default().run(seed, async move |running| {
            let host = writer.create(&running).await;
            host.fill(1).await;
            // The stripes are written a second later, from the cache or the log.
            let limit = Duration::from_micros(if seed % 3 == 0 { seed * 10 } else { 1_000_000 + seed * 50 });
            time::timeout(limit, async { futures::join!(host.write(0, 2, 250), settle()) }).await;
        });
        array.cut_power();
        let first = Machine::default().run(seed, async move |running| {
            let names = fastrand::Rng::with_seed(seed)
                .choose_multiple(array.hdds.iter().map(|disk| disk.name()), level.0.tolerance());
            let host = array.open_without(&running, &names).await.unwrap();
            settle().await;
            assert!(host.changed(1).await.iter().all(|block| *block < 2), "seed {seed}");
            host.read(0).await.unwrap()
        });
        assert!([250, byte_of(0)].contains(&first));
        *if first == 250 { &mut new } else { &mut old } += 1;
    }
    assert!(old > 20 && new > 20, "{old}, {new}");
}

#[test]
fn power_cut_in_a_write_to_a_parity_cache_and_then_a_lost_ssd_harm_no_dirty_block() {
    for seed in 0..150 {
        let array = Array::new(MIRROR, (RaidLevel::Raid5, 4), seed);
        let writer = array.clone();
        Machine::default().run(seed, async move |running| {
            let host = writer.create(&running).await;
            host.write(0, 1, 7).await.unwrap();
            time::timeout(Duration::from_micros(seed * 8), host.write(9, 1, 8)).await;
        });
        array.cut_power();
        Machine::default().run(seed, async move |running| {
            let host = array.open_without(&running, &[array.ssds[seed as usize % 4].name()]).await.unwrap();
            assert!(host.read(0).await == Ok(7) && matches!(host.read(9).await, Ok(0 | 8)), "seed {seed}");
        });
    }
}

#[test]
fn disk_that_dies_or_hangs_is_failed_and_no_host_notices() {
    for (level, faults) in LEVELS
        .into_iter()
        .flat_map(|level| [Faults::DEAD, Faults { hang: 1.0, ..Faults::NONE }].map(|faults| (level, faults)))
    {
        for (cache, victim) in [(NO_CACHE, 0), (MIRROR, 1), (MIRROR, level.1)] {
            Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
                let array = Array::new(level, cache, 1);
                let mut host = array.create(&running).await;
                host.fill(2).await;
                let victim = array.disks().nth(victim).unwrap();
                victim.set_faults(faults);
                host.fill(4).await;
                host.write(2000, 1, 5).await.unwrap();
                assert_eq!(host.changed(4).await, [0; 0]);
                host.tend().await;
                assert_eq!(host.failed(), [victim.name()], "{level:?} {faults:?}");
                host.pool.close().await.unwrap();
            });
        }
    }
}

#[test]
fn last_disk_that_a_group_needs_is_not_failed_so_the_pool_outlives_a_loose_cable() {
    Machine::default().run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 3), MIRROR, 1);
        let mut host = array.create(&running).await;
        host.fill(2).await;
        array.hdds[0].set_faults(Faults::DEAD);
        assert_eq!(host.changed(1).await, [0; 0]);
        array.hdds[1].set_faults(Faults::DEAD);
        assert!(!host.changed(2).await.is_empty());
        let refusal = host.pool.fail_device(host.member("hdd1").uuid).await.unwrap_err();
        assert!(refusal.to_string().contains("cannot do without hdd1"), "{refusal}");
        array.hdds[1].set_faults(Faults::NONE);
        host.tend().await;
        assert_eq!((host.changed(2).await, host.failed()), (vec![], vec!["hdd0".into()]));
        assert_eq!(host.pool.losses().await.unwrap(), []);
    });
}

/// Nothing tends the pool here, so only the roster knows.
#[test]
fn disk_that_returns_stale_is_never_read() {
    let array = Array::new(MIRROR, NO_CACHE, 1);
    let writer = array.clone();
    Machine::default().run(1, async move |running| {
        let host = writer.create(&running).await;
        host.write(0, 1, 1).await.unwrap();
        writer.hdds[0].set_faults(Faults::DEAD);
        host.write(0, 1, 2).await.unwrap();
    });
    array.cut_power();
    array.hdds[0].set_faults(Faults::NONE);
    Machine::default().run(2, async move |running| {
        let mut host = array.open_without(&running, &[]).await.unwrap();
        let before = array.hdds[0].counts();
        assert_eq!(
            (host.failed(), host.read(0).await, host.scrub().await),
            (vec!["hdd0".into()], Ok(2), (0, 0))
        );
        assert_eq!(array.hdds[0].counts(), before);

        host.pool
            .replace_device(
                host.member("hdd0").uuid,
                NewDevices { force: true, ..new_devices([&array.hdds[0]]) },
            )
            .await
            .unwrap();
        host.tend().await;
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &["hdd1"]).await.unwrap().read(0).await, Ok(2));
    });
}

#[test]
fn halves_of_a_mirror_that_were_used_apart_are_not_joined() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, NO_CACHE, 1);
        array.create(&running).await.pool.close().await.unwrap();
        let strict = Pool::open(&running.node, devices([&array.hdds[0]]), None).await;
        assert!(matches!(strict, Err(Error::Incomplete(missing)) if missing == ["hdd1"]));
        for missing in ["hdd0", "hdd1"] {
            array.open_without(&running, &[missing]).await.unwrap().pool.close().await.unwrap();
        }
        let refusal = array.open_without(&running, &[]).await.err().unwrap().to_string();
        assert!(refusal.contains("have each been used without the other"), "{refusal}");
    });
}

#[test]
fn pool_that_a_live_node_holds_is_refused_whichever_disks_the_other_lacks() {
    sim::run(1, async |doorbell| {
        let (first, second) = (
            Machine::default().boot(doorbell.clone()).await,
            Machine { number: 1, ..Machine::default() }.boot(doorbell).await,
        );
        let array = Array::new((RaidLevel::Raid6, 4), NO_CACHE, 1);
        let host = array.create(&first).await;
        for missing in [["hdd0", "hdd1"], ["hdd0", "hdd2"], ["hdd1", "hdd2"], ["hdd2", "hdd3"]] {
            assert!(
                matches!(array.open_without(&second, &missing).await, Err(Error::Held(_))),
                "{missing:?}"
            );
        }
        host.write(0, 1, 1).await.unwrap();
    });
}

#[test]
fn cache_without_redundancy_on_a_redundant_pool_serves_reads_and_its_loss_loses_nothing() {
    for is_noticed in [false, true] {
        let array = Array::new(MIRROR, (RaidLevel::None, 1), 1);
        let writer = array.clone();
        Machine::default().run(1, async move |running| {
            let mut host = writer.create(&running).await;
            make_dirty(&host, 20, 5).await;
            assert_eq!(host.stats().await.ssd_write_cached_bytes, 0);
            settle().await;
            host.hits([3, 30]).await;
            settle().await;
            assert_eq!(host.hits([3, 30]).await, 2);
            if is_noticed {
                writer.ssds[0].set_faults(Faults::DEAD);
                make_dirty(&host, 20, 5).await;
                host.tend().await;
                assert!(host.pool.catalog().cache.is_none());
            }
        });
        array.cut_power();
        Machine::default().run(2, async move |running| {
            let host = array.open_without(&running, &["ssd0"]).await.unwrap();
            assert_eq!((host.read(3).await, host.read(57).await), (Ok(5), Ok(5)));
        });
    }
}

#[test]
fn degraded_cache_is_drained_and_takes_no_writes_until_it_is_repaired() {
    for is_repaired in [false, true] {
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let array = Array::new(MIRROR, MIRROR, 1);
            let mut host = array.create(&running).await;
            make_dirty(&host, 300, 5).await;
            assert_eq!(host.stats().await.ssd_write_cached_bytes, 300 * 4096);
            host.pool.fail_device(host.member("ssd0").uuid).await.unwrap();
            host.tend().await;
            assert_eq!((host.stats().await.ssd_write_cached_bytes, host.hits([3, 30]).await), (0, 2));
            make_dirty(&host, 300, 7).await;
            assert_eq!(host.stats().await.ssd_write_cached_bytes, 0);

            if is_repaired {
                host.pool.add_spares(new_devices([&ssd("spare", 32 * MIB, 9)]), None).await.unwrap();
                host.tend().await;
                make_dirty(&host, 300, 7).await;
                assert_eq!(host.stats().await.ssd_write_cached_bytes, 300 * 4096);
            } else {
                array.ssds[1].set_faults(Faults::DEAD);
                make_dirty(&host, 300, 7).await;
            }
            assert_eq!((host.read(3).await, host.read(897).await), (Ok(7), Ok(7)));
        });
    }
}
