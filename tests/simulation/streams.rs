//! Streams, and writers that share a pool, in virtual time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use tierline_engine::PoolOptions;
use tierline_engine::format::Tuning;
use tierline_reactor::device::Channel;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, time};

use crate::intercepted::intercepted;
use crate::rig::{Host, MIB, Machine, scattered, settle};
use crate::table::{Stream, Table};

const KIB: u64 = 1024;

#[test]
fn one_stream_goes_at_the_speed_of_the_disks_and_only_a_shallow_one_is_staged() {
    for (shards, reactors) in [(2, 1), (2, 2), (64, 2)] {
        Table::machine(reactors).run(1, async move |running| {
            let host = Table::new(shards, 2).create(&running).await;
            let loads = [
                (Stream::writing(MIB, 16), 0..256, 0.8),
                (Stream::writing(MIB, 1), 256..640, 0.7),
                (Stream::writing(128 * KIB, 8), 640..896, 0.75),
                (Stream::reading(MIB, 1), 0..832, 0.75),
            ];
            for (stream, mebibytes, least) in loads {
                let (before, length) = (host.stats().await, (mebibytes.end - mebibytes.start) * MIB);
                let (share, after) = (stream.run(&host, mebibytes).await, host.stats().await);
                println!("{shards} shards, {reactors} reactors, {stream:?}: {share:.2}");
                assert!(share >= least, "{shards} shards, {reactors} reactors, {stream:?}: {share:.2}");
                let staged = (after.write_blks_staged - before.write_blks_staged) * 4096;
                assert!(if stream.writes && stream.depth < 16 {
                    staged > length * 3 / 4
                } else {
                    staged == 0
                });
                let read = (0..6).map(|n| after.devices.0[n].read_bytes - before.devices.0[n].read_bytes);
                assert!(read.sum::<u64>() <= length + length / 20);
            }
        });
    }
}

#[test]
fn without_ssds_a_stream_takes_one_commit_for_all_that_it_has_in_flight() {
    Table::machine(2).run(1, async |running| {
        let host = Table::new(2, 0).create(&running).await;
        let share = Stream::writing(MIB, 16).run(&host, 0..384).await;
        assert!(share >= 0.45, "{share:.2}");
    });
}

#[test]
fn four_streams_together_keep_most_of_that_speed() {
    Table::machine(2).run(1, async |running| {
        let host = Table::new(2, 2).create(&running).await;
        Stream::FILL.run(&host, 0..1024).await;
        // The second overwrite goes to the space that the first has freed.
        for stream in [Stream::reading(MIB, 1), Stream::writing(MIB, 1), Stream::writing(MIB, 1)] {
            let shares = join_all((0..4).map(|n| stream.run(&host, n * 256..(n + 1) * 256))).await;
            let share = 4.0 * shares.into_iter().fold(1.0, f64::min);
            println!("four of {stream:?}: {share:.2}");
            assert!(share >= if stream.writes { 0.7 } else { 0.6 }, "{stream:?}: {share:.2}");
        }
    });
}

#[test]
fn staged_stream_leaves_most_of_a_full_cache_as_it_was() {
    Machine::default().run(1, async |running| {
        let host = Table::new(2, 2).create(&running).await;
        Stream::FILL.run(&host, 0..96).await;
        let hot = || scattered(96 * 16).into_iter().map(|page| page * 16);
        for block in hot() {
            host.engine.read(host.volume, &mut Payload::recycled(block * 4096, 64 << 10)).await.unwrap();
        }
        Stream::writing(MIB, 1).run(&host, 128..512).await;
        settle().await;
        assert_eq!(host.stats().await.write_cache_inserts, 0);
        assert!(host.hits(hot()).await > 96 * 16 * 2 / 3);
    });
}

/// For each block of a volume's start, the last byte that a write of it has been answered with, and the last that one has begun with.
type Bytes = Rc<RefCell<Vec<(u8, u8)>>>;

async fn write_noted(host: &Host, bytes: &Bytes, blocks: std::ops::Range<usize>, byte: u8) {
    bytes.borrow_mut()[blocks.clone()].iter_mut().for_each(|it| it.1 = byte);
    host.write(blocks.start as u64, blocks.len(), byte).await.unwrap();
    bytes.borrow_mut()[blocks].fill((byte, byte));
}

