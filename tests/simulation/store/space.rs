//! What scattered writes and snapshots cost, in space and in reads.

use std::time::Duration;

use futures::future::join_all;
use tierline_engine::format::{RaidLevel, Tuning};
use tierline_engine::{Pool, PoolOptions};
use tierline_pool::jobs::tidying;
use tierline_reactor::{Payload, time};

use crate::raid::{Array, NO_CACHE, create};
use crate::rig::{Host, MIB, Machine, Rig, modelled, scattered, settle};

async fn write_each(host: &Host, blocks: &[u64], byte: u8) {
    for blocks in blocks.chunks(64) {
        assert!(
            join_all(blocks.iter().map(|block| host.write(*block, 1, byte))).await.iter().all(Result::is_ok)
        );
    }
}

async fn space_taken(host: &Host) -> u64 {
    settle().await;
    let stats = host.stats().await;
    stats.used_bytes - stats.book_bytes + stats.metadata_bytes
}

#[test]
fn scattered_writes_take_little_more_than_their_size_with_and_without_snapshots() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.turn_to("thin").await;
        let blocks = Vec::from_iter(scattered(8192).into_iter().map(|place| place * 127));
        write_each(&host, &blocks, 1).await;
        let thin = space_taken(&host).await;
        assert!((32 * MIB..36 * MIB).contains(&thin), "{thin}");

        for (round, blocks) in blocks.chunks(1024).enumerate() {
            host.snapshot(&format!("s{round}")).await;
            write_each(&host, blocks, 2).await;
        }
        let more = space_taken(&host).await - thin;
        assert!((32 * MIB..36 * MIB).contains(&more), "{more}");
        let stats = host.volume_stats().await;
        assert_eq!((stats.referenced_bytes, stats.own_bytes), (32 * MIB, 4 * MIB));
    });
}

/// The most that the first read after the pool is opened needs, for some blocks.
fn reads_under(snapshots: u64) -> u64 {
    Machine { leaves: 2, ..Machine::default() }.run(1, async move |running| {
        let rig = Rig::with_cache_blocks(0);
        let mut host = rig.create(&running).await;
        host.prefill(16, 1).await;
        for (round, block) in scattered(4096).into_iter().take(1000).enumerate() {
            if (round as u64) < snapshots {
                host.snapshot(&format!("s{round}")).await;
            }
            host.write(block, 1, 2).await.unwrap();
        }
        let mut most = 0;
        for block in scattered(4096).into_iter().skip(997).take(6) {
            host.pool.close().await.unwrap();
            host = rig.open(&running).await.unwrap();
            settle().await;
            // Between two heartbeats.
            time::sleep(Duration::from_millis(333)).await;
            let before = rig.hdd.counts().reads;
            assert!(matches!(host.read(block).await, Ok(1 | 2)));
            most = most.max(rig.hdd.counts().reads - before);
        }
        most
    })
}

#[test]
fn read_under_many_snapshots_needs_no_more_hdd_reads_than_under_none() {
    let snapshots = std::env::var("SIM_SNAPSHOTS").map_or(200, |count| count.parse().unwrap());
    let (none, many) = (reads_under(0), reads_under(snapshots));
    assert!(many <= none, "{none}, {many}");
}

async fn time_to_stream(host: &Host, mebibytes: u64) -> Duration {
    let began = time::now();
    for first in (0..mebibytes).step_by(4) {
        let read = async |chunk| {
            host.engine.read(host.volume, &mut Payload::recycled(chunk * MIB, MIB as usize)).await
        };
        assert!(join_all((first..first + 4).map(read)).await.iter().all(Result::is_ok));
    }
    time::now() - began
}

async fn tidy(pool: &mut Pool) {
    tidying::plan(pool).await.unwrap().apply().await.unwrap();
}

#[test]
fn tidying_brings_a_stream_under_24_snapshots_back_to_its_speed() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let options = PoolOptions {
            name: "tank".into(),
            hdd: (0..6).map(|index| modelled(&format!("hdd{index}"), 512 * MIB)).collect(),
            tuning: Tuning { shards: Some(2), ..Tuning::default() },
            ..PoolOptions::default()
        };
        let mut host = create(&running, options).await;
        host.fill(32).await;
        settle().await;
        let fresh = time_to_stream(&host, 32).await;
        let blocks = scattered(32 * 256);
        for (round, blocks) in blocks.chunks(128).take(24).enumerate() {
            host.snapshot(&format!("s{round}")).await;
            write_each(&host, blocks, 250).await;
        }
        settle().await;
        let (untidy, used) = (time_to_stream(&host, 32).await, host.stats().await.used_bytes);
        tidy(&mut host.pool).await;
        host.tend().await;
        settle().await;
        let tidied = time_to_stream(&host, 32).await;
        println!("{fresh:?} when fresh, {untidy:?} when untidy and {tidied:?} when tidied");
        assert!(untidy > 2 * fresh && tidied * 9 <= fresh * 10);

        let (mut written, stats) = (blocks[..24 * 128].to_vec(), host.stats().await);
        written.sort_unstable();
        assert_eq!((host.changed(32).await, stats.used_bytes), (written, used));
        tidy(&mut host.pool).await;
        host.tend().await;
        assert_eq!(host.stats().await.rewritten_bytes, stats.rewritten_bytes, "what is tidy stays");
        host.turn_to("db@s0").await;
        assert_eq!(host.changed(32).await, [0; 0]);
    });
}

#[test]
fn what_a_stream_finds_scattered_in_a_snapshot_is_tidied_once_hosts_are_idle() {
    Machine { memory_cache: 4 * MIB, ..Machine::default() }.run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 3), NO_CACHE, 1);
        let mut host = array.create(&running).await;
        let reads_of_stream = async |host: &Host| {
            let reads = || array.disks().map(|disk| disk.counts().reads).sum::<u64>();
            let before = reads();
            time_to_stream(host, 24).await;
            reads() - before
        };
        let mut written = scattered(24 * 256)[..5760].to_vec();
        host.fill(24).await;
        for blocks in written.chunks(360) {
            write_each(&host, blocks, 250).await;
            settle().await;
        }
        host.snapshot("backup").await;
        time::sleep(Duration::from_secs(60)).await;
        assert_eq!(host.stats().await.rewritten_bytes, 0, "nobody has read it in order");

        host.turn_to("db@backup").await;
        let untidy = reads_of_stream(&host).await;
        for _ in 0..3 {
            settle().await;
            host.read(0).await.unwrap();
        }
        assert_eq!(host.stats().await.rewritten_bytes, 0, "a host is at work");
        time::sleep(Duration::from_secs(60)).await;
        let tidied = reads_of_stream(&host).await;
        assert!(3 * tidied < untidy, "{untidy} and then {tidied}");
        written.sort_unstable();
        assert_eq!(host.changed(24).await, written);
    });
}
