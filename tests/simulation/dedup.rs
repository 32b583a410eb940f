//! What deduplication saves on the HDDs and in the cache, and what it gives back. Two in five of the pools whose power is cut use it too.

use std::ops::Range;

use tierline_engine::format::SyncMode;
use tierline_engine::{BLOCK_BYTES, Failure, Pool, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_pool::jobs::tidying;
use tierline_reactor::Payload;

use crate::rig::{Host, MIB, Machine, Rig, Running, devices, scattered, settle};

const BLOCK: u64 = BLOCK_BYTES as u64;
const IMAGE_BLOCKS: u64 = 600;

/// A block of the image. Half of it is noise.
pub fn contents(block: u64) -> Vec<u8> {
    let mut bytes = vec![7; BLOCK_BYTES];
    fastrand::Rng::with_seed(block).fill(&mut bytes[..BLOCK_BYTES / 2]);
    bytes
}

pub fn image(blocks: Range<u64>) -> Vec<u8> {
    Vec::from_iter(blocks.map(contents)).concat()
}

/// Each copy has a volume of its own, and begins at another block.
fn start_of(copy: u64) -> u64 {
    copy * 389
}

async fn install(host: &mut Host, copy: u64) {
    let name = format!("vm{copy}");
    host.turn_to(&name).await;
    host.pool.deduplicate(&name, true).await.unwrap();
    let mut data = Payload::copy_of(start_of(copy) * BLOCK, &image(0..IMAGE_BLOCKS));
    host.engine.write(host.volume, &mut data, false).await.unwrap();
}

async fn has(host: &Host, copy: u64, blocks: Range<u64>) -> Result<bool, Failure> {
    let mut data =
        Payload::recycled((start_of(copy) + blocks.start) * BLOCK, blocks.clone().count() * BLOCK_BYTES);
    host.engine.read(host.volume, &mut data).await.map(|()| data.bytes() == image(blocks))
}

async fn tidy(host: &mut Host) {
    tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
    host.tend().await;
    settle().await;
}

/// Lets it work at its own pace, and returns the blocks that are used then.
pub async fn used(host: &mut Host) -> u64 {
    for _ in 0..4 {
        settle().await;
        host.tend().await;
    }
    let stats = host.stats().await;
    (stats.used_bytes - stats.book_bytes) / BLOCK
}

pub async fn assert_sound(rig: &Rig, running: &Running, host: Host) {
    host.pool.close().await.unwrap();
    let findings = Pool::check(&running.node, devices([&rig.hdd, &rig.ssd])).await.unwrap();
    assert_eq!((findings.problems, findings.freeing_bytes), (Vec::new(), 0));
}

#[test]
fn twenty_copies_take_the_space_and_the_cache_of_one() {
    // The second index has room for only one block in 16 or so.
    for (entries, most) in [(usize::MAX, IMAGE_BLOCKS), (60, IMAGE_BLOCKS * 12 / 10)] {
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let rig = Rig::default();
            let mut host = rig.create(&running).await;
            host.pool.limit_dedup_index(entries);
            for copy in 0..20 {
                install(&mut host, copy).await;
            }
            tidy(&mut host).await;
            let before = host.stats().await;
            assert!(before.used_bytes / BLOCK <= most, "{}", before.used_bytes / BLOCK);
            assert_eq!(before.dedup_saved_bytes + before.used_bytes, 20 * IMAGE_BLOCKS * BLOCK);
            for copy in 0..20 {
                host.turn_to(&format!("vm{copy}")).await;
                for block in scattered(IMAGE_BLOCKS) {
                    assert_eq!(has(&host, copy, block..block + 1).await, Ok(true));
                }
            }
            let after = host.stats().await;
            let cached = (after.ssd_read_cached_bytes - before.ssd_read_cached_bytes) / BLOCK;
            assert!((IMAGE_BLOCKS / 2..=IMAGE_BLOCKS * 12 / 10).contains(&cached), "{cached}");
            assert_sound(&rig, &running, host).await;
        });
    }
}

#[test]
fn shared_block_is_freed_with_its_last_owner_in_any_order() {
    for seed in 0..4 {
        Machine { reactors: 2, ..Machine::default() }.run(seed, async move |running| {
            let rig = Rig::default();
            let mut host = rig.create(&running).await;
            for copy in 0..4 {
                install(&mut host, copy).await;
            }
            assert_eq!(used(&mut host).await, IMAGE_BLOCKS);
            host.snapshot("kept").await;
            host.pool.close().await.unwrap();
            let mut host = rig.open(&running).await.unwrap();
            install(&mut host, 4).await;
            assert_eq!(used(&mut host).await, IMAGE_BLOCKS);

            let mut copies = [0, 1, 2, 3, 4];
            fastrand::Rng::with_seed(seed).shuffle(&mut copies);
            for copy in copies {
                host.turn_to(&format!("vm{copy}")).await;
                assert_eq!(has(&host, copy, 0..IMAGE_BLOCKS).await, Ok(true));
                let (offset, len) = (start_of(copy) * BLOCK, IMAGE_BLOCKS * BLOCK);
                match copy {
                    0 => host.pool.delete_volume(host.volume.id()).await.unwrap(),
                    1 => host.write(start_of(copy), IMAGE_BLOCKS as usize, 0).await.unwrap(),
                    _ => host.engine.discard(host.volume, offset, len).await.unwrap(),
                }
                assert_eq!(used(&mut host).await, IMAGE_BLOCKS);
            }
            host.turn_to("vm3@kept").await;
            assert_eq!(has(&host, 3, 0..IMAGE_BLOCKS).await, Ok(true));
            host.pool.clone_volume("vm3@kept", "clone", |settings| settings).await.unwrap();
            host.pool.delete_snapshot("vm3@kept").await.unwrap();
            host.pool.delete_volume(host.pool.id_of("vm3").unwrap()).await.unwrap();
            host.turn_to("clone").await;
            host.engine.discard(host.volume, 0, (start_of(3) + 100) * BLOCK).await.unwrap();
            host.engine
                .write(host.volume, &mut Payload::copy_of((start_of(3) + 100) * BLOCK, &[9; 512]), false)
                .await
                .unwrap();
            assert_eq!(used(&mut host).await, IMAGE_BLOCKS - 100);
            let mut rest = Payload::recycled((start_of(3) + 100) * BLOCK + 512, BLOCK_BYTES);
            host.engine.read(host.volume, &mut rest).await.unwrap();
            assert!(rest.bytes() == &image(100..102)[512..][..BLOCK_BYTES]);
            host.pool.delete_volume(host.volume.id()).await.unwrap();
            assert_eq!(used(&mut host).await, 0);
            assert_sound(&rig, &running, host).await;
        });
    }
}

