//! Trouble that disks share.

use std::time::Duration;

use futures::future::join_all;
use tierline_engine::Failure;
use tierline_engine::format::RaidLevel;
use tierline_reactor::device::IoError;
use tierline_reactor::sim::{Faults, Outage};
use tierline_reactor::time;

use super::{Array, MIRROR, NO_CACHE, ONE_DISK};
use crate::rig::{Host, Machine, settle};

const RAID6: (RaidLevel, usize) = (RaidLevel::Raid6, 6);

async fn sleep(seconds: u64) {
    time::sleep(Duration::from_secs(seconds)).await;
}

/// Writes and reads back, small and large, until the time has passed.
async fn work_for(host: &Host, seconds: u64) {
    let end = time::now() + Duration::from_secs(seconds);
    let worker = async |(block, blocks)| {
        for byte in (1..=u8::MAX).cycle().take_while(|_| time::now() < end) {
            host.write(block, blocks, byte).await.unwrap();
            assert_eq!(host.read(block).await, Ok(byte));
            time::sleep(Duration::from_millis(if blocks == 1 { 30 } else { 700 })).await;
        }
    };
    join_all([(5000, 1), (9000, 1), (2560, 256)].map(worker)).await;
}

#[test]
fn outage_of_all_disks_only_delays_hosts_and_fails_none() {
    let outages = [
        (Outage::Stall, 25),
        (Outage::Stall, 120),
        (Outage::Errors(IoError::IO), 2),
        (Outage::Errors(IoError::NODATA), 2),
        (Outage::Errors(IoError::NODEV), 70),
        (Outage::WriteErrors(IoError::NOSPC), 70),
        (Outage::WriteErrors(IoError::ROFS), 10),
    ];
    for (outage, seconds) in outages {
        for (level, cache) in [(RAID6, MIRROR), (RAID6, NO_CACHE), (MIRROR, NO_CACHE), (ONE_DISK, ONE_DISK)] {
            Machine { reactors: 2, ..Machine::default() }.run(seconds, async move |running| {
                let array = Array::new(level, cache, 1);
                let mut host = array.create(&running).await;
                host.fill(1).await;
                let trouble = async {
                    sleep(1).await;
                    array.set_outage(Some(outage));
                    sleep(seconds).await;
                    assert!(host.pool.outage().is_some(), "{outage:?}");
                    // They do not all come back at once.
                    for disk in array.disks() {
                        disk.set_outage(None);
                        sleep(4).await;
                    }
                };
                futures::join!(work_for(&host, 3), trouble);
                sleep(60).await;
                host.tend().await;
                assert_eq!((host.failed(), host.pool.outage()), (vec![], None), "{outage:?} {level:?}");
                assert_eq!((host.changed(1).await, host.scrub().await), (vec![], (0, 0)));
            });
        }
    }
}

#[test]
fn full_filesystem_under_some_disks_fails_none() {
    Machine::default().run(1, async |running| {
        let array = Array::new(RAID6, NO_CACHE, 1);
        let mut host = array.create(&running).await;
        array.hdds[3].set_outage(Some(Outage::WriteErrors(IoError::NOSPC)));
        futures::join!(work_for(&host, 1), async {
            sleep(100).await;
            array.set_outage(None);
        });
        host.tend().await;
        assert_eq!(host.failed(), [""; 0]);
    });
}

#[test]
fn lone_disk_gets_its_time_and_is_then_failed() {
    for (outage, seconds, is_failed) in [
        (Outage::Stall, 35, false),
        (Outage::Stall, 55, true),
        (Outage::Errors(IoError::IO), 2, false),
        (Outage::Errors(IoError::IO), 5, true),
        (Outage::WriteErrors(IoError::IO), 5, true),
    ] {
        Machine::default().run(1, async move |running| {
            let array = Array::new(MIRROR, NO_CACHE, 1);
            let mut host = array.create(&running).await;
            array.hdds[1].set_outage(Some(outage));
            futures::join!(work_for(&host, 1), async {
                sleep(seconds).await;
                assert_eq!(host.pool.device_health(&host.member("hdd1")).is_unresponsive, !is_failed);
                array.set_outage(None);
            });
            host.tend().await;
            assert_eq!(host.failed().len(), usize::from(is_failed), "{outage:?} for {seconds} s");
        });
    }
}

