//! Power cuts and lost devices while a volume moves back and forth between two pools under load.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{join_all, select};
use tierline_engine::format::{DEVICE_HEAD_BYTES, Export, Moving};
use tierline_engine::{Admission, Error, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::device::{Channel, Device, IoError, Operation};
use tierline_reactor::sim::{Faults, Outage, SimDisk};
use tierline_reactor::time;

use super::hardware::Harm;
use super::tally::Tally;
use super::{VOLUME_BYTES, World, setting};
use crate::intercepted::intercepted;
use crate::model::Model;
use crate::rig::{MIB, Machine, Running, devices, hdd, ssd, task};

const LIVES_PER_SEED: usize = 10;

/// How many cuts found the volume at rest, being copied, gone from its source, and in both catalogs as arrived.
type Stages = [u64; 4];

/// Each pool has two mirrored HDDs, and the second has two mirrored SSDs. Of the world, only the hosts are used.
struct Site {
    world: Rc<World>,
    disks: [Vec<SimDisk>; 2],
    stages: Rc<RefCell<Stages>>,
    moves: Cell<u64>,
    catalog_writes: Arc<AtomicU64>,
}

impl Site {
    fn create(seed: u64, stages: Rc<RefCell<Stages>>) -> Rc<Self> {
        let world = World::create(seed, Harm::Passing, Rc::<RefCell<Tally>>::default());
        let pair = |kind: fn(&str, u64, u64) -> SimDisk, name: &str, size| {
            [0, 1].map(|side| kind(&format!("{name}{side}"), size, world.pick(0..u64::MAX)))
        };
        let disks = [
            pair(hdd, "a", 256 * MIB).into(),
            [pair(hdd, "b", 256 * MIB), pair(ssd, "c", 24 * MIB)].concat(),
        ];
        let options = [0, 1].map(|index| PoolOptions {
            name: format!("pool{index}"),
            hdd: devices(&disks[index][..2]),
            cache: devices(&disks[index][2..]),
            tuning: world.tuning,
            ..PoolOptions::default()
        });
        let volumes = world
            .volumes
            .iter()
            .map(|it| VolumeOptions { sync: it.sync, ..VolumeOptions::new(&it.name, VOLUME_BYTES) });
        let volumes: Vec<_> = volumes.collect();
        Machine::default().run(seed, async move |running| {
            let [first, second] = options;
            Pool::create(&running.node, second).await.unwrap();
            let (mut pool, mut ids) = (Pool::create(&running.node, first).await.unwrap(), vec![None]);
            for volume in volumes {
                ids.push(Some(pool.create_volume(volume).await.unwrap().id));
            }
            let (nqn, hosts) = (Some("nqn.2026-12.example:both".into()), Vec::new());
            let export = Export {
                serial: "1".into(),
                nqn,
                iqn: None,
                volumes: ids,
                hosts,
                any_host: true,
                read_only: false,
                require_tls: false,
            };
            pool.store_export("1", Some(export)).await.unwrap();
        });
        Rc::new(Self { world, disks, stages, moves: Cell::new(0), catalog_writes: Arc::default() })
    }

    fn watched(&self, disk: &SimDisk) -> Arc<dyn Device> {
        let count = self.catalog_writes.clone();
        intercepted(disk, move |disk, request| {
            let is_catalog = (64 << 10..DEVICE_HEAD_BYTES).contains(&request.offset());
            count.fetch_add(u64::from(is_catalog && request.operation() == Operation::Write), Relaxed);
            disk.submit(request);
        })
    }

    async fn open(&self, running: &Running) -> [Pool; 2] {
        let admission = Admission { takes_over: true, allows_absence: true, memory_available: None };
        let open = async |index: usize| {
            Pool::open_with(
                &running.node,
                self.disks[index].iter().map(|disk| self.watched(disk)).collect(),
                admission,
            )
            .await
            .unwrap()
        };
        let mut pools = [open(0).await, open(1).await];
        let has = |how: fn(Option<Moving>) -> bool| {
            pools.iter().flat_map(|it| &it.catalog().volumes).any(|it| how(it.moving))
        };
        let (is_gone, is_copy) =
            (has(|it| matches!(it, Some(Moving::GoneTo(_)))), has(|it| matches!(it, Some(Moving::From(_)))));
        self.stages.borrow_mut()[[[0, 1], [3, 2]][usize::from(is_gone)][usize::from(is_copy)]] += 1;
        if is_gone {
            self.advance(&mut pools).await;
        }
        pools
    }

    /// The pool that serves the volumes.
    fn home(&self, pools: &[Pool; 2]) -> usize {
        let serves = |pool: &Pool| pool.catalog().volumes.iter().filter(|volume| volume.is_here()).count();
        let home = usize::from(serves(&pools[0]) == 0);
        assert_eq!((serves(&pools[home]), serves(&pools[1 - home])), (2, 0));
        let names = pools[home].catalog().exports[0]
            .volumes
            .iter()
            .map(|id| Some(&*pools[home].catalog().volume((*id)?)?.name));
        assert_eq!(names.collect::<Vec<_>>(), [None, Some("volume0"), Some("volume1")]);
        home
    }

    /// Says whether there was a step to take.
    async fn advance(&self, [first, second]: &mut [Pool; 2]) -> bool {
        let (source, target) =
            if first.catalog().sends_to(second.catalog()) { (first, second) } else { (second, first) };
        let is_moving = source.catalog().sends_to(target.catalog());
        if is_moving {
            time::sleep(source.advance_move(target).await.unwrap()).await;
        }
        is_moving
    }

    async fn work(self: Rc<Self>, running: Running, mut pools: [Pool; 2], moves: Range<u64>) -> [Pool; 2] {
        let (world, home) = (&self.world, self.home(&pools));
        world.count_relatives(&pools[home]);
        world.read_everything(&running.engines[0], &pools[home]).await;
        let is_over = Rc::new(Cell::new(false));
        let host = |host: u64| {
            let (world, handles, is_over) = (world.clone(), world.handles(&pools[home]), is_over.clone());
            let engine = running.engines[host as usize % running.engines.len()].clone();
            task(async move {
                while !is_over.get() {
                    let index = world.pick(0..2) as usize;
                    world.operate(&engine, &world.volumes[index], handles[index]).await;
                    time::sleep(Duration::from_micros(world.pick(1..20_000))).await;
                }
            })
        };
        let hosts: Vec<_> = (0..world.pick(1..6)).map(host).collect();
        for _ in moves {
            let (is_first, [first, second]) = (self.home(&pools) == 0, &mut pools);
            let (source, target) = if is_first { (first, second) } else { (second, first) };
            while source.catalog().volumes[0].moving.is_none() && !world.one_in(3) {
                world.change_the_family(&running.engines[0], source, false).await.unwrap();
            }
            let begun = source.move_volumes(&["volume0".into(), "volume1".into()], target).await;
            assert!(matches!(begun, Ok(()) | Err(Error::Conflict(_))), "{begun:?}");
            if begun.is_ok() && world.one_in(8) {
                source.cancel_move().await.unwrap();
            }
            while self.advance(&mut pools).await {}
            self.moves.update(|moves| moves + u64::from((self.home(&pools) == 0) != is_first));
        }
        is_over.set(true);
        join_all(hosts).await;
        pools
    }

    /// Now and then all disks of one pool stall or fail for a while, which may only delay the move.
    async fn suffer_outage(&self) {
        if self.world.one_in(3) {
            let disks = &self.disks[self.world.pick(0..2) as usize];
            let outage = if self.world.one_in(2) { Outage::Stall } else { Outage::Errors(IoError::IO) };
            disks.iter().for_each(|disk| disk.set_outage(Some(outage)));
            time::sleep(Duration::from_millis(self.world.pick(1..8000))).await;
            disks.iter().for_each(|disk| disk.set_outage(None));
        }
    }

    fn live_and_crash(self: &Rc<Self>, victim: Option<SimDisk>) {
        let (site, world) = (self.clone(), &self.world);
        let machine = Machine { reactors: world.pick(1..4) as usize, leaves: 8, ..Machine::default() };
        let limit = Duration::from_micros(world.pick(0..2_000_000));
        machine.run(world.pick(0..u64::MAX), async move |running| {
            let pools = site.open(&running).await;
            // Most cuts come while a catalog is written, since that is where a move's stages meet.
            let (writes, last) = (site.catalog_writes.clone(), site.world.pick(0..40));
            let deadline = async {
                time::sleep(limit / 2).await;
                victim.inspect(|disk| disk.set_faults(Faults::DEAD));
                site.suffer_outage().await;
                let (began, last) = (time::now(), writes.load(Relaxed) + last);
                while writes.load(Relaxed) < last && time::now() - began < 2 * limit {
                    time::sleep(Duration::from_micros(500)).await;
                }
            };
            select(pin!(site.clone().work(running, pools, 0..u64::MAX)), pin!(deadline)).await;
        });
        self.disks.iter().flatten().for_each(|disk| disk.set_outage(None));
        self.disks.iter().flatten().for_each(SimDisk::cut_power);
        world.end_snapshots(true);
        world.each_model(Model::crash);
    }

    /// The pool that the volumes have left must end up empty.
    fn live_to_the_end(self: Rc<Self>) -> u64 {
        if self.world.one_in(2) {
            self.world.harm.set(Harm::Blocks);
            self.world.damage_blocks(&self.disks.concat());
        }
        Machine::default().run(0, async move |running| {
            let pools = self.clone().work(running.clone(), self.open(&running).await, 0..2).await;
            time::sleep(Duration::from_secs(20)).await;
            let left = 1 - self.home(&pools);
            self.world.read_everything(&running.engines[0], &pools[1 - left]).await;
            for (index, pool) in pools.into_iter().enumerate() {
                pool.close().await.unwrap();
                let findings = Pool::check(&running.node, devices(&self.disks[index])).await.unwrap();
                assert_eq!(
                    (findings.problems, findings.used_bytes == 0 || index != left),
                    (Vec::new(), true)
                );
            }
            self.moves.get()
        })
    }
}

#[test]
fn moves_cut_short_lose_no_acknowledged_write() {
    let (stages, mut moves) = (Rc::<RefCell<Stages>>::default(), 0);
    let first = setting("SIM_SEED").or(setting("SIM_FIRST_SEED")).unwrap_or(0);
    let count =
        setting("SIM_SEED").map_or(setting("SIM_RUNS").unwrap_or(600) / 5 / LIVES_PER_SEED as u64, |_| 1);
    for seed in first..first + count {
        super::replayable(seed, || {
            let site = Site::create(seed, stages.clone());
            let (doomed, when) =
                (site.disks.concat().swap_remove(site.world.pick(0..6) as usize), site.world.pick(0..15));
            (0..LIVES_PER_SEED as u64)
                .for_each(|life| site.live_and_crash((life == when).then(|| doomed.clone())));
            moves += site.live_to_the_end();
        });
    }
    println!("{moves} moves, and cuts by stage: {:?}", stages.borrow());
    assert!(count < 10 || (moves > 0 && !stages.borrow().contains(&0)), "{stages:?}");
}