#[test]
fn blocks_with_one_checksum_and_other_bytes_stay_apart() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.pool.deduplicate("db", true).await.unwrap();
        // Adding the polynomial, with its bits in the order in which they are taken, leaves a CRC as it is.
        let (one, mut other) = (contents(1), contents(1));
        other.iter_mut().zip((0xc8df_352f_u64 << 1 | 1).to_le_bytes()).for_each(|(byte, more)| *byte ^= more);
        assert_eq!(tierline_format::block_crc(&one), tierline_format::block_crc(&other));
        let all = [one, other].concat().repeat(3);
        host.engine.write(host.volume, &mut Payload::copy_of(0, &all), false).await.unwrap();
        assert_eq!(used(&mut host).await, 4);
        let mut data = Payload::recycled(0, all.len());
        host.engine.read(host.volume, &mut data).await.unwrap();
        assert!(data.bytes() == all);
    });
}

#[test]
fn shared_blocks_are_compressed_and_a_lost_one_is_named_in_each_owner() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        for copy in 0..2 {
            install(&mut host, copy).await;
        }
        assert_eq!(used(&mut host).await, IMAGE_BLOCKS);
        assert!(rig.hdd.rot(|_, page| (page == contents(77)).then_some(5)) > 0);
        host.scrub().await;
        settle().await;
        let named = Vec::from_iter(
            host.pool.losses().await.unwrap().into_iter().map(|it| (it.volume, it.offset, it.bytes)),
        );
        assert_eq!(named, [0, 1].map(|copy| (format!("vm{copy}"), (start_of(copy) + 77) * BLOCK, BLOCK)));
        assert_eq!(has(&host, 1, 77..78).await, Err(Failure::Checksum));

        host.pool.compress("vm0", Compression::Lz4).await.unwrap();
        tidy(&mut host).await;
        assert!(used(&mut host).await * BLOCK < 3 * MIB / 2);
        assert_eq!(has(&host, 1, 78..IMAGE_BLOCKS).await, Ok(true));
    });
}

#[test]
fn hosts_read_shared_blocks_while_the_lanes_are_replaced() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        for copy in 0..2 {
            install(&mut host, copy).await;
        }
        assert_eq!(used(&mut host).await, IMAGE_BLOCKS);
        let (engine, volume, is_over) = (host.engine.clone(), host.volume, std::cell::Cell::new(false));
        let reader = async |first: u64| {
            for block in (first..IMAGE_BLOCKS).step_by(37).cycle().take_while(|_| !is_over.get()) {
                let mut data = Payload::recycled((start_of(1) + block) * BLOCK, BLOCK_BYTES);
                engine.read(volume, &mut data).await.unwrap();
                assert!(data.bytes() == contents(block));
            }
        };
        let change = async {
            let new = tierline_engine::NewDevices {
                devices: devices([&crate::rig::hdd("more", 256 * MIB, 3)]),
                ..Default::default()
            };
            host.pool.add_group(new, None, Default::default(), None).await.unwrap();
            is_over.set(true);
        };
        futures::join!(futures::future::join_all((0..16).map(reader)), change);
    });
}

#[test]
fn power_cut_brings_back_no_owner_of_a_block_that_was_freed() {
    for seed in 0..4 {
        let rig = Rig::default();
        let first = rig.clone();
        Machine { reactors: 2, ..Machine::default() }.run(seed, async move |running| {
            let options = VolumeOptions { sync: SyncMode::OnFlush, ..VolumeOptions::new("db", 64 * MIB) };
            let mut host = first.create_with(&running, options).await;
            host.pool.deduplicate("db", true).await.unwrap();
            host.write(seed * 256, 2, 1).await.unwrap();
            assert_eq!(used(&mut host).await, 1);
            host.write(seed * 256, 2, 0).await.unwrap();
            while host.stats().await.shared_bytes > 0 {
                tierline_reactor::time::sleep(std::time::Duration::from_micros(100)).await;
                host.pool.hurry_dedup().await.unwrap();
            }
        });
        rig.cut_power();
        Machine::default().run(seed, async move |running| {
            assert!(rig.open(&running).await.unwrap().read(seed * 256).await.is_ok());
        });
    }
}