#[test]
fn power_cuts_lose_nothing_of_a_staged_stream_whose_tail_is_overwritten() {
    const BLOCKS: usize = 48 * 256;
    let mut staged = 0;
    for seed in 0..6 {
        let (table, bytes, mut rng) =
            (Table::new(2, 2), Bytes::new(vec![(0, 0); BLOCKS].into()), Rng::with_seed(seed));
        // In a small cache a slot is soon used again, perhaps for the same block.
        let tuning =
            Tuning { slots_max: Some([512, 1536, 4096][seed as usize % 3]), ..table.options().tuning };
        let (options, noted) = (PoolOptions { tuning, ..table.options() }, bytes.clone());
        staged +=
            Machine { reactors: rng.usize(1..=2), ..Machine::default() }.run(seed, async move |running| {
                let (host, end) =
                    (Table::create_with(&running, options).await, Duration::from_millis(rng.u64(600..1200)));
                let (host, size) = (Rc::new(host), [32, 256][seed as usize % 2]);
                let writer = host.clone();
                tierline_reactor::spawn(async move {
                    for first in (0..BLOCKS).step_by(size).cycle() {
                        write_noted(&writer, &noted, first..first + size, rng.u8(1..)).await;
                        // Where destage is at work.
                        let behind = (first + BLOCKS - rng.usize(2 * 256..12 * 256)) % BLOCKS / 256 * 256;
                        for _ in 0..rng.usize(..4) * usize::from(first % 256 == 0) {
                            write_noted(&writer, &noted, behind..behind + 16, rng.u8(1..)).await;
                        }
                    }
                });
                time::sleep(end).await;
                host.stats().await.write_blks_staged
            });
        table.cut_power();
        Machine::default().run(seed, async move |running| {
            let (host, mut data) = (table.open(&running).await, Payload::recycled(0, BLOCKS * 4096));
            host.engine.read(host.volume, &mut data).await.unwrap();
            for (block, (found, (answered, begun))) in data.bytes().chunks(4096).zip(bytes.take()).enumerate()
            {
                assert!(found == [answered; 4096] || found == [begun; 4096], "seed {seed}, block {block}");
            }
        });
    }
    assert!(staged > 6 * BLOCKS as u64, "{staged}");
}

#[test]
fn light_writer_keeps_its_latency_beside_a_heavy_one() {
    Table::machine(2).run(1, async |running| {
        let steady = |n| {
            intercepted(&SimDisk::new(&format!("ssd{n}"), 128 * MIB, Duration::ZERO, 1), |disk, request| {
                let disk = disk.clone();
                tierline_reactor::spawn(async move {
                    time::sleep(Duration::from_micros(50)).await;
                    disk.submit(request);
                });
            })
        };
        let options = PoolOptions { cache: vec![steady(0), steady(1)], ..Table::new(2, 0).options() };
        let mut host = Table::create_with(&running, options).await;
        let heavy = host.volume;
        host.turn_to("light").await;
        let light = host.volume;
        // Returns the rate of writes, and their mean latency.
        let load = async |volume, depth: u64, pause: Duration, seconds: u64| {
            let (end, count, waited) =
                (time::now() + Duration::from_secs(seconds), Cell::new(0), Cell::new(Duration::ZERO));
            let writer = async |seed| {
                let mut rng = Rng::with_seed(seed + end.0);
                while time::now() < end {
                    let (began, mut data) =
                        (time::now(), Payload::copy_of(rng.u64(..32_768) << 14, &[1; 16_384]));
                    host.engine.write(volume, &mut data, false).await.unwrap();
                    count.update(|count| count + 1);
                    waited.update(|sum| sum + (time::now() - began));
                    time::sleep(pause).await;
                }
            };
            join_all((0..depth).map(writer)).await;
            (f64::from(count.get()) / seconds as f64, waited.get() / count.get())
        };
        let pause = Duration::from_millis(2);
        let (_, alone) = load(light, 1, pause, 1).await;
        load(heavy, 32, Duration::ZERO, 3).await;
        let (rate_alone, _) = load(heavy, 32, Duration::ZERO, 2).await;
        let ((rate, heavy), (_, beside)) =
            futures::join!(load(heavy, 32, Duration::ZERO, 2), load(light, 1, pause, 2));
        println!(
            "{alone:?} alone and {beside:?} beside {rate} writes of {heavy:?}, which are {rate_alone} alone"
        );
        assert!(heavy > 4 * alone, "the heavy writer is not held back");
        assert!(beside <= 2 * alone && rate >= 0.8 * rate_alone);
    });
}

#[test]
fn stream_that_laps_its_own_destage_leaves_its_last_data() {
    for seed in 0..4 {
        Machine { reactors: 1, ..Machine::default() }.run(seed, async move |running| {
            let table = Table::new(2, 2);
            let hdd = table.hdds.iter().map(|disk| {
                intercepted(disk, move |disk, request| {
                    // All disks are slow with the same stripes, some of which are much slower than the others.
                    let millis =
                        [10, 10, 400, 900][Rng::with_seed(seed + request.offset() / (256 * KIB)).usize(..4)];
                    let (disk, is_stripe) = (disk.clone(), request.size() as u64 >= 256 * KIB);
                    tierline_reactor::spawn(async move {
                        time::sleep(Duration::from_millis(if is_stripe { millis } else { 0 })).await;
                        disk.submit(request);
                    });
                })
            });
            let tuning = Tuning { slots_max: Some(1024), ..table.options().tuning };
            let options = PoolOptions { hdd: hdd.collect(), tuning, ..table.options() };
            let host = Table::create_with(&running, options).await;
            Stream::FILL.run(&host, 0..16).await;
            let (mut rng, mut byte) = (Rng::with_seed(seed), 1);
            for _ in 0..6 {
                for _ in 0..rng.u8(2..6) {
                    byte += 1;
                    for chunk in 0..4 {
                        host.write(chunk * 256, 256, byte).await.unwrap();
                    }
                }
                time::sleep(Duration::from_secs(5)).await;
                for block in (0..1024).step_by(32) {
                    assert_eq!(host.read(block).await, Ok(byte), "seed {seed}");
                }
            }
            assert!(host.stats().await.write_blks_staged > 4096);
        });
    }
}
