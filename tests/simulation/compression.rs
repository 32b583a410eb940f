//! What compression and blocks of zeros save, and what happens when there is no room for data that stops compressing. Two in three of
//! the pools whose power is cut are compressed too.

use tierline_engine::{BLOCK_BYTES, Failure, Pool, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_reactor::Payload;

use crate::rig::{Host, MIB, Machine, Rig, Running, devices, hdd, scattered, settle};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// Bytes of noise in a block.
const QUARTER: usize = 1000;
const WHOLE: usize = BLOCK_BYTES;

fn contents(block: u64, noise: usize) -> Vec<u8> {
    let mut bytes = vec![7; BLOCK_BYTES];
    fastrand::Rng::with_seed(block << 16 | noise as u64).fill(&mut bytes[..noise]);
    bytes
}

async fn write(host: &Host, blocks: std::ops::Range<u64>, noise: usize) -> Result<(), Failure> {
    let data = Vec::from_iter(blocks.clone().map(|block| contents(block, noise))).concat();
    host.engine.write(host.volume, &mut Payload::copy_of(blocks.start * BLOCK, &data), false).await
}

async fn fill(host: &Host, mebibytes: u64, noise: usize) {
    for chunk in 0..mebibytes {
        write(host, chunk * 256..chunk * 256 + 256, noise).await.unwrap();
    }
    settle().await;
}

async fn has(host: &Host, block: u64, noise: usize) -> Result<bool, Failure> {
    let mut data = Payload::recycled(block * BLOCK, BLOCK_BYTES);
    host.engine.read(host.volume, &mut data).await.map(|()| data.bytes() == contents(block, noise))
}

async fn compressed(rig: &Rig, running: &Running, codec: Compression) -> Host {
    let mut host = rig.create(running).await;
    host.pool.compress("db", codec).await.unwrap();
    host
}

/// In blocks, what the volume uses and what it saves. The pool has to agree.
async fn space(host: &Host) -> (u64, u64) {
    let (pool, volume) = (host.stats().await, host.volume_stats().await);
    assert_eq!(
        (pool.used_bytes - pool.book_bytes, pool.compression_saved_bytes),
        (volume.used_bytes, volume.compression_saved_bytes)
    );
    (volume.used_bytes / BLOCK, volume.compression_saved_bytes / BLOCK)
}

async fn assert_sound(rig: &Rig, running: &Running, host: Host) {
    host.pool.close().await.unwrap();
    let members = devices([&rig.hdd].into_iter().chain((rig.slots != Some(0)).then_some(&rig.ssd)));
    assert_eq!(Pool::check(&running.node, members).await.unwrap().problems, [""; 0]);
}

fn uncached() -> Rig {
    Rig { slots: Some(0), ..Rig::default() }
}

#[test]
fn compressed_volume_takes_what_its_noise_does_and_a_read_one_request() {
    for (codec, rig) in [(Compression::Lz4, Rig::default()), (Compression::Zstd, uncached())] {
        Machine::default().run(1, async move |running| {
            let host = compressed(&rig, &running, codec).await;
            fill(&host, 8, QUARTER).await;
            let (used, saved) = space(&host).await;
            assert!((500..530).contains(&used) && used + saved == 2048, "{used} {saved}");
            host.pool.close().await.unwrap();

            let host = rig.open(&running).await.unwrap();
            assert_eq!(space(&host).await, (used, saved));
            for block in (0..2048).step_by(200) {
                assert_eq!(has(&host, block, QUARTER).await, Ok(true));
            }
            settle().await;
            let before = rig.hdd.counts().reads;
            for block in scattered(2048).into_iter().take(50) {
                assert_eq!(has(&host, block, QUARTER).await, Ok(true));
            }
            assert!(rig.hdd.counts().reads - before <= 55, "{}", rig.hdd.counts().reads - before);

            fill(&host, 8, WHOLE).await;
            assert_eq!(space(&host).await, (2048, 0));
            fill(&host, 8, QUARTER).await;
            host.engine.discard(host.volume, 0, 8 * MIB).await.unwrap();
            settle().await;
            assert_eq!(space(&host).await, (0, 0));
            assert_sound(&rig, &running, host).await;
        });
    }
}

#[test]
fn scattered_overwrites_never_take_more_than_without_compression_and_tidying_packs_them() {
    Machine::default().run(1, async |running| {
        let rig = uncached();
        let mut host = compressed(&rig, &running, Compression::Lz4).await;
        fill(&host, 2, 2000).await;
        let mut noises = [2000; 512];
        for (count, block) in scattered(512).into_iter().take(450).enumerate() {
            write(&host, block..block + 1, QUARTER).await.unwrap();
            noises[block as usize] = QUARTER;
            if count % 7 == 0 {
                settle().await;
                assert!(space(&host).await.0 <= 512);
            }
        }
        assert!(space(&host).await.0 > 400);
        tierline_pool::jobs::tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
        host.tend().await;
        settle().await;
        assert!(space(&host).await.0 < 160, "{:?}", space(&host).await);
        for (block, noise) in (0..).zip(noises) {
            assert_eq!(has(&host, block, noise).await, Ok(true));
        }
        assert_sound(&rig, &running, host).await;
    });
}

#[test]
fn full_pool_refuses_what_would_grow_and_stores_all_that_it_has_taken() {
    for slots in [Some(0), Some(1024)] {
        Machine::default().run(1, async move |running| {
            let rig = Rig { hdd: hdd("hdd", 40 * MIB, 1), slots, ..Rig::default() };
            let host = compressed(&rig, &running, Compression::Lz4).await;
            let (size, mut end) = (host.stats().await.size_bytes / BLOCK, 0);
            while write(&host, end..end + 256, QUARTER).await.is_ok() {
                end += 256;
                settle().await;
            }
            assert!(end > 2 * size, "{end} of {size}");
            let mut outcomes = Vec::new();
            for first in scattered(end / 4).into_iter().map(|it| it * 4) {
                outcomes.push((first, write(&host, first..first + 4, WHOLE).await));
            }
            settle().await;
            let stats = host.stats().await;
            assert_eq!(
                (stats.overdrawn_bytes, outcomes.iter().find_map(|it| it.1.err())),
                (0, Some(Failure::NoSpace))
            );
            assert!(stats.used_bytes + stats.ssd_write_cached_bytes <= stats.size_bytes);
            for (first, outcome) in outcomes.into_iter().step_by(5) {
                assert_eq!(has(&host, first, if outcome.is_ok() { WHOLE } else { QUARTER }).await, Ok(true));
            }
            host.engine.discard(host.volume, 0, end * BLOCK).await.unwrap();
            settle().await;
            assert_eq!(space(&host).await, (0, 0));
            assert_sound(&rig, &running, host).await;
        });
    }
}

#[test]
fn scrub_names_the_blocks_of_a_lost_cell_and_writing_them_mends_it() {
    Machine::default().run(1, async |running| {
        let rig = uncached();
        let mut host = compressed(&rig, &running, Compression::Lz4).await;
        fill(&host, 1, QUARTER).await;
        let mark = contents(100, QUARTER);
        assert_eq!(
            rig.hdd.rot(|_, page| page.windows(16).any(|part| part == &mark[100..116]).then_some(999)),
            1
        );
        host.scrub().await;
        settle().await;
        let named = host.pool.losses().await.unwrap();
        let lost =
            Vec::from_iter(named.iter().flat_map(|it| it.offset / BLOCK..(it.offset + it.bytes) / BLOCK));
        assert!(lost.contains(&100) && lost.len() <= 16, "{named:?}");
        for block in 0..256 {
            let expected = if lost.contains(&block) { Err(Failure::Checksum) } else { Ok(true) };
            assert_eq!(has(&host, block, QUARTER).await, expected);
        }
        write(&host, lost[0]..lost[0] + lost.len() as u64, QUARTER).await.unwrap();
        settle().await;
        assert_eq!((host.scrub().await, host.pool.losses().await.unwrap().len()), ((0, 0), 0));
        assert_sound(&rig, &running, host).await;
    });
}

#[test]
fn clone_is_compressed_as_its_origin_and_a_reserved_volume_is_not() {
    Machine::default().run(1, async |running| {
        let mut host = compressed(&Rig::default(), &running, Compression::Zstd).await;
        host.snapshot("a").await;
        let clone = host.pool.clone_volume("db@a", "copy", |settings| settings).await.unwrap();
        assert_eq!(host.pool.catalog().compression(clone.id), Compression::Zstd);
        let mut options = VolumeOptions::new("thick", 8 * MIB);
        options.settings.reserve_space = true;
        host.pool.create_volume(options).await.unwrap();
        assert!(host.pool.compress("thick", Compression::Lz4).await.is_err());
    });
}

#[test]
fn blocks_of_zeros_take_no_space_and_hide_what_a_snapshot_has() {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        host.write(0, 1024, 0).await.unwrap();
        assert_eq!(space(&host).await, (0, 0));
        host.write(0, 256, 1).await.unwrap();
        let striped = Vec::from_iter((0..256).map(|block| [2 * u8::from(block % 4 == 1); BLOCK_BYTES]));
        host.engine
            .write(host.volume, &mut Payload::copy_of(0, striped.as_flattened()), false)
            .await
            .unwrap();
        assert_eq!(space(&host).await, (64, 0));
        host.snapshot("a").await;
        // It leaves the first sector of block 1, and the last of block 9.
        let mut zeros = Payload::copy_of(BLOCK + 512, &[0; 9 * BLOCK_BYTES - 1024]);
        host.engine.write(host.volume, &mut zeros, false).await.unwrap();
        let mut data = Payload::recycled(BLOCK, 9 * BLOCK_BYTES);
        host.engine.read(host.volume, &mut data).await.unwrap();
        assert!(data.bytes() == [&[2; 512][..], zeros.bytes(), &[2; 512]].concat());
        host.turn_to("db@a").await;
        assert_eq!(host.read(5).await, Ok(2));
        assert_sound(&rig, &running, host).await;
    });
}
