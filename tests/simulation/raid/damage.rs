//! Disks that return the wrong thing.

use std::time::Duration;

use tierline_engine::format::{DEVICE_HEAD_BYTES, RaidLevel};
use tierline_engine::{Failure, Loss};
use tierline_reactor::sim::Faults;
use tierline_reactor::{Payload, time};

use super::{Array, LEVELS, MIRROR, NO_CACHE, ONE_DISK, byte_of};
use crate::rig::{MIB, Machine, scattered, settle};

#[test]
fn scrub_repairs_all_that_a_disk_holds_and_then_finds_nothing() {
    for level in LEVELS {
        Machine::default().run(1, async move |running| {
            let array = Array::new(level, NO_CACHE, 1);
            let host = array.create(&running).await;
            host.fill(6).await;
            host.pool.close().await.unwrap();
            let mut host = array.open_without(&running, &[]).await.unwrap();
            array.hdds[1].corrupt(|offset, _| offset >= DEVICE_HEAD_BYTES);
            let (repaired, lost) = host.scrub().await;
            assert!(repaired >= 6 * 64 && lost == 0, "{level:?}: {repaired}, {lost}");
            assert_eq!(host.scrub().await, (0, 0), "{level:?}");
            assert!(
                host.pool.checksum_errors(&host.member("hdd1")) > 0
                    && host.pool.checksum_errors(&host.member("hdd0")) == 0
            );

            host.pool.close().await.unwrap();
            let missing = &["hdd0", "hdd2"][..level.0.tolerance()];
            assert_eq!(array.open_without(&running, missing).await.unwrap().changed(6).await, [0; 0]);
        });
    }
}

#[test]
fn read_repairs_what_it_finds() {
    for level in LEVELS {
        Machine::default().run(1, async move |running| {
            let array = Array::new(level, NO_CACHE, 1);
            let host = array.create(&running).await;
            host.fill(4).await;
            array.hdds[0].corrupt(|_, page| page.iter().all(|byte| *byte == page[0]));
            assert_eq!(host.changed(4).await, [0; 0]);
            let stats = host.stats().await;
            assert!(stats.checksum_errors > 0 && stats.blocks_repaired == stats.checksum_errors, "{level:?}");
            assert_eq!(
                (host.changed(4).await, host.stats().await.checksum_errors),
                (vec![], stats.checksum_errors)
            );
        });
    }
}

#[test]
fn block_beyond_repair_fails_alone_and_is_named_until_it_is_written_again() {
    for level in [ONE_DISK, MIRROR] {
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let array = Array::new(level, NO_CACHE, 1);
            let mut host = array.create(&running).await;
            host.fill(4).await;
            host.write(511, 3, 250).await.unwrap();
            settle().await;
            array.hdds.iter().for_each(|disk| _ = disk.corrupt(|_, page| page == [250; 4096]));
            assert_eq!(host.scrub().await, (0, 3));
            settle().await;
            let loss = |block: u64, blocks: u64| {
                vec![Loss { volume: "db".into(), offset: block * 4096, bytes: blocks * 4096 }]
            };
            assert_eq!(host.pool.losses().await.unwrap(), loss(511, 3));
            assert_eq!(
                (host.changed(4).await, host.read(512).await),
                (vec![511, 512, 513], Err(Failure::Checksum))
            );

            host.write(511, 2, 9).await.unwrap();
            assert_eq!((host.read(512).await, host.pool.losses().await.unwrap()), (Ok(9), loss(513, 1)));
        });
    }
}

#[test]
fn write_beside_a_lost_block_succeeds_and_is_redundant() {
    Machine::default().run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 5), NO_CACHE, 1);
        let mut host = array.create(&running).await;
        host.fill(1).await;
        for block in [64, 128] {
            host.write(block, 1, 250).await.unwrap();
            settle().await;
        }
        array.hdds.iter().for_each(|disk| _ = disk.corrupt(|_, page| page == [250; 4096]));
        host.write(0, 1, 251).await.unwrap();
        settle().await;
        // The parity of a row with one block is that block.
        assert!(array.hdds.iter().any(|disk| disk.corrupt(|_, page| page == [251; 4096]) > 0));
        assert_eq!((host.read(0).await, host.read(192).await), (Ok(251), Ok(byte_of(192))));
        assert_eq!((host.read(64).await, host.scrub().await.1), (Err(Failure::Checksum), 2));
    });
}

