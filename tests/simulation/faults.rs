//! Failing and decaying devices, and full pools: an error or the right data, never anything else.

use std::pin::pin;
use std::time::Duration;

use futures::future::{join_all, select};
use tierline_engine::format::SyncMode;
use tierline_engine::{Error, Failure, VolumeOptions};
use tierline_reactor::sim::Faults;
use tierline_reactor::{Payload, time};

use crate::rig::{MIB, Machine, Rig, hdd, scattered, ssd};

#[test]
fn decayed_clean_block_is_read_from_the_hdd_and_decayed_dirty_block_is_an_error() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let host = rig.create(&running).await;
        host.prefill(1, 1).await;
        host.read(3).await.unwrap();
        host.write(9, 1, 2).await.unwrap();
        host.write(9, 1, 3).await.unwrap();
        time::sleep(Duration::from_secs(2)).await;
        assert_eq!(rig.ssd.corrupt(|_, page| page == [1; 4096] || page == [3; 4096]), 2);

        assert_eq!((host.read(3).await, host.read(9).await), (Ok(1), Err(Failure::Checksum)));
        assert_eq!(host.stats().await.checksum_errors, 2);
        host.write(9, 1, 4).await.unwrap();
        assert_eq!(host.read(9).await, Ok(4));
    });
}

#[test]
fn pulled_hdd_fails_the_reads_that_need_it_and_loses_no_dirty_data() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let host = rig.create(&running).await;
        host.prefill(1, 1).await;
        rig.hdd.set_faults(Faults { flush: 0.0, ..Faults::DEAD });
        host.write(9, 1, 2).await.unwrap();
        time::sleep(Duration::from_secs(10)).await;
        assert!(matches!(host.read(3).await, Err(Failure::Device(_))));
        assert_eq!(host.read(9).await, Ok(2));
        assert!(host.stats().await.device_errors > 0);

        rig.hdd.set_faults(Faults::NONE);
        time::sleep(Duration::from_secs(10)).await;
        assert_eq!((host.read(9).await, host.stats().await.ssd_write_cached_bytes), (Ok(2), 0));
    });
}

#[test]
fn dead_ssd_stops_writes_and_never_exposes_older_data() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let host = rig.create(&running).await;
        host.prefill(1, 1).await;
        host.write(9, 1, 2).await.unwrap();
        rig.ssd.set_faults(Faults::DEAD);
        assert!(host.write(20, 1, 3).await.is_err() && host.write(300, 1, 3).await.is_err());
        assert!(host.read(9).await.is_err());
        assert_eq!((host.read(3).await, host.stats().await.failed_lanes), (Ok(1), 1));
        assert!(host.pool.close().await.is_err());
    });
}

#[test]
fn decayed_metadata_is_refused_rather_than_skipped() {
    let journal_page = |page: &[u8], sequence: u8| &page[4..8] == b"tljp" && page[20] == sequence;
    let slot_table = |page: &[u8], _| page[8..11] == [1, 0, 0] && page[512 + 8..512 + 11] == [1, 0, 1];
    for is_target in [journal_page as fn(&[u8], u8) -> bool, slot_table] {
        let rig = Rig::default();
        let writer = rig.clone();
        Machine::default().run(1, async move |running| {
            let host = writer.create(&running).await;
            for block in 0..10 {
                host.write(block * 50, 1, 9).await.unwrap();
            }
        });
        rig.cut_power();
        assert!(rig.ssd.corrupt(|_, page| is_target(page, 3)) > 0);
        Machine::default()
            .run(2, async move |running| assert!(matches!(rig.open(&running).await, Err(Error::Damaged(_)))));
    }
}

#[test]
fn either_half_of_a_device_s_head_is_enough() {
    for half in [0, 4 * MIB] {
        let rig = Rig::default();
        let writer = rig.clone();
        Machine::default()
            .run(1, async move |running| writer.create(&running).await.write(5, 1, 7).await.unwrap());
        rig.cut_power();
        for disk in [&rig.hdd, &rig.ssd] {
            disk.corrupt(|offset, _| (half..half + 4 * MIB).contains(&offset));
        }
        Machine::default()
            .run(2, async move |running| assert_eq!(rig.open(&running).await.unwrap().read(5).await, Ok(7)));
    }
}

