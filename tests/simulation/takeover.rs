//! Two or more nodes that see the same disks.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::{Admission, Error, Failure, Pool, PoolOptions};
use tierline_reactor::device::{Channel, IoError, Operation, Request};
use tierline_reactor::sim::{self, SimDisk};
use tierline_reactor::{Doorbell, time};

use crate::intercepted::intercepted;
use crate::rig::{Host, MIB, Machine, Rig, Running, devices, hdd, scattered, task};

const CLAIM: u64 = 4096;
const BEAT: u64 = 8192;

fn machine(number: u8) -> Machine {
    Machine { number, reactors: 2, ..Machine::default() }
}

async fn boot(doorbell: &Doorbell, number: u8) -> Running {
    machine(number).boot(doorbell.clone()).await
}

async fn sleep(seconds: u64) {
    time::sleep(Duration::from_secs(seconds)).await;
}

/// One node's way to a disk. Muting it fails only the beats, which is the worst that can happen to a holder:
/// it seems dead, and could still write.
#[derive(Clone, Default)]
struct Path {
    muted: Arc<AtomicBool>,
    last_write: Arc<AtomicU64>,
}

impl Path {
    fn submit(&self, disk: &SimDisk, request: Request) {
        match (request.operation(), request.offset()) {
            (Operation::Write, BEAT) if self.muted.load(Relaxed) => {
                return request.complete(Err(IoError::IO));
            }
            (Operation::Write | Operation::Discard, offset) if offset != BEAT => {
                self.last_write.store(time::now().0, Relaxed);
            }
            _ => {}
        }
        disk.submit(request);
    }
}

/// The SSD's path is first.
async fn open_by_paths(rig: &Rig, running: &Running) -> (Host, [Path; 2]) {
    rig.create(running).await.pool.close().await.unwrap();
    let paths = <[Path; 2]>::default();
    let device = |(disk, path): (_, Path)| intercepted(disk, move |disk, request| path.submit(disk, request));
    let devices = [&rig.ssd, &rig.hdd].into_iter().zip(paths.clone()).map(device).collect();
    (Host::new(running, Pool::open(&running.node, devices, None).await.unwrap()), paths)
}

async fn with_expired_lease(running: &Running) -> (Host, [Path; 2]) {
    let (host, paths) = open_by_paths(&Rig::default(), running).await;
    paths.iter().for_each(|path| path.muted.store(true, Relaxed));
    sleep(6).await;
    (host, paths)
}

#[test]
fn pool_of_a_live_node_is_not_opened_erased_or_checked() {
    sim::run(1, async |doorbell| {
        let (rig, first, second) = (Rig::default(), boot(&doorbell, 1).await, boot(&doorbell, 2).await);
        let host = rig.create(&first).await;
        let erase = PoolOptions { force: true, discard_dirty_data: true, ..rig.options() };
        for refusal in [
            rig.open(&second).await.err(),
            Pool::create(&second.node, erase).await.err(),
            Pool::check(&second.node, devices([&rig.hdd, &rig.ssd])).await.err(),
        ] {
            assert!(matches!(&refusal, Some(Error::Held(name)) if name == "node1"), "{refusal:?}");
        }
        sleep(20).await;
        host.write(0, 1, 1).await.unwrap();
    });
}

#[test]
fn part_of_a_pool_is_not_erased_on_its_silence_alone() {
    sim::run(1, async |doorbell| {
        let (rig, first, second) = (Rig::default(), boot(&doorbell, 1).await, boot(&doorbell, 2).await);
        let host = rig.create(&first).await;
        let erase = PoolOptions { force: true, cache: Vec::new(), ..rig.options() };
        let refusal = Pool::create(&second.node, erase).await;
        assert!(refusal.is_err_and(|error| error.to_string().contains("another node may be using")));
        host.write(0, 1, 1).await.unwrap();
    });
}

#[test]
fn released_pool_opens_elsewhere_at_once_with_its_cache_warm() {
    sim::run(1, async |doorbell| {
        let (rig, first, second) = (Rig::default(), boot(&doorbell, 1).await, boot(&doorbell, 2).await);
        let host = rig.create(&first).await;
        host.prefill(4, 1).await;
        host.hits(scattered(500)).await;
        let hits = host.hits(scattered(500)).await;
        host.pool.close().await.unwrap();

        let began = time::now();
        let host = rig.open(&second).await.unwrap();
        assert!(time::now() - began < Duration::from_secs(2));
        assert_eq!((hits, host.hits(scattered(500)).await), (500, 500));

        host.pool.close().await.unwrap();
        let unasked = Pool::open_with(&first.node, devices([&rig.hdd, &rig.ssd]), Admission::default()).await;
        assert!(unasked.is_err_and(|error| error.to_string().contains("\"node2\" has taken the pool over")));
    });
}

#[test]
fn only_the_node_that_crashed_need_not_wait() {
    let rig = Rig::default();
    let own = rig.clone();
    machine(1).run(1, async move |running| own.create(&running).await.write(0, 1, 7).await.unwrap());
    for (number, seconds) in [(1, 0), (2, 10), (2, 0)] {
        rig.cut_power();
        let rig = rig.clone();
        machine(number).run(1, async move |running| {
            let host = rig.open(&running).await.unwrap();
            assert_eq!((time::now().0 / 2_000_000_000 * 2, host.read(0).await), (seconds, Ok(7)));
        });
    }
}

