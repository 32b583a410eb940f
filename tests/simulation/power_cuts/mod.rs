//! Power cuts under concurrent, overlapping, misaligned I/O, checked against the reference model.
//!
//! A seed decides everything: the pool's shape, the core count, settings and faults of each life, the I/O, and when
//! the power goes. `SIM_CUTS` sets how many cuts to reach, and `SIM_SEED` replays one seed.

mod administrator;
mod hosts;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::{Either, join_all, select};
use tierline_engine::format::{SyncMode, Tuning};
use tierline_engine::{
    Error, Failure, NodeCache, Pool, PoolOptions, SECTOR_BYTES, VolumeHandle, VolumeOptions, read_label,
};
use tierline_policies::Algorithm;
use tierline_reactor::device::Device;
use tierline_reactor::sim::{Faults, SimDisk};
use tierline_reactor::time;

use crate::model::{Model, Stamp};
use crate::rig::{MIB, Machine, Running, devices, hdd, ssd, task};
use crate::settings;

const SECTOR: u64 = SECTOR_BYTES as u64;
const CHUNK_SECTORS: u64 = MIB / SECTOR;
const VOLUME_BYTES: u64 = 2048 * MIB;
const LIVES_PER_SEED: usize = 12;

#[derive(Debug, Default, PartialEq)]
struct Tally {
    cuts: u64,
    cuts_during_recovery: u64,
    kills: u64,
    checks: u64,
    caches_added: u64,
    caches_removed: u64,
    takeovers: u64,
    writes_acknowledged: u64,
    reads_checked: u64,
    compares_matched: u64,
    compares_missed: u64,
    failed_for_space: u64,
    failed_for_faults: u64,
    ssd_hits: u64,
    /// By algorithm.
    evictions: [u64; 3],
    destages: u64,
    settings_changed: u64,
    node_cache_hits: u64,
    node_cache_warm_starts: u64,
}

struct Volume {
    name: String,
    sync: SyncMode,
    /// In sectors. Each straddles a chunk boundary.
    areas: Vec<Range<u64>>,
    model: RefCell<Model>,
}

struct World {
    rng: RefCell<Rng>,
    /// The last two are SSDs, which join and leave the pool.
    disks: Vec<SimDisk>,
    tuning: Tuning,
    /// It is absent in some lives, and comes late in others.
    node_cache_disk: SimDisk,
    node_cache: RefCell<Option<NodeCache>>,
    volumes: Vec<Volume>,
    stamp: Cell<Stamp>,
    faulty: Cell<bool>,
    opened: Cell<bool>,
    /// The number of the machine that opens the pool next.
    holder: Cell<u8>,
    tally: Rc<RefCell<Tally>>,
}

