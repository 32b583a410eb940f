//! An origin and three caches, with hosts at each, under delay, partitions and crashes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use tierline_engine::{Engine, Failure, VolumeOptions};
use tierline_policies::remote::{LinkState, OnDisconnect};
use tierline_reactor::{Doorbell, Payload, sim, time};

use super::register::{Action, OPERATIONS_MAX, Operation, is_linearizable};
use super::world::{Life, Plan, Site};
use crate::rig::{MIB, Rig, hdd, ssd, task};

/// In more chunks than a cache holds, with neighbours inside one and across a boundary. A block's first sector counts.
/// Reading these makes the caches evict.
const BALLAST: std::ops::Range<u64> = 2048..4096;
const BLOCKS: [u64; 8] = [0, 1, 255, 256, 600, 900, 1100, 1400];
const HOSTS_PER_SITE: usize = 2;

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    operations: u64,
    failed: u64,
    swaps: u64,
    hits: u64,
    recalls: u64,
    missed_changes: u64,
    evictions: u64,
    crashes: u64,
}

#[derive(Default)]
struct Record {
    clock: Cell<u64>,
    histories: RefCell<[Vec<Operation>; BLOCKS.len()]>,
    tally: RefCell<Tally>,
    is_over: Cell<bool>,
}

impl Record {
    fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1) + 1
    }

    fn add(&self, block: u64, action: Action, began: u64, has_ended: bool) {
        if let Some(place) = BLOCKS.iter().position(|own| *own == block) {
            self.histories.borrow_mut()[place].push(Operation {
                action,
                began,
                ended: has_ended.then(|| self.tick()),
            });
            let tally = &mut *self.tally.borrow_mut();
            (tally.operations, tally.failed) = (tally.operations + 1, tally.failed + u64::from(!has_ended));
        }
    }

    /// Returns the first block's value.
    async fn read(
        &self,
        life: &Life,
        reactor: usize,
        (first, blocks): (u64, u64),
        may_be_stale: bool,
    ) -> Option<u64> {
        let began = self.tick();
        let is_promised = !may_be_stale || life.cache_status().await?.state == LinkState::Connected;
        let (mut data, time) = (Payload::recycled(first * 4096, blocks as usize * 4096), time::now());
        let read = async move |engine: &Engine, volume| engine.read(volume, &mut data).await.map(|()| data);
        let data = life.io(reactor, read).await.inspect_err(|failure| expect_of_outage(*failure)).ok()?;
        let values: Vec<_> = data
            .bytes()
            .chunks(4096)
            .map(|block| u64::from_le_bytes(block[..8].try_into().unwrap()))
            .collect();
        assert!(
            data.bytes().chunks(4096).zip(&values).all(|(block, value)| block[..512] == stamp(*value, 512))
        );
        for (block, value) in (first..).zip(&values).filter(|_| is_promised) {
            self.add(block, Action::Read(*value), began, true);
        }
        self.tally.borrow_mut().hits += u64::from(time::now() - time < Duration::from_millis(1));
        Some(values[0])
    }
}

fn stamp(value: u64, len: usize) -> Vec<u8> {
    value.to_le_bytes().repeat(len / 8)
}

#[track_caller]
fn expect_of_outage(failure: Failure) {
    assert!(matches!(failure, Failure::Disconnected | Failure::Gone), "{failure}");
}

