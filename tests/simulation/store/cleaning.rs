//! Pools that are completely full, where every write needs the cleaner.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tierline_engine::format::{RaidLevel, Tuning};
use tierline_engine::{Failure, Pool, PoolOptions};
use tierline_pool::jobs::tidying;
use tierline_reactor::device::{Channel, Operation, Request};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{spawn, time};

use super::Expected;
use crate::intercepted::{intercepted, slow};
use crate::raid::{Array, MIRROR, NO_CACHE, byte_of, create};
use crate::rig::{Host, MIB, Machine, Running, devices, hdd};

const LEVELS: [(RaidLevel, usize); 4] =
    [MIRROR, (RaidLevel::Raid4, 3), (RaidLevel::Raid5, 3), (RaidLevel::Raid6, 4)];

fn small(level: (RaidLevel, usize), cache: (RaidLevel, usize), seed: u64) -> Array {
    let hdds = (0..level.1 as u64).map(|index| hdd(&format!("hdd{index}"), 24 * MIB, seed * 64 + index));
    Array { hdds: hdds.collect(), ..Array::new(level, cache, seed) }
}

async fn filled(array: &Array, running: &Running) -> (Host, Expected) {
    filled_with(array.options(), running).await
}

async fn filled_with(options: PoolOptions, running: &Running) -> (Host, Expected) {
    let tuning = Tuning { shards: Some(2), slots_max: Some(128), journal_pages: Some(64) };
    let host = create(running, PoolOptions { tuning, ..options }).await;
    let capacity = host.stats().await.size_bytes / MIB;
    host.fill(capacity).await;
    assert_eq!(host.write(capacity * 256, 1, 1).await, Err(Failure::NoSpace));
    (host, Expected::new((0..capacity * 256).map(byte_of), capacity))
}

#[test]
fn full_pool_takes_overwrites_for_ever_and_stays_redundant() {
    for (level, cache) in LEVELS.into_iter().zip([NO_CACHE, MIRROR, NO_CACHE, MIRROR]) {
        Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
            let array = small(level, cache, 1);
            let (mut host, expected) = filled(&array, &running).await;
            expected.overwrite(&host, 400).await;
            let stats = host.stats().await;
            assert!(stats.cleaned_stripes > 20 && stats.used_bytes == stats.size_bytes, "{stats:?}");
            assert_eq!(host.scrub().await, (0, 0));
            host.pool.close().await.unwrap();
            expected.check(&array.open_without(&running, &["hdd1"]).await.unwrap()).await;
        });
    }
}

#[test]
fn full_pool_is_tidied_and_scrubbed_under_writes_and_then_closes() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async move |running| {
        let array = small(LEVELS[2], MIRROR, 1);
        let (mut host, expected) = filled(&array, &running).await;
        expected.overwrite(&host, 100).await;
        let work = async {
            for writes in [0, 50] {
                tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
                host.pool.scrub(0).await.unwrap();
                expected.overwrite(&host, writes).await;
                host.tend().await;
            }
            expected.check(&host).await;
            host.pool.close().await.unwrap();
        };
        assert!(time::timeout(Duration::from_secs(600), work).await.is_some(), "it hangs");
    });
}

#[test]
fn power_cuts_lose_nothing_that_the_cleaner_moves() {
    for seed in 0..4 {
        let array = small(LEVELS[seed as usize], [MIRROR, NO_CACHE][seed as usize % 2], seed);
        let disks = array.clone();
        let expected = Machine::default().run(seed, async move |running| {
            let (host, expected) = filled(&disks, &running).await;
            expected.overwrite(&host, 60).await;
            Rc::new(expected)
        });
        let mut cleaned = 0;
        for life in 0..12 {
            array.cut_power();
            let (disks, expected) = (array.clone(), expected.clone());
            let machine = Machine { reactors: 1 + life as usize % 2, ..Machine::default() };
            cleaned += machine.run(life, async move |running| {
                if life % 4 == 3 {
                    let findings = Pool::check(&running.node, devices(disks.disks())).await.unwrap();
                    assert_eq!(findings.problems, [""; 0]);
                }
                let host = disks.open_without(&running, &[]).await.unwrap();
                expected.check(&host).await;
                let limit = Duration::from_micros(expected.rng.borrow_mut().u64(50_000..300_000));
                time::timeout(limit, expected.overwrite(&host, u64::MAX)).await;
                host.stats().await.cleaned_stripes
            });
        }
        assert!(cleaned > 12, "{cleaned}");
    }
}