impl World {
    fn create(seed: u64, tally: Rc<RefCell<Tally>>) -> Rc<Self> {
        let mut rng = Rng::with_seed(seed);
        let hdd_bytes = if rng.u8(..5) == 0 { 24 * MIB } else { 1024 * MIB };
        // With the speeds swapped, HDD writes overtake the journal unless something orders them.
        let mut kinds = [hdd, ssd];
        if rng.u8(..3) == 0 {
            kinds.reverse();
        }
        let [data_disk, cache_disk] = kinds;
        let hdds: Vec<_> = (0..rng.u8(1..=2))
            .map(|index| data_disk(&format!("hdd{index}"), hdd_bytes, rng.u64(..)))
            .collect();
        let ssds: Vec<_> =
            (0..2).map(|index| cache_disk(&format!("ssd{index}"), 24 * MIB, rng.u64(..))).collect();
        let tuning = Tuning {
            shards: Some(1 << rng.u32(..3)),
            journal_pages: Some(64 << rng.u32(..2)),
            slots_max: Some(64 << rng.u32(..4)),
        };
        let options = PoolOptions {
            name: "tank".into(),
            hdd: devices(&hdds),
            cache: devices(&ssds[..[0, 0, 1, 1, 1, 1, 1, 2][rng.usize(..8)]]),
            cache_settings: settings::of_cache(&mut rng),
            tuning,
            ..PoolOptions::default()
        };

        let volumes: Vec<_> = (0..2)
            .map(|index| {
                let area = |place: u64| {
                    let (boundary, len) =
                        ((place * 256 + rng.u64(1..255)) * CHUNK_SECTORS, [48, 256, 1400][rng.usize(..3)]);
                    let start = boundary - rng.u64(..len);
                    start..start + len
                };
                let areas: Vec<_> = (0..5).map(area).collect();
                let sync = if rng.u8(..4) == 0 { SyncMode::OnFlush } else { SyncMode::Always };
                Volume {
                    name: format!("volume{index}"),
                    sync,
                    model: RefCell::new(Model::new(&areas)),
                    areas,
                }
            })
            .collect();
        let wanted: Vec<_> = (volumes.iter())
            .map(|volume| VolumeOptions {
                sync: volume.sync,
                settings: settings::of_volume(&mut rng),
                ..VolumeOptions::new(&volume.name, VOLUME_BYTES)
            })
            .collect();
        let node_cache_disk = cache_disk("node-cache", 24 * MIB, rng.u64(..));
        let node_cache = devices([&node_cache_disk]);
        Machine::default().run(rng.u64(..), async |running| {
            NodeCache::create(&running.node, node_cache, false, None).await.unwrap();
            let mut pool = Pool::create(&running.node, options).await.unwrap();
            for volume in wanted {
                pool.create_volume(volume).await.unwrap();
            }
        });
        let disks: Vec<_> = hdds.into_iter().chain(ssds).collect();
        disks.iter().for_each(SimDisk::cut_power);
        Rc::new(Self {
            rng: rng.into(),
            disks,
            tuning,
            node_cache_disk,
            node_cache: None.into(),
            volumes,
            stamp: Cell::new(0),
            faulty: false.into(),
            opened: false.into(),
            holder: Cell::new(0),
            tally,
        })
    }

    fn pick(&self, range: Range<u64>) -> u64 {
        self.rng.borrow_mut().u64(range)
    }

    fn one_in(&self, chances: u64) -> bool {
        self.pick(0..chances) == 0
    }

    /// Boots with new settings, and runs `main` until it ends or `limit` has passed.
    fn live(
        self: &Rc<Self>,
        faults: Faults,
        limit: Duration,
        main: impl AsyncFnOnce(Rc<Self>, Running, Pool) + 'static,
    ) -> bool {
        let machine = Machine {
            // A node cache stays warm only on as many.
            reactors: if self.one_in(2) { 2 } else { self.pick(1..4) as usize },
            memory_cache: [0, 0, MIB / 4, 12 * MIB][self.pick(0..4) as usize],
            leaves: [2, 8, 64][self.pick(0..3) as usize],
            number: self.holder.get(),
        };
        self.faulty.set(faults.read + faults.write + faults.flush > 0.0);
        self.opened.set(false);
        self.all_disks().for_each(|disk| disk.set_faults(faults));
        self.node_cache.take();
        let (world, mut members) = (self.clone(), devices(&self.disks));
        self.rng.borrow_mut().shuffle(&mut members);
        let life = async move |running: Running| {
            if !world.one_in(4) {
                world.open_node_cache(&running).await;
            }
            let open = async { Pool::open(&running.node, labelled(&running, members).await?, None).await };
            match open.await {
                Ok(pool) => {
                    world.opened.set(true);
                    main(world, running, pool).await;
                }
                Err(Error::Io(Failure::Device(_)) | Error::Device { .. }) if world.faulty.get() => {}
                Err(error) => panic!("the pool does not open: {error}"),
            }
        };
        let world = self.clone();
        let deadline = async move {
            // Waiting for the last holder's silence does not count.
            let writes = world.writes();
            while world.writes() == writes {
                time::sleep(Duration::from_millis(2)).await;
            }
            time::sleep(limit).await;
        };
        machine.run(self.pick(0..u64::MAX), async move |running| {
            matches!(select(pin!(life(running)), pin!(deadline)).await, Either::Left(_))
        })
    }

    fn writes(&self) -> u64 {
        self.disks.iter().map(|disk| disk.counts().writes).sum()
    }