async fn host(site: Rc<Site>, record: Rc<Record>, mut rng: Rng, may_be_stale: bool) {
    let (mut place, mut seen) = (0, 0);
    while !record.is_over.get() {
        time::sleep(Duration::from_millis(if rng.bool() { rng.u64(..4) } else { rng.u64(..500) })).await;
        let Some(life) = site.life.borrow().clone() else { continue };
        if rng.u8(..3) == 0 {
            place = rng.usize(..BLOCKS.len()).min(rng.usize(..BLOCKS.len()));
        }
        let (block, reactor, blocks) = (BLOCKS[place], rng.usize(..2), rng.u64(1..=2));
        if record.histories.borrow().iter().any(|history| history.len() + 16 > OPERATIONS_MAX) {
            return;
        }
        let (began, offset, old) = (record.tick(), block * 4096, seen);
        let (action, blocks, result) = match rng.u8(..40) {
            choice @ 0..25 => {
                // A large one is a stream, and is read ahead of.
                let range = (block, if choice == 0 { 128 } else { blocks });
                if choice == 1 {
                    record.read(&life, reactor, (rng.u64(BALLAST) / 256 * 256, 256), may_be_stale).await;
                }
                seen = record.read(&life, reactor, range, may_be_stale).await.unwrap_or(seen);
                continue;
            }
            choice @ 25..33 => {
                let (blocks, len) = if choice == 25 { (1, 512) } else { (blocks, blocks as usize * 4096) };
                let mut data = Payload::copy_of(offset, &stamp(began, len));
                let write = async move |engine: &Engine, volume| engine.write(volume, &mut data, false).await;
                (Action::Write(began), blocks, life.io(reactor, write).await)
            }
            33 => {
                let discard =
                    async move |engine: &Engine, volume| engine.discard(volume, offset, blocks * 4096).await;
                (Action::Write(0), blocks, life.io(reactor, discard).await)
            }
            _ => {
                let swap = async move |engine: &Engine, volume| {
                    engine
                        .compare_and_write(volume, &stamp(old, 512), offset, &stamp(began, 512), false)
                        .await
                };
                match life.io(reactor, swap).await {
                    Err(Failure::Miscompare(_)) => (Action::Differed(old), 1, Ok(())),
                    result => {
                        record.tally.borrow_mut().swaps += u64::from(result.is_ok());
                        (Action::Swap { old, new: began }, 1, result)
                    }
                }
            }
        };
        (block..block + blocks).for_each(|block| record.add(block, action, began, result.is_ok()));
        result.unwrap_or_else(expect_of_outage);
    }
}

/// Before a crash takes the counters.
async fn count(site: &Site, is_origin: bool, record: &Record) {
    if !is_origin {
        let evictions = site.status().await.stats.evictions;
        return record.tally.borrow_mut().evictions += evictions;
    }
    for (_, status) in site.subscribers().await {
        let tally = &mut *record.tally.borrow_mut();
        (tally.recalls, tally.missed_changes) =
            (tally.recalls + status.recalls, tally.missed_changes + status.missed_changes);
    }
}

async fn misbehave(sites: &[Rc<Site>], record: &Record, rng: &mut Rng) {
    for step in 0..rng.u32(4..24) {
        time::sleep(Duration::from_micros(if rng.u8(..4) == 0 {
            rng.u64(..6_000_000)
        } else {
            rng.u64(..600_000)
        }))
        .await;
        if let Some(down) = sites.iter().find(|site| !site.is_up()).filter(|_| rng.u8(..3) > 0) {
            down.boot().await;
        }
        let number = rng.usize(..sites.len());
        let (site, way) = (&sites[number], rng.usize(..2));
        match rng.u8(..12) {
            _ if !site.is_up() => {}
            choice @ 0..4 => {
                count(site, number == 0, record).await;
                if choice == 0 {
                    site.shut_down().await
                } else {
                    site.crash(choice > 1)
                }
                record.tally.borrow_mut().crashes += 1;
            }
            _ if number == 0 => {
                let names = [format!("db@{step}")];
                site.life().manage(async move |pool| pool.create_snapshots(&names, 0).await.unwrap()).await;
            }
            4 | 5 => site.cut(true),
            6 => site.paths[way].cut(true),
            7 => site.resets.update(|resets| resets + 1),
            8 => site.paths[way].delay.set(Duration::from_millis(rng.u64(..1200))),
            _ => sites.iter().for_each(|site| site.cut(false)),
        }
    }
}

