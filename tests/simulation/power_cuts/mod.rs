//! Power cuts and failing devices under concurrent, overlapping, misaligned I/O, checked against the reference model.
//!
//! A seed decides everything: the pool's shape, the core count, settings and faults of each life, the I/O, and when
//! the power goes. `SIM_RUNS` sets how many runs to reach, and `SIM_SEED` replays one seed.

mod administrator;
mod damage;
mod family;
mod hardware;
mod hosts;
mod lives;
mod moves;
mod outages;
mod tally;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use fastrand::Rng;
use tierline_engine::format::{RaidLevel, SyncMode, Tuning};
use tierline_engine::{NewDevices, NodeCache, Pool, PoolOptions, SECTOR_BYTES, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_policies::tiering::Tier;
use tierline_reactor::sim::SimDisk;
use tracing_subscriber::fmt::format::Writer;

use self::hardware::{Hardware, Harm};
use self::tally::Tally;
use crate::model::{Model, Stamp, TWIN_STAMPS};
use crate::rig::{MIB, Machine, devices, hdd, new_key, setting, ssd};
use crate::settings;

const SECTOR: u64 = SECTOR_BYTES as u64;
const CHUNK_SECTORS: u64 = MIB / SECTOR;
const VOLUME_BYTES: u64 = 2048 * MIB;
const LIVES_PER_SEED: usize = 12;

struct Volume {
    name: String,
    sync: SyncMode,
    /// In sectors. Each straddles a chunk boundary, and the last may hold a whole chunk.
    areas: Vec<Range<u64>>,
    model: RefCell<Model>,
}

struct World {
    rng: RefCell<Rng>,
    hardware: RefCell<Hardware>,
    harm: Cell<Harm>,
    tuning: Tuning,
    /// It is absent in some lives, and comes late in others.
    node_cache_disk: SimDisk,
    node_cache: RefCell<Option<NodeCache>>,
    /// The only number of reactors on which it is warm in the next life.
    warm_on: Cell<Option<usize>>,
    volumes: Vec<Volume>,
    family: family::Family,
    outages: outages::Outages,
    damage: damage::Damage,
    takes_snapshots: bool,
    deduplicates: bool,
    /// Whether hosts copy between the volumes, which then have the same areas.
    copies: bool,
    stamp: Cell<Stamp>,
    faulty: Cell<bool>,
    opened: Cell<bool>,
    /// Whether the pool may have other sets than the hardware has seen.
    is_changing: Cell<bool>,
    is_merging: Cell<bool>,
    /// The number of the machine that opens the pool next.
    holder: Cell<u8>,
    tally: Rc<RefCell<Tally>>,
}

impl World {
    fn create(seed: u64, harm: Harm, tally: Rc<RefCell<Tally>>) -> Rc<Self> {
        let mut rng = Rng::with_seed(seed);
        let shards = 1 << rng.u32(..3);
        // The small ones fill up, and need cleaning all the time.
        let hdd_bytes = if rng.u8(..3) == 0 { (20 + 4 * u64::from(shards)) * MIB } else { 512 * MIB };
        // With the speeds swapped, HDD writes overtake the journal unless something orders them.
        let mut kinds = [hdd, ssd];
        if rng.u8(..3) == 0 {
            kinds.reverse();
        }
        let [data_disk, cache_disk] = kinds;
        let mut hardware = Hardware::new(rng.fork(), [(data_disk, hdd_bytes), (cache_disk, 24 * MIB)]);
        let ((raid, width), (cache_raid, cache_width)) = if harm == Harm::Passing {
            ((RaidLevel::None, rng.usize(1..=2)), (RaidLevel::None, [0, 0, 1, 1, 1, 1, 1, 2][rng.usize(..8)]))
        } else {
            (
                any_group(&mut rng, true),
                if rng.u8(..5) == 0 { (RaidLevel::None, 0) } else { any_group(&mut rng, false) },
            )
        };
        let (hdds, ssds) = (hardware.plug_in(false, width), hardware.plug_in(true, cache_width));
        let tuning = Tuning {
            shards: Some(shards),
            journal_pages: Some(64 << rng.u32(..2)),
            slots_max: Some(64 << rng.u32(..4)),
        };
        let key = (seed % 4 == 2).then(|| new_key(seed));
        hardware.key = key.clone().map(|new| new.key);
        let options = PoolOptions {
            name: "tank".into(),
            key,
            hdd: devices(&hdds),
            raid: Some(raid),
            cache: devices(&ssds),
            cache_raid: Some(cache_raid),
            cache_settings: settings::of_cache(&mut rng),
            tuning,
            ..PoolOptions::default()
        };

        let mut volumes: Vec<_> = (0..2)
            .map(|index| {
                let area = |place: u64| {
                    let (boundary, len) =
                        ((place * 256 + rng.u64(1..255)) * CHUNK_SECTORS, [48, 256, 1400][rng.usize(..3)]);
                    let start = boundary - rng.u64(..len);
                    start..start + len
                };
                let mut areas: Vec<_> = (0..5).map(area).collect();
                if rng.u8(..3) == 0 {
                    let start = (5 * 256 + rng.u64(1..255)) * CHUNK_SECTORS;
                    areas[4] = start - rng.u64(..40)..start + CHUNK_SECTORS + rng.u64(..40);
                }
                let sync = if rng.u8(..4) == 0 { SyncMode::OnFlush } else { SyncMode::Always };
                Volume {
                    name: format!("volume{index}"),
                    sync,
                    model: RefCell::new(Model::new(&areas)),
                    areas,
                }
            })
            .collect();
        let copies = seed % 7 < 3;
        if copies {
            (volumes[1].areas, volumes[1].model) = (volumes[0].areas.clone(), volumes[0].model.clone());
        }
        let wanted: Vec<_> = (volumes.iter())
            .map(|volume| VolumeOptions {
                sync: volume.sync,
                settings: settings::of_volume_that(copies, &mut rng),
                ..VolumeOptions::new(&volume.name, VOLUME_BYTES)
            })
            .collect();
        let node_cache_disk = cache_disk("node-cache", 24 * MIB, rng.u64(..));
        let node_cache = devices([&node_cache_disk]);
        let second_group = (rng.u8(..3) == 0).then(|| {
            let (raid, width) = if raid == RaidLevel::None { (raid, 1) } else { any_group(&mut rng, true) };
            let new =
                NewDevices { devices: devices(&hardware.plug_in(false, width)), ..NewDevices::default() };
            (new, raid, Tier::ALL[rng.usize(..3)])
        });
        let (codec, deduplicates) = (Compression::ALL[seed as usize % 3], seed % 5 < 2);
        let catalog = Machine::default().run(rng.u64(..), async move |running| {
            NodeCache::create(&running.node, node_cache, false, None).await.unwrap();
            let mut pool = Pool::create(&running.node, options).await.unwrap();
            if let Some((new, raid, tier)) = second_group {
                pool.add_group(new, Some(raid), tier, None).await.unwrap();
            }
            for volume in wanted {
                let name = pool.create_volume(volume).await.unwrap().name;
                pool.compress(&name, codec).await.unwrap();
                pool.deduplicate(&name, deduplicates).await.unwrap();
            }
            pool.catalog().clone()
        });
        hardware.catalog = Some(catalog);
        hardware.disks.iter().for_each(SimDisk::cut_power);
        Rc::new(Self {
            takes_snapshots: rng.u8(..3) > 0,
            deduplicates,
            copies,
            family: Default::default(),
            outages: Default::default(),
            damage: Default::default(),
            rng: rng.into(),
            hardware: hardware.into(),
            harm: harm.into(),
            tuning,
            node_cache_disk,
            node_cache: None.into(),
            warm_on: None.into(),
            volumes,
            stamp: Cell::new(TWIN_STAMPS),
            faulty: false.into(),
            opened: false.into(),
            is_changing: false.into(),
            is_merging: false.into(),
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
}

/// A level, and a width for it.
fn any_group(rng: &mut Rng, is_redundant: bool) -> (RaidLevel, usize) {
    let raid = RaidLevel::ALL[rng.usize(usize::from(is_redundant)..5)];
    let width = match raid {
        RaidLevel::None => rng.usize(1..=2),
        RaidLevel::Mirror => 2 * rng.usize(1..=2),
        _ => raid.tolerance() + rng.usize(2..=5),
    };
    (raid, width)
}

fn replayable(seed: u64, run: impl FnOnce()) {
    // A replay prints the events, each with the time since its boot.
    let _log = setting("SIM_SEED").map(|_| {
        let clock: fn(&mut Writer<'_>) -> std::fmt::Result =
            |log| write!(log, "{:.3?}", tierline_reactor::time::clock());
        tracing::subscriber::set_default(
            tracing_subscriber::fmt().with_timer(clock).with_test_writer().finish(),
        )
    });
    assert!(catch_unwind(AssertUnwindSafe(run)).is_ok(), "replay this with `make sim SIM_SEED={seed}`");
}

fn run_seed(seed: u64, harm: Harm, tally: &Rc<RefCell<Tally>>) {
    replayable(seed, || {
        let world = World::create(seed, harm, tally.clone());
        (0..LIVES_PER_SEED).for_each(|_| world.live_and_crash());
        world.check_secrecy();
        if harm == Harm::WithinTolerance && world.one_in(4) {
            world.harm.set(Harm::Reckless);
            world.hardware.borrow_mut().unplug_the_doubtful();
            return (0..LIVES_PER_SEED / 2).for_each(|_| world.live_and_crash());
        }
        if world.one_in(3) {
            return world.live_with_damage();
        }
        world.live_to_the_end();
    });
}

/// Returns `None` if one seed was replayed.
fn simulate(harm: Harm, runs: u64) -> Option<Tally> {
    let tally = Rc::<RefCell<Tally>>::default();
    if let Some(seed) = setting("SIM_SEED") {
        run_seed(seed, harm, &tally);
        return None;
    }
    let runs = setting("SIM_RUNS").unwrap_or(runs);
    for seed in (setting("SIM_FIRST_SEED").unwrap_or(0)..).take_while(|_| tally.borrow().runs < runs) {
        run_seed(seed, harm, &tally);
    }
    println!("{:#?}", tally.borrow());
    Some(tally.take())
}

#[test]
fn power_cuts_lose_no_acknowledged_write() {
    let Some(tally) = simulate(Harm::Passing, 300) else { return };
    let reached = [
        tally.cuts_during_recovery,
        tally.checks,
        tally.caches_added,
        tally.caches_removed,
        tally.caches_resized,
        tally.takeovers,
        tally.compares_matched,
        tally.compares_missed,
        tally.failed_for_space,
        tally.failed_for_faults,
        tally.ssd_hits,
        tally.neighbours_used,
        tally.evictions.into_iter().min().unwrap(),
        tally.destages,
        tally.settings_changed,
        tally.node_cache_hits,
        tally.node_cache_warm_starts,
        tally.encrypted_pools,
        tally.copies_shared,
    ];
    tally.assert_reached(&reached);
}

/// One disk has lost the write of a table's page, and an outage ends between the reads of the two copies.
#[test]
fn stale_copy_of_a_page_does_not_replace_one_that_an_outage_hides() {
    run_seed(347, Harm::WithinTolerance, &Rc::default());
}

/// The power fails when only two SSDs have the catalog that removes them from the pool.
#[test]
fn pool_opens_when_only_devices_that_leave_it_have_the_newest_catalog() {
    run_seed(269, Harm::WithinTolerance, &Rc::default());
}

/// An outage outlasts its timeout while a stripe is rewritten, and a rebuild then reads the torn rows.
#[test]
fn rebuild_calls_nothing_lost_that_recovery_will_mend() {
    run_seed(900, Harm::WithinTolerance, &Rc::default());
}

#[test]
fn failing_devices_lose_no_acknowledged_write_and_never_give_wrong_data() {
    let Some(tally) = simulate(Harm::WithinTolerance, 360) else { return };
    let reached = [
        tally.devices_lost,
        tally.parts_drained,
        tally.stale_returns,
        tally.rejoins,
        tally.bad_sectors,
        tally.pages_rotted,
        tally.writes_lost,
        tally.writes_misdirected,
        tally.blocks_repaired,
        tally.rebuilds[0][1..].iter().copied().min().unwrap(),
        // A cache is rebuilt too rarely for a short run to see that at each level.
        if tally.runs < 2000 {
            tally.rebuilds[1].iter().sum()
        } else {
            *tally.rebuilds[1][1..].iter().min().unwrap()
        },
        tally.cuts_during_scans,
        tally.scrubs,
        tally.groups_added,
        tally.journal_moves,
        tally.caches_added,
        tally.caches_removed,
        tally.takeovers,
        tally.failed_for_faults,
    ];
    tally.assert_reached(&reached);
}

#[test]
fn seed_replays_exactly() {
    let [first, second] = [(); 2].map(|()| {
        let tally = Rc::default();
        [Harm::Passing, Harm::WithinTolerance].into_iter().for_each(|harm| run_seed(1, harm, &tally));
        tally.take()
    });
    assert_eq!(first, second);
}