    fn all_disks(&self) -> impl Iterator<Item = &SimDisk> {
        self.disks.iter().chain([&self.node_cache_disk])
    }

    async fn open_node_cache(&self, running: &Running) {
        if self.node_cache.borrow().is_none() {
            let opened = NodeCache::open(&running.node, devices([&self.node_cache_disk]), None).await;
            assert!(opened.is_ok() || self.faulty.get());
            self.node_cache.replace(opened.ok());
        }
    }

    fn live_and_crash(self: &Rc<Self>) {
        let faults = match self.pick(0..8) {
            0 => Faults { read: 0.02, write: 0.02, flush: 0.0 },
            1 => Faults { read: 0.0, write: 0.005, flush: 0.002 },
            _ => Faults::default(),
        };
        let limit = Duration::from_micros(
            self.pick(0..[150_000, 600_000, 600_000, 2_500_000][self.pick(0..4) as usize]),
        );
        // Some lives shut down, and may lose power while they do.
        let shuts_down = faults.write == 0.0 && self.one_in(4);
        let (operations, limit) = if shuts_down { (20, limit * 8) } else { (u64::MAX, limit) };
        self.live(faults, limit, async move |world, running, pool| {
            world.work(running, pool, operations).await
        });

        let mut tally = self.tally.borrow_mut();
        if self.one_in(6) {
            self.all_disks().for_each(SimDisk::kill_process);
            tally.kills += 1;
        } else {
            self.all_disks().for_each(SimDisk::cut_power);
            tally.cuts += 1;
            tally.cuts_during_recovery += u64::from(!self.opened.get());
        }
        self.volumes.iter().for_each(|volume| volume.model.borrow_mut().crash());
        if self.one_in(4) {
            self.check();
            tally.checks += 1;
        }
        if self.one_in(8) {
            self.holder.set(1 - self.holder.get());
            tally.takeovers += 1;
        }
    }

    /// Whatever a crash leaves must pass, and stay as it is.
    fn check(&self) {
        self.disks.iter().for_each(|disk| disk.set_faults(Faults::default()));
        let (before, members) = (self.writes(), devices(&self.disks));
        let findings = Machine::default()
            .run(0, async |running| Pool::check(&running.node, labelled(&running, members).await?).await);
        assert_eq!(findings.unwrap().problems, [""; 0]);
        assert_eq!(self.writes(), before);
    }

    /// A life without faults must finish its work, and be able to give all its space back.
    fn live_to_the_end(self: &Rc<Self>) {
        let finished =
            self.live(Faults::default(), Duration::from_secs(3600), async |world, running, pool| {
                world.work(running, pool, 30).await
            });
        assert!(finished, "I/O hangs");
        self.all_disks().for_each(SimDisk::cut_power);
        for model in self.volumes.iter().map(|volume| &volume.model) {
            let now = model.borrow_mut().tick();
            model.borrow_mut().flushed(now);
            model.borrow_mut().crash();
        }
        let finished =
            self.live(Faults::default(), Duration::from_secs(3600), async |world, running, mut pool| {
                world.read_everything(&running.engines[0], &pool).await;
                for volume in pool.catalog().volumes.clone() {
                    pool.delete_volume(volume.id).await.unwrap();
                }
                while pool.stats().await.unwrap().0.used_bytes > 0 {
                    time::sleep(Duration::from_secs(10)).await;
                }
            });
        assert!(finished, "space has leaked");
    }

    fn handles(&self, pool: &Pool) -> Vec<VolumeHandle> {
        self.volumes.iter().map(|volume| pool.handle(pool.volume(&volume.name).unwrap().id)).collect()
    }