#[test]
fn full_pool_refuses_new_space_but_reads_overwrites_and_discards() {
    Machine::default().run(1, async |running| {
        let host = Rig { hdd: hdd("hdd", 64 * MIB, 1), ..Rig::default() }.create(&running).await;
        let capacity = host.stats().await.size_bytes / MIB;
        host.prefill(capacity, 1).await;
        assert_eq!(host.write(capacity * 256, 1, 2).await, Err(Failure::NoSpace));
        assert_eq!(
            (host.write(3, 1, 2).await, host.read(3).await, host.read(4).await),
            (Ok(()), Ok(2), Ok(1))
        );

        host.engine.discard(host.volume, 512, 8 * MIB).await.unwrap();
        assert_eq!(host.stats().await.used_bytes, (capacity - 8) * MIB + 4096);
        host.write(capacity * 256, 1, 2).await.unwrap();
        assert_eq!((host.read(300).await, host.read(capacity * 256 + 1).await), (Ok(0), Ok(0)));
    });
}

/// What recovery reads after a kill may still be in a device's volatile cache.
#[test]
fn power_cut_while_recovering_from_a_kill_leaves_the_tables_consistent() {
    for seed in 0..300 {
        let rig = Rig { ssd: hdd("ssd", 24 * MIB, seed), slots: Some(2048), ..Rig::default() };
        let (first, second) = (rig.clone(), rig.clone());
        Machine::default().run(seed, async move |running| {
            let host = first.create(&running).await;
            join_all((0..300).map(|block| host.write(block * 20, 1, 1))).await;
            let overwrites = join_all((0..300).map(|block| host.write(block * 20, 1, 2)));
            time::timeout(Duration::from_micros(seed * 500), overwrites).await;
        });
        rig.ssd.kill_process();
        rig.hdd.kill_process();
        Machine::default().run(seed, async move |running| {
            let writes = second.ssd.counts().writes;
            let first_table_written = async {
                while second.ssd.counts().writes == writes {
                    time::sleep(Duration::from_micros(20)).await;
                }
            };
            select(pin!(second.open(&running)), pin!(first_table_written)).await;
        });
        rig.cut_power();
        Machine::default().run(seed, async move |running| {
            let host = rig.open(&running).await.unwrap();
            let values = join_all((0..300).map(|block| host.read(block * 20))).await;
            assert!(values.iter().all(|value| matches!(value, Ok(1 | 2))), "seed {seed}");
        });
    }
}

/// An unflushed write may be lost, but the block must not change again once it has been read.
#[test]
fn destage_never_overtakes_the_record_that_outdates_a_clean_copy() {
    for seed in 0..100 {
        let rig = Rig { hdd: ssd("hdd", 64 * MIB, seed), slots: Some(64), ..Rig::default() };
        let writer = rig.clone();
        Machine::default().run(seed, async move |running| {
            let options = VolumeOptions { sync: SyncMode::OnFlush, ..VolumeOptions::new("db", 64 * MIB) };
            let host = writer.create_with(&running, options).await;
            host.prefill(8, 1).await;
            host.read(3).await.unwrap();
            // This write sets the time of the sweep, and the next comes just before it.
            host.write(40, 1, 2).await.unwrap();
            time::sleep(Duration::from_millis(995)).await;
            host.write(3, 1, 2).await.unwrap();
            time::sleep(Duration::from_micros(5000 + seed * 100)).await;
        });
        rig.cut_power();
        Machine::default().run(seed, async move |running| {
            let host = rig.open(&running).await.unwrap();
            let mut data = [(); 2].map(|()| Payload::recycled(3 * 4096, 4096));
            host.engine.read(host.volume, &mut data[0]).await.unwrap();
            for block in scattered(1000) {
                host.read(1000 + block).await.unwrap();
            }
            host.engine.read(host.volume, &mut data[1]).await.unwrap();
            assert!(data[0].bytes() == data[1].bytes(), "seed {seed}");
        });
    }
}