async fn run(doorbell: Doorbell, seed: u64) -> Tally {
    let (mut rng, record) = (Rng::with_seed(seed), Rc::new(Record::default()));
    let plan = |rng: &mut Rng| {
        let (hdd, ssd) = (hdd("hdd", 256 * MIB, rng.u64(..)), ssd("ssd", 64 * MIB, rng.u64(..)));
        let rig = Rig { hdd, ssd, slots: Some([0, 64, 256][rng.usize(..3)]), ..Rig::default() };
        Plan {
            rig,
            reactors: rng.usize(1..=2),
            memory_cache: rng.u64(..3) * MIB,
            clock_percent: rng.u64(88..=114),
            ..Plan::new(&doorbell)
        }
    };
    let mut sites = vec![plan(&mut rng).origin(VolumeOptions::new("db", 16 * MIB)).await];
    for offset in BALLAST.step_by(256).map(|block| block * 4096) {
        let mut data = Payload::copy_of(offset, &stamp(1, MIB as usize));
        let write = async move |engine: &Engine, volume| engine.write(volume, &mut data, false).await;
        sites[0].life().io(0, write).await.unwrap();
    }
    let serves = [false, false, false, rng.u8(..4) == 0];
    for serves in &serves[1..] {
        let on_disconnect = if *serves { OnDisconnect::Serve } else { OnDisconnect::Refuse };
        let cache = plan(&mut rng)
            .cache(&sites[0], "db", |origin| origin.settings.on_disconnect = on_disconnect)
            .await;
        cache
            .paths
            .iter()
            .for_each(|path| path.delay.set(Duration::from_micros(rng.u64(..60_000) >> rng.u8(..12))));
        sites.push(cache);
    }
    let places = sites.iter().zip(serves).flat_map(|place| [place; HOSTS_PER_SITE]);
    let hosts: Vec<_> =
        places.map(|(site, serves)| task(host(site.clone(), record.clone(), rng.fork(), serves))).collect();
    misbehave(&sites, &record, &mut rng).await;

    // Once all is mended, every site serves again.
    for site in &sites {
        site.cut(false);
        site.paths.iter().for_each(|path| path.delay.update(|delay| delay.min(Duration::from_millis(60))));
        if !site.is_up() {
            site.boot().await;
        }
    }
    time::sleep(Duration::from_secs(3)).await;
    record.is_over.set(true);
    join_all(hosts).await;
    for (number, site) in sites.iter().enumerate() {
        for block in BLOCKS {
            let mut attempts = 0;
            while number > 0 && site.status().await.state != LinkState::Connected
                || record.read(&site.life(), 0, (block, 1), false).await.is_none()
            {
                attempts += 1;
                assert!(attempts < 100, "site {number} does not recover");
                time::sleep(Duration::from_millis(100)).await;
            }
        }
        count(site, number == 0, &record).await;
    }
    sites.iter().for_each(|site| site.crash(false));
    for (block, history) in BLOCKS.iter().zip(&*record.histories.borrow()) {
        assert!(is_linearizable(history), "block {block} is not linearizable: {history:?}");
    }
    record.tally.take()
}

#[test]
fn histories_are_linearizable_for_each_block() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = number("SIM_SEED");
    let runs = number("SIM_HISTORIES").unwrap_or(if first.is_some() { 1 } else { 100 });
    let mut sums = [0; 8];
    for seed in (first.unwrap_or(0)..).take(runs as usize) {
        let result = std::panic::catch_unwind(|| sim::run(seed, |doorbell| run(doorbell, seed)));
        let Tally { operations, failed, swaps, hits, recalls, missed_changes, evictions, crashes } =
            result.unwrap_or_else(|_| panic!("replay this with SIM_SEED={seed}"));
        let counts = [operations, failed, swaps, hits, recalls, missed_changes, evictions, crashes];
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
    }
    let names =
        ["operations", "failed", "swaps", "hits", "recalls", "missed changes", "evictions", "crashes"];
    println!("{runs} histories: {:?}", names.iter().zip(sums).collect::<Vec<_>>());
    assert!(
        runs < 100 || sums.iter().all(|sum| *sum >= runs),
        "the histories have stopped reaching something"
    );
}