#[test]
fn two_disks_that_die_together_are_failed_if_the_pool_can_do_without_them() {
    Machine::default().run(1, async |running| {
        let array = Array::new(RAID6, NO_CACHE, 1);
        let mut host = array.create(&running).await;
        array.hdds[..2].iter().for_each(|disk| disk.set_faults(Faults::DEAD));
        work_for(&host, 1).await;
        host.tend().await;
        assert_eq!(host.failed(), ["hdd0", "hdd1"]);
    });
}

/// The disks drop what they had not flushed, and the power goes right after the last write is acknowledged.
#[test]
fn writes_that_a_failed_flush_has_dropped_are_made_again() {
    for (seed, cache) in (0..120).zip([NO_CACHE, MIRROR].into_iter().cycle()) {
        let array = Array::new(MIRROR, cache, seed);
        let writer = array.clone();
        Machine { reactors: 2, ..Machine::default() }.run(seed, async move |running| {
            let host = writer.create(&running).await;
            let trouble = async {
                time::sleep(Duration::from_micros(seed * if cache == MIRROR { 5 } else { 150 })).await;
                writer.set_outage(Some(Outage::Errors(IoError::IO)));
                time::sleep(Duration::from_millis(30)).await;
                writer.set_outage(None);
            };
            let (written, ()) =
                futures::join!(join_all((0..8).map(|index| host.write(index * 256, 1, 7))), trouble);
            assert_eq!(written, [Ok(()); 8]);
        });
        array.cut_power();
        Machine::default().run(seed, async move |running| {
            let host = array.open_without(&running, &[]).await.unwrap();
            assert_eq!(join_all((0..8).map(|index| host.read(index * 256))).await, [Ok(7); 8], "seed {seed}");
        });
    }
}

#[test]
fn outage_that_lasts_too_long_gives_errors_and_the_pool_opens_again_after_it() {
    Machine::default().run(1, async |running| {
        let array = Array::new(RAID6, MIRROR, 1);
        let host = array.create(&running).await;
        host.fill(1).await;
        array.set_outage(Some(Outage::Errors(IoError::IO)));
        let began = time::now();
        assert!(matches!(host.write(999, 1, 1).await, Err(Failure::Device(_))));
        assert!((300..320).contains(&(time::now() - began).as_secs()));
        array.set_outage(None);
        settle().await;
        assert_eq!(host.pool.outage(), None);
        let _ = host.pool.close().await;
        let host = array.open_without(&running, &[]).await.unwrap();
        assert_eq!(
            (host.failed(), host.changed(1).await, host.write(999, 1, 1).await),
            (vec![], vec![], Ok(()))
        );
    });
}

/// The journal has to leave a degraded cache, and still has records that no table has.
#[test]
fn pool_that_has_failed_keeps_its_journal_until_it_is_opened_again() {
    // With `fails_first` the pool fails before the journal begins to move, and otherwise during that.
    for fails_first in [true, false] {
        Machine::default().run(1, async move |running| {
            let array = Array::new(RAID6, MIRROR, 1);
            let mut host = array.create(&running).await;
            host.fill(2).await;
            array.ssds[1].set_faults(Faults::DEAD);
            sleep(30).await;
            if fails_first {
                array.set_outage(Some(Outage::Errors(IoError::IO)));
                host.write(999, 1, 1).await.unwrap_err();
            } else {
                let outage = async {
                    // The failure of the SSD is stored by then.
                    time::sleep(Duration::from_millis(15)).await;
                    array.set_outage(Some(Outage::Errors(IoError::IO)));
                };
                futures::join!(host.pool.tend(0), outage).0.unwrap_err();
            }
            array.set_outage(None);
            settle().await;
            assert!(host.pool.monitor().has_failed().await);
            for _ in 0..3 {
                let _ = host.pool.tend(0).await;
            }
            if fails_first {
                assert_eq!(host.changed(2).await, [0; 0], "reads go on");
            }
            let _ = host.pool.close().await;
            let host = array.open_without(&running, &["ssd1"]).await.unwrap();
            assert_eq!(host.changed(2).await, [0; 0]);
        });
    }
}