#[test]
fn stripe_is_not_written_again_while_a_slow_read_is_in_it() {
    enum Read {
        Later,
        Next,
        Held(u64),
    }
    Machine::default().run(1, async |running| {
        let (array, read) = (small((RaidLevel::None, 1), NO_CACHE, 1), Arc::new(Mutex::new(Read::Later)));
        let state = read.clone();
        let submit = move |disk: &SimDisk, request: Request| {
            let (bytes, mut read) =
                (request.offset()..request.offset() + request.size() as u64, state.lock().unwrap());
            match (request.operation(), &*read) {
                (Operation::Read, Read::Next) => {
                    *read = Read::Held(bytes.start);
                    let (disk, state) = (disk.clone(), state.clone());
                    return spawn(async move {
                        time::sleep(Duration::from_secs(4)).await;
                        *state.lock().unwrap() = Read::Later;
                        disk.submit(request);
                    });
                }
                (Operation::Write, Read::Held(offset)) => {
                    assert!(!bytes.contains(offset), "it is being read")
                }
                _ => {}
            }
            disk.submit(request);
        };
        let hdd = vec![intercepted(&array.hdds[0], submit)];
        let (host, _) = filled_with(PoolOptions { hdd, ..array.options() }, &running).await;
        let chunks = host.stats().await.size_bytes / MIB;
        let overwrite = async {
            // All but the block that is being read, which the cleaner then moves.
            for _ in 0..3 {
                host.write(1, 255, 1).await.unwrap();
                for chunk in 1..chunks {
                    host.write(chunk * 256, 128, 1).await.unwrap();
                }
            }
            assert!(host.stats().await.cleaned_stripes > chunks);
        };
        host.read(0).await.unwrap();
        *read.lock().unwrap() = Read::Next;
        assert_eq!(futures::join!(host.read(0), overwrite).0, Ok(byte_of(0)));
    });
}

#[test]
fn full_pool_closes_without_waiting_for_the_cleaner_to_serve_its_tidying() {
    Machine::default().run(1, async |running| {
        let array = small(LEVELS[3], NO_CACHE, 1);
        let (mut host, expected) = filled(&array, &running).await;
        expected.overwrite(&host, 100).await;
        tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
        time::sleep(Duration::from_millis(100)).await;
        let written = || array.hdds[0].counts().bytes_written;
        let before = written();
        host.pool.close().await.unwrap();
        assert!(written() - before < 4 * MIB, "{}", written() - before);
        expected.check(&array.open_without(&running, &[]).await.unwrap()).await;
    });
}

#[test]
fn chunk_that_overwrites_bring_back_to_its_place_while_it_is_moved_keeps_the_last() {
    Machine::default().run(1, async |running| {
        let array = small((RaidLevel::None, 1), NO_CACHE, 1);
        let (disk, is_slow) = slow(&array.hdds[0], |request| request.size() >= MIB as usize);
        let mut host = create(&running, PoolOptions { hdd: vec![disk], ..array.options() }).await;
        // The second goes to the stripe after its home, the third beyond that, and the fourth where the second was.
        for byte in [1, 2] {
            host.prefill(1, byte).await;
        }
        is_slow.store(true, Relaxed);
        tidying::plan(&mut host.pool).await.unwrap().apply().await.unwrap();
        time::sleep(Duration::from_secs(1)).await;
        is_slow.store(false, Relaxed);
        for byte in [3, 4] {
            host.prefill(1, byte).await;
        }
        host.tend().await;
        assert_eq!((host.stats().await.rewritten_bytes, host.read(0).await), (MIB, Ok(4)));
    });
}