    /// Has several hosts do `operations` each, and then closes the pool.
    async fn work(self: Rc<Self>, running: Running, mut pool: Pool, operations: u64) {
        let mut node_cache = self.node_cache.take();
        if let Some(cache) = &node_cache {
            let is_warm = cache.stats().await.unwrap().blocks_used > 0;
            self.tally.borrow_mut().node_cache_warm_starts += u64::from(is_warm);
        }
        if !self.one_in(4) {
            self.read_everything(&running.engines[0], &pool).await;
        }
        let hosts: Vec<_> = (0..self.pick(1..12))
            .map(|host| {
                let (world, handles) = (self.clone(), self.handles(&pool));
                let engine = running.engines[host as usize % running.engines.len()].clone();
                task(async move {
                    for _ in 0..operations {
                        let index = world.pick(0..2) as usize;
                        world.operate(&engine, &world.volumes[index], handles[index]).await;
                        time::sleep(Duration::from_micros(world.pick(1..1000))).await;
                    }
                })
            })
            .collect();
        let mut counted = tierline_engine::stats::PoolStats::default();
        for _ in 0..operations / 10 {
            if let Err(error) = self.churn_a_volume(&running.engines[0], &mut pool).await {
                assert!(self.faulty.get(), "{error}");
            }
            if let Err(error) = self.change_a_setting(&running, &mut pool, &mut node_cache).await {
                assert!(self.faulty.get(), "{error}");
            }
            match self.change_the_cache(&mut pool).await {
                // A pinned volume may be in the way.
                Ok(()) | Err(Error::Conflict(_)) => {}
                Err(error) => assert!(self.faulty.get(), "{error}"),
            }
            let (stats, mut tally) = (pool.stats().await.unwrap().0, self.tally.borrow_mut());
            assert_eq!(stats.checksum_errors, 0);
            tally.ssd_hits += stats.read_ops_replaced - counted.read_ops_replaced;
            tally.evictions[pool.catalog().cache_settings.cache_algorithm as usize] +=
                stats.read_cache_evicts - counted.read_cache_evicts;
            tally.destages += stats.write_cache_destages - counted.write_cache_destages;
            counted = stats;
        }
        join_all(hosts).await;
        pool.close().await.unwrap();
        if let Some(cache) = node_cache {
            let stats = cache.stats().await.unwrap();
            assert_eq!(stats.checksum_errors, 0);
            self.tally.borrow_mut().node_cache_hits += stats.all_classes().hit;
            cache.close().await.unwrap();
        }
    }
}

async fn labelled(running: &Running, disks: Vec<Arc<dyn Device>>) -> Result<Vec<Arc<dyn Device>>, Error> {
    let mut members = Vec::new();
    for disk in disks {
        members.extend(read_label(&running.node, disk.clone()).await?.map(|_| disk));
    }
    Ok(members)
}

fn run_seed(seed: u64, tally: &Rc<RefCell<Tally>>) {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let world = World::create(seed, tally.clone());
        (0..LIVES_PER_SEED).for_each(|_| world.live_and_crash());
        world.live_to_the_end();
    }));
    assert!(outcome.is_ok(), "replay this with `make sim SIM_SEED={seed}`");
}

fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty())?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn power_cuts_lose_no_acknowledged_write() {
    let tally = Rc::<RefCell<Tally>>::default();
    if let Some(seed) = setting("SIM_SEED") {
        return run_seed(seed, &tally);
    }
    let cuts = setting("SIM_CUTS").unwrap_or(500);
    for seed in (setting("SIM_FIRST_SEED").unwrap_or(0)..).take_while(|_| tally.borrow().cuts < cuts) {
        run_seed(seed, &tally);
    }
    let tally = tally.borrow();
    println!("{tally:#?}");
    let reached = [
        tally.cuts_during_recovery,
        tally.checks,
        tally.caches_added,
        tally.caches_removed,
        tally.takeovers,
        tally.compares_matched,
        tally.compares_missed,
        tally.failed_for_space,
        tally.failed_for_faults,
        tally.ssd_hits,
        tally.evictions[Algorithm::Adaptive as usize],
        tally.evictions[Algorithm::Promotion as usize],
        tally.evictions[Algorithm::Temperature as usize],
        tally.destages,
        tally.settings_changed,
        tally.node_cache_hits,
        tally.node_cache_warm_starts,
    ];
    assert!(!reached.contains(&0), "the simulation has stopped reaching some paths: {tally:#?}");
}

#[test]
fn seed_replays_exactly() {
    let [first, second] = [(); 2].map(|()| {
        let tally = Rc::default();
        (0..2).for_each(|seed| run_seed(seed, &tally));
        tally.take()
    });
    assert_eq!(first, second);
}
