//! Hosts' copies within a pool, which share blocks. Three in seven of the pools whose power is cut make them too.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use tierline_engine::{BLOCK_BYTES, Failure, VolumeHandle};
use tierline_format::chunk::VolumeChunk;
use tierline_reactor::device::Device;
use tierline_reactor::{Payload, time};

use crate::dedup::{assert_sound, image, used};
use crate::rig::{Host, MIB, Machine, Rig};

const BLOCK: u64 = BLOCK_BYTES as u64;
const TWO_REACTORS: Machine = Machine { reactors: 2, memory_cache: 0, leaves: 64, number: 0 };

impl Host {
    async fn write_image(&self, blocks: Range<u64>) {
        let mut data = Payload::copy_of(blocks.start * BLOCK, &image(blocks));
        self.engine.write(self.volume, &mut data, false).await.unwrap();
    }

    async fn bytes_at(&self, block: u64, blocks: usize) -> Vec<u8> {
        let mut data = Payload::recycled(block * BLOCK, blocks * BLOCK_BYTES);
        self.engine.read(self.volume, &mut data).await.unwrap();
        data.bytes().to_vec()
    }

    /// Copies a chunk of another volume to a block of this one, while the pool is tended.
    async fn copy_chunk(&mut self, from: VolumeHandle, chunk: u64, block: u64) -> Result<bool, Failure> {
        let (Self { engine, volume, pool }, is_over) = (self, Cell::new(false));
        let copy = async {
            let shared = engine.share_blocks((from, chunk * MIB), (*volume, block * BLOCK), MIB).await;
            is_over.set(true);
            shared
        };
        let tend = async {
            while !is_over.get() {
                pool.tend(0).await.unwrap();
                time::sleep(Duration::from_millis(10)).await;
            }
        };
        futures::join!(copy, tend).0
    }
}

#[test]
fn copies_take_no_space_and_each_goes_its_own_way() {
    TWO_REACTORS.run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        let (source, expected) = (host.volume, [image(0..400), vec![0; 112 * BLOCK_BYTES]].concat());
        host.write_image(0..400).await;
        for copy in 0..5 {
            host.turn_to(&format!("vm{copy}")).await;
            host.write(copy * 101, 512, 9).await.unwrap();
            let reads = rig.hdd.counts().reads;
            for chunk in 0..2 {
                assert_eq!(host.copy_chunk(source, chunk, copy * 101 + chunk * 256).await, Ok(true));
            }
            assert!(copy == 0 || rig.hdd.counts().reads - reads < 8, "{} was read", rig.hdd.name());
            assert!(host.bytes_at(copy * 101, 512).await == expected);
        }
        assert_eq!(used(&mut host).await, 400);
        assert_eq!(host.stats().await.dedup_saved_bytes, 5 * 400 * BLOCK);

        host.write(404, 1, 3).await.unwrap();
        host.pool.delete_volume(source.id()).await.unwrap();
        assert_eq!(used(&mut host).await, 401);
        host.turn_to("vm1").await;
        assert!(host.bytes_at(101, 512).await == expected);
        for copy in 0..5 {
            host.pool.delete_volume(host.pool.id_of(&format!("vm{copy}")).unwrap()).await.unwrap();
        }
        assert_eq!(used(&mut host).await, 0);
        assert_sound(&rig, &running, host).await;
    });
}

#[test]
fn copy_leaves_snapshots_and_reserved_space_as_they_are() {
    TWO_REACTORS.run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        let source = host.volume;
        host.write_image(0..256).await;
        host.snapshot("old").await;
        host.write_image(256..768).await;
        host.turn_to("vm").await;
        host.write(0, 256, 9).await.unwrap();
        host.snapshot("old").await;
        assert_eq!(host.copy_chunk(source, 0, 0).await, Ok(false));
        assert_eq!(host.copy_chunk(source, 1, 0).await, Ok(true));
        assert!(host.bytes_at(0, 256).await == image(256..512));
        assert_eq!(host.volume_stats().await.snapshot_space_bytes, MIB);
        host.configure(|settings| settings.min_share_percent = 5).await.unwrap();
        assert_eq!(host.copy_chunk(source, 2, 0).await, Ok(false));
        host.turn_to("vm@old").await;
        assert_eq!(host.read(7).await, Ok(9));
        assert_eq!(host.copy_chunk(source, 1, 0).await, Err(Failure::ReadOnly));
        assert_eq!(used(&mut host).await, 4 * 256);
        assert_sound(&rig, &running, host).await;
    });
}

/// The destination's limit holds the copy back, while the source is discarded and censuses are taken.
#[test]
fn census_keeps_the_blocks_that_only_a_copy_under_way_has() {
    TWO_REACTORS.run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create(&running).await;
        let source = host.volume;
        host.write_image(0..512).await;
        host.turn_to("vm").await;
        host.configure(|settings| settings.bandwidth_limit = 64 << 10).await.unwrap();
        assert_eq!(host.copy_chunk(source, 0, 0).await, Ok(true));
        let engine = host.engine.clone();
        let discard = async {
            time::sleep(Duration::from_secs(1)).await;
            engine.discard(source, 0, 2 * MIB).await.unwrap();
        };
        let began = time::now();
        assert_eq!(futures::join!(host.copy_chunk(source, 1, 256), discard).0, Ok(true));
        assert!(time::now() - began > Duration::from_secs(12));
        assert!(host.bytes_at(0, 512).await == image(0..512));
        assert_eq!(used(&mut host).await, 512);
        assert_sound(&rig, &running, host).await;
    });
}

/// One lane has many leaves to read for a census. The other has finished by the time that it becomes the blocks' only owner.
#[test]
fn census_keeps_blocks_that_are_handed_on_behind_its_back() {
    Machine { leaves: 2, ..TWO_REACTORS }.run(1, async |running| {
        let mut host = Rig { slots: Some(0), ..Rig::default() }.create(&running).await;
        let (volume, record) = (host.volume, host.pool.volume("db").unwrap().clone());
        let [slow, quick] = [0, 1].map(|shard| {
            Vec::from_iter((0..4096).filter(|it| VolumeChunk::at(&record, 2, it * MIB).shard.0 == shard))
        });
        let [first, .., spare, last] = slow[..] else { panic!("both shards have chunks") };
        host.write_image(first * 256..first * 256 + 256).await;
        host.write_image(last * 256..last * 256 + 256).await;
        assert_eq!(host.copy_chunk(volume, last, spare * 256).await, Ok(true));
        for chunk in &slow[1..slow.len() - 1] {
            assert_eq!(
                host.engine.share_blocks((volume, first * MIB), (volume, chunk * MIB), MIB).await,
                Ok(true)
            );
        }
        host.tend().await;
        // This calls for another census.
        host.engine.discard(volume, spare * MIB, MIB).await.unwrap();
        time::sleep(Duration::from_secs(60)).await;
        host.pool.tend(0).await.unwrap();
        time::sleep(Duration::from_millis(10)).await;
        assert_eq!(
            host.engine.share_blocks((volume, last * MIB), (volume, quick[0] * MIB), MIB).await,
            Ok(true)
        );
        host.engine.discard(volume, last * MIB, MIB).await.unwrap();
        assert_eq!(used(&mut host).await, 512);
        assert!(host.bytes_at(quick[0] * 256, 256).await == image(last * 256..last * 256 + 256));
    });
}