/// Filesystems end blocks in their CRC32C, which gives all such blocks the same one.
#[test]
fn lost_write_is_an_error_even_of_a_block_that_checksums_itself() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, NO_CACHE, 1);
        let host = array.create(&running).await;
        let write = async |byte: u8| {
            let mut block = vec![byte; 4092];
            block.extend(crc_fast::crc32_iscsi(&block).to_le_bytes());
            host.engine.write(host.volume, &mut Payload::copy_of(0, &block), false).await.unwrap();
            settle().await;
            block
        };
        let (old, new) = (write(1).await, write(2).await);
        let mut place = 0;
        array.hdds[0].corrupt(|offset, page| {
            place = if page == new { place.max(offset) } else { place };
            false
        });
        tierline_reactor::device::Device::channel(&array.hdds[0]).write(place, &old).await.unwrap();
        assert_eq!(
            host.engine.read(host.volume, &mut Payload::recycled(0, 4096)).await,
            Err(Failure::Checksum)
        );
    });
}

#[test]
fn any_one_lost_write_on_a_pool_without_redundancy_gives_no_wrong_data() {
    let mut errors = 0;
    for seed in 0..150 {
        let array = Array::new(ONE_DISK, (RaidLevel::None, seed as usize % 2), seed);
        let writer = array.clone();
        Machine { leaves: 2, ..Machine::default() }.run(seed, async move |running| {
            let host = writer.create(&running).await;
            let disk = writer.disks().nth(seed as usize / 2 % writer.disks().count()).unwrap();
            for (byte, block) in
                [1, 2].into_iter().flat_map(|byte| (0..12).map(move |index| (byte, index * 30_000)))
            {
                if (byte, block) == (2, 0) {
                    disk.set_faults(Faults { lost: 0.03, silent_max: 1, ..Faults::NONE });
                }
                host.write(block, 1, byte).await.unwrap();
            }
            disk.set_faults(Faults::NONE);
        });
        array.cut_power();
        errors += Machine::default().run(seed, async move |running| {
            let host = array.open_without(&running, &[]).await.unwrap();
            let values = futures::future::join_all((0..12).map(|index| host.read(index * 30_000))).await;
            assert!(
                values.iter().all(|value| matches!(value, Ok(2) | Err(Failure::Checksum))),
                "seed {seed}: {values:?}"
            );
            values.iter().filter(|value| value.is_err()).count()
        });
    }
    assert!(errors > 0);
}

#[test]
fn checksums_of_a_pool_with_a_cache_cost_a_read_no_seek() {
    Machine { leaves: 4, ..Machine::default() }.run(1, async |running| {
        let array = Array::new((RaidLevel::Raid6, 6), MIRROR, 1);
        let host = array.create(&running).await;
        host.prefill(90, 1).await;
        time::sleep(Duration::from_secs(3)).await;
        let reads = || array.hdds.iter().map(|disk| disk.counts().reads).sum::<u64>();
        let before = reads();
        for chunk in scattered(90) {
            host.read(chunk * MIB / 4096 + 7).await.unwrap();
        }
        assert_eq!(reads() - before, 90);
    });
}

#[test]
fn damage_on_both_halves_of_a_mirror_is_charged_to_each() {
    Machine::default().run(1, async |running| {
        let array = Array::new(MIRROR, NO_CACHE, 1);
        let host = array.create(&running).await;
        host.write(0, 256, 7).await.unwrap();
        array.hdds.iter().for_each(|disk| _ = disk.rot(|_, page| (page == [7; 4096]).then_some(9)));
        assert_eq!(host.read(3).await, Err(Failure::Checksum));
        assert!(["hdd0", "hdd1"].iter().all(|name| host.pool.checksum_errors(&host.member(name)) > 0));
    });
}