#[test]
fn silent_node_stops_before_another_takes_over_and_no_write_is_lost() {
    for seed in 0..20 {
        sim::run(seed, async move |doorbell| {
            let (rig, first, second) = (Rig::default(), boot(&doorbell, 1).await, boot(&doorbell, 2).await);
            let (old, paths) = open_by_paths(&rig, &first).await;
            let old = Rc::new(old);
            let writer = old.clone();
            let acknowledged = task(async move {
                let mut count = 0;
                while writer.write(count * 3, 1, 1).await.is_ok() {
                    count += 1;
                    time::sleep(Duration::from_millis(30)).await;
                }
                count
            });
            time::sleep(Duration::from_millis(500 + seed * 77)).await;
            paths.iter().for_each(|path| path.muted.store(true, Relaxed));
            let muted = time::now();
            let new = rig.open(&second).await.unwrap();
            new.write(0, 1, 2).await.unwrap();

            // In half the runs it finds out, and in the others it never hears from its disks again.
            paths.iter().for_each(|path| path.muted.store(seed % 2 == 0, Relaxed));
            assert_eq!(old.read(0).await, Err(Failure::Device(IoError::STALE)));
            assert_eq!(old.pool.is_lost(), seed % 2 == 1);
            let acknowledged = acknowledged.await;
            let mut old = Rc::into_inner(old).unwrap();
            assert!(matches!(old.configure(|settings| settings.iops_limit = 9).await, Err(Error::Lost)));
            assert!(if seed % 4 < 2 { old.pool.close().await } else { old.pool.destroy().await }.is_err());
            for path in &paths {
                assert!(path.last_write.load(Relaxed) <= (muted + Duration::from_secs(5)).0);
            }

            assert!(acknowledged > 100);
            for block in 1..acknowledged {
                assert_eq!(new.read(block * 3).await, Ok(1));
            }
            assert!(matches!(rig.open(&first).await, Err(Error::Held(_))));
            assert_eq!(new.read(0).await, Ok(2));
        });
    }
}

#[test]
fn silence_that_nobody_uses_only_delays_io() {
    machine(1).run(1, async |running| {
        let (host, paths) = with_expired_lease(&running).await;
        let unmute = async {
            sleep(20).await;
            paths[0].muted.store(false, Relaxed);
        };
        let (written, ()) = futures::join!(async { host.write(0, 1, 1).await.map(|()| time::now()) }, unmute);
        assert!(written.unwrap().0 > 26_000_000_000);
        assert_eq!(host.read(0).await, Ok(1));
    });
}

#[test]
fn long_silence_holds_up_only_the_first_io() {
    machine(1).run(1, async |running| {
        let (host, paths) = with_expired_lease(&running).await;
        for seconds in [290..300, 0..1] {
            let began = time::now();
            assert!(host.read(0).await.is_err() && host.pool.is_fenced());
            assert!(seconds.contains(&(time::now() - began).as_secs()));
        }
        paths[1].muted.store(false, Relaxed);
        sleep(2).await;
        assert_eq!((host.read(0).await, host.pool.is_fenced()), (Ok(0), false));
    });
}

#[test]
fn lease_outlasts_a_failed_witness_and_a_decayed_claim() {
    sim::run(1, async |doorbell| {
        let (rig, first, second) = (Rig::default(), boot(&doorbell, 1).await, boot(&doorbell, 2).await);
        let (host, paths) = open_by_paths(&rig, &first).await;
        paths[0].muted.store(true, Relaxed);
        assert_eq!(rig.hdd.corrupt(|offset, _| offset == CLAIM), 1);
        for _ in 0..100 {
            let began = time::now();
            host.read(0).await.unwrap();
            assert_eq!(time::now(), began);
            time::sleep(Duration::from_millis(300)).await;
        }
        assert!(matches!(rig.open(&second).await, Err(Error::Held(_))));
    });
}

#[test]
fn of_nodes_that_open_together_at_most_one_writes() {
    let winners = (0..300).map(|seed| {
        sim::run(seed, async move |doorbell| {
            let rig = Rig { hdd: hdd("hdd", 64 * MIB, seed), ..Rig::default() };
            rig.create(&boot(&doorbell, 0).await).await.pool.close().await.unwrap();
            let nodes = [boot(&doorbell, 1).await, boot(&doorbell, 2).await, boot(&doorbell, 3).await];
            let mut rng = fastrand::Rng::with_seed(seed);
            let delays = nodes.map(|running| (running, Duration::from_micros(rng.u64(..12_000))));
            let contenders = delays.map(async |(running, delay)| {
                time::sleep(delay).await;
                let opened = rig.open(&running).await;
                assert!(matches!(opened, Ok(_) | Err(Error::Held(_))), "{:?}", opened.err());
                opened.ok()
            });
            join_all(contenders).await.iter().flatten().count()
        })
    });
    assert_eq!(winners.max(), Some(1));
}

#[test]
fn blocks_that_only_dram_had_are_hits_after_a_release() {
    Machine { memory_cache: 16 * MIB, reactors: 2, ..Machine::default() }.run(1, async |running| {
        let rig = Rig::default();
        let host = rig.create(&running).await;
        host.prefill(16, 1).await;
        let blocks = || scattered(4096).into_iter().take(1500);
        assert_eq!((host.hits(blocks()).await, host.stats().await.ssd_read_cached_bytes), (0, 0));
        host.pool.close().await.unwrap();
        assert_eq!(rig.open(&running).await.unwrap().hits(blocks()).await, 1500);
    });
}
