//! A replica of two volumes, through power cuts at both ends, broken links, promotions and reversals.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use tierline_engine::format::VolumeId;
use tierline_engine::{Engine, Error, Failure, Pool, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_format::protection::{Pairing, Replica, ReplicaSettings, Role};
use tierline_pool::backup::replicas;
use tierline_reactor::{Doorbell, Payload, sim, time};
use uuid::Uuid;

use super::link::{Network, call};
use crate::remote::world::{Life, Plan, Site};
use crate::rig::{MIB, Rig, hdd, ssd, task};

const VOLUMES: [&str; 2] = ["data", "log"];
const BLOCKS: u64 = 768;
const UUID: Uuid = Uuid::from_u128(7);
const KEEP: u32 = 3;

/// Returns the checksum, and the count in the first block.
pub async fn read(engine: &Engine, pool: &Pool, id: VolumeId) -> (u32, u64) {
    let mut data = Payload::recycled(0, BLOCKS as usize * 4096);
    engine.read(pool.handle(id), &mut data).await.unwrap();
    (crc_fast::crc32_iscsi(data.bytes()), u64::from_le_bytes(*data.bytes().first_chunk().unwrap()))
}

async fn read_all(engine: &Engine, pool: &Pool) -> Option<Vec<(u32, u64)>> {
    let ids = VOLUMES.iter().map(|name| pool.id_of(name).ok()).collect::<Option<Vec<_>>>()?;
    Some(join_all(ids.into_iter().map(|id| read(engine, pool, id))).await)
}

fn role(pool: &Pool) -> Option<Role> {
    pool.catalog().protection.replica(UUID).map(|it| it.role)
}

struct World {
    /// The first is the origin, and the second calls it.
    sites: [Rc<Site>; 2],
    network: Rc<Network>,
    is_over: Cell<bool>,
    tally: RefCell<BTreeMap<&'static str, u64>>,
}

impl World {
    fn count(&self, what: &'static str) {
        *self.tally.borrow_mut().entry(what).or_default() += 1;
    }

    fn life(&self, site: usize) -> Option<Rc<Life>> {
        self.sites[site].life.borrow().clone()
    }

    fn ends(&self) -> Option<(Rc<Life>, Rc<Life>)> {
        self.life(1).zip(self.life(0))
    }

    async fn update(&self) -> Option<bool> {
        let is_resumed = call(&self.network, self.ends()?, async |end| end.update(UUID).await).await.ok()?;
        self.count(if is_resumed { "resumed transfers" } else { "transfers" });
        Some(is_resumed)
    }

    /// One write at a time. After each, it raises the count of the first volume and then that of the second.
    async fn write(&self, site: usize, rng: &mut Rng) -> Option<()> {
        let life = self.life(site)?;
        let handles = life
            .manage(async |pool| VOLUMES.map(|name| pool.id_of(name).map(|id| pool.handle(id)).ok()))
            .await?;
        let (handles, mut rng) = ([handles[0]?, handles[1]?], rng.fork());
        let written = life.io(rng.usize(..2), async move |engine, _| {
            let (volume, first) = (handles[rng.usize(..2)], rng.u64(1..BLOCKS));
            let blocks = (rng.u64(..400) >> rng.u8(..9)).clamp(1, BLOCKS - first);
            if rng.u8(..6) == 0 {
                engine.discard(volume, first * 4096, blocks * 4096).await?;
            } else {
                let data = rng.u64(..).to_le_bytes().repeat(blocks as usize * 512);
                engine.write(volume, &mut Payload::copy_of(first * 4096, &data), false).await?;
            }
            let mut count = Payload::recycled(0, 4096);
            engine.read(handles[1], &mut count).await?;
            let next =
                (u64::from_le_bytes(*count.bytes().first_chunk().unwrap()) + 1).to_le_bytes().repeat(512);
            for volume in handles {
                engine.write(volume, &mut Payload::copy_of(0, &next), false).await?;
            }
            Ok(())
        });
        match written.await {
            Err(Failure::ReadOnly) => self.count("refused writes"),
            outcome => assert!(matches!(outcome, Ok(()) | Err(Failure::Gone)), "{outcome:?}"),
        }
        Some(())
    }

    /// A copy's volumes are as the snapshots of one offer were, and so is each snapshot of its history.
    async fn check(&self, site: usize) -> Option<()> {
        let life = self.life(site)?;
        let (engine, network) = (life.engines[0].clone(), self.network.clone());
        let check = life.manage(async move |pool| {
            let replica = pool.catalog().protection.replica(UUID)?;
            for id in &replica.snapshots {
                let original = pool.catalog().protection.original_of(pool.catalog().snapshot(*id).unwrap());
                let own = (original, read(&engine, pool, *id).await.0);
                assert!(
                    network.offers.borrow().iter().flatten().any(|it| *it == own),
                    "a snapshot is not its original"
                );
            }
            let own = read_all(&engine, pool).await.filter(|_| replica.role == Role::Copy)?;
            let is_it = |offer: &Vec<(Uuid, u32)>| offer.iter().map(|it| it.1).eq(own.iter().map(|it| it.0));
            assert!(
                network.offers.borrow().iter().any(is_it),
                "site {site} equals no snapshot of its source"
            );
            assert!(
                (own[1].1..=own[1].1 + 1).contains(&own[0].1),
                "the volumes are not of one moment: {own:?}"
            );
            Some(())
        });
        check.await?.inspect(|()| self.count("checks"))
    }

    async fn promote(&self, site: usize) -> Option<()> {
        let promote = async |pool: &mut Pool| replicas::plan_promotion(pool, UUID).await?.apply().await;
        self.life(site)?.manage(promote).await?.ok().inspect(|()| self.count("promotions"))
    }

    /// As `replica reverse` does.
    async fn reverse(&self) -> Option<()> {
        let life = self.life(1)?;
        let replica = life.manage(async |pool| pool.catalog().protection.replica(UUID).cloned()).await??;
        let own = replica.clone();
        match replica.role {
            Role::Copy => return None,
            Role::Promoted => {
                call(&self.network, self.ends()?, async |end| end.demote_other_end(UUID, true, false).await)
                    .await
                    .ok()?;
                self.count("reversals");
            }
            Role::Source => {
                let inspected = call(&self.network, self.ends()?, async |end| end.inspect(own).await).await;
                let (known, _) = inspected.ok().filter(|(_, is_copy)| !is_copy)?;
                let demote = async move |pool: &mut Pool| -> Result<(), Error> {
                    replicas::plan_demotion(pool, replica, &known, 0).await?.0.apply().await
                };
                life.manage(demote).await?.unwrap();
                self.count("returns");
            }
        }
        Some(())
    }

    async fn tend(&self, site: usize) -> Option<()> {
        self.life(site)?.manage(async |pool| pool.tend(0).await.unwrap()).await
    }

    async fn misbehave(&self, rng: &mut Rng) {
        for _ in 0..30 {
            time::sleep(Duration::from_millis(rng.u64(..1500))).await;
            let site = &self.sites[rng.usize(..2)];
            // The moments after the last extent are short, and decide the most.
            if rng.bool() {
                let (ends, signal) = (self.network.ends.get(), &self.network.ended);
                time::timeout(Duration::from_secs(1), signal.until(|| self.network.ends.get() != ends)).await;
                time::sleep(Duration::from_micros(rng.u64(..60_000))).await;
            }
            if rng.u8(..3) == 0 {
                self.network.breaks.update(|count| count + 1);
            } else {
                site.crash(rng.u8(..4) > 0);
                self.count("crashes");
                site.boot().await;
            }
        }
    }

    /// Once all is mended, the two ends become the same, and keep no more than they should.
    async fn converge(&self) {
        time::sleep(Duration::from_secs(6)).await;
        let mut attempts = 0;
        while self.update().await != Some(false) {
            self.reverse().await;
            attempts += 1;
            assert!(attempts < 4, "the ends do not find together again");
        }
        let mut ends = Vec::new();
        for site in 0..2 {
            time::sleep(Duration::from_secs(11)).await;
            self.tend(site).await;
            self.check(site).await;
            let engine = self.sites[site].life().engines[0].clone();
            let look = async move |pool: &mut Pool| {
                let protection = &pool.catalog().protection;
                assert!(
                    protection.receptions.is_empty() && protection.holds.len() == VOLUMES.len(),
                    "{protection:?}"
                );
                let regular = pool.catalog().snapshots.iter().filter(|it| it.name.starts_with("replica-"));
                assert!(
                    regular.count() <= VOLUMES.len() * (KEEP as usize + 1),
                    "{:?}",
                    pool.catalog().snapshots
                );
                (read_all(&engine, pool).await.unwrap(), role(pool) == Some(Role::Copy))
            };
            ends.push(self.sites[site].life().manage(look).await.unwrap());
        }
        assert!(ends[0].0 == ends[1].0 && ends[0].1 != ends[1].1, "{ends:?}");
    }
}

async fn create(doorbell: &Doorbell, rng: &mut Rng) -> Rc<World> {
    let mut site = async || {
        let (hdd, ssd) = (hdd("hdd", 512 * MIB, rng.u64(..)), ssd("ssd", 64 * MIB, rng.u64(..)));
        let rig = Rig { hdd, ssd, slots: Some([0, 256, 4096][rng.usize(..3)]), ..Rig::default() };
        Plan { rig, reactors: rng.usize(1..=2), ..Plan::new(doorbell) }
            .origin(VolumeOptions::new("db", MIB))
            .await
    };
    let sites = [site().await, site().await];
    let codec = Compression::ALL[rng.usize(..3)];
    let create_origins = async move |pool: &mut Pool| {
        let mut pairings = Vec::new();
        for name in VOLUMES {
            let remote_uuid = pool.create_volume(VolumeOptions::new(name, BLOCKS * 4096)).await.unwrap().uuid;
            pool.compress(name, codec).await.unwrap();
            pairings.push(Pairing {
                name: name.into(),
                volume: None,
                remote_name: format!("tank/{name}"),
                remote_uuid,
            });
        }
        pairings
    };
    let replica = Replica {
        uuid: UUID,
        peer: "home".into(),
        role: Role::Copy,
        calls: true,
        volumes: sites[0].life().manage(create_origins).await.unwrap(),
        settings: ReplicaSettings { keep: KEEP, ..ReplicaSettings::default() },
        snapshots: Vec::new(),
        as_of: None,
    };
    let create = async |pool: &mut Pool| replicas::plan_creation(pool, replica).await.unwrap().apply().await;
    sites[1].life().manage(create).await.unwrap().unwrap();
    Rc::new(World { sites, network: Rc::default(), is_over: false.into(), tally: RefCell::default() })
}

/// Does something again and again, after pauses of up to `millis`.
fn keep_doing<T>(
    (world, rng): (&Rc<World>, &mut Rng),
    millis: u64,
    deed: impl AsyncFn(&World, &mut Rng) -> Option<T> + 'static,
) -> futures::future::LocalBoxFuture<'static, ()> {
    let (world, mut rng) = (world.clone(), rng.fork());
    Box::pin(task(async move {
        while !world.is_over.get() {
            deed(&world, &mut rng).await;
            time::sleep(Duration::from_millis(rng.u64(1..millis))).await;
        }
    }))
}

async fn run(doorbell: Doorbell, seed: u64) -> BTreeMap<&'static str, u64> {
    let rng = &mut Rng::with_seed(seed);
    let world = &create(&doorbell, rng).await;
    let mut tasks = vec![
        keep_doing((world, rng), 600, async |world, _| world.update().await),
        keep_doing((world, rng), 3000, async |world, _| world.reverse().await),
    ];
    for site in 0..2 {
        tasks.push(keep_doing((world, rng), 150, async move |world, rng| world.write(site, rng).await));
        tasks.push(keep_doing((world, rng), 900, async move |world, _| world.check(site).await));
        tasks.push(keep_doing((world, rng), 400, async move |world, _| world.tend(site).await));
        tasks.push(keep_doing((world, rng), 16_000, async move |world, _| world.promote(site).await));
    }
    world.misbehave(rng).await;
    world.is_over.set(true);
    join_all(tasks).await;
    world.converge().await;
    world.sites.iter().for_each(|site| site.crash(false));
    world.tally.take()
}

#[test]
fn replica_always_equals_one_snapshot_of_its_origin() {
    let (first, mut sums) = (super::setting("SIM_SEED"), BTreeMap::<_, u64>::new());
    let runs = super::setting("SIM_HISTORIES").unwrap_or(if first.is_some() { 1 } else { 6 });
    for seed in (first.unwrap_or(0)..).take(runs as usize) {
        let result = std::panic::catch_unwind(|| sim::run(seed, |doorbell| run(doorbell, seed)));
        for (what, count) in result.unwrap_or_else(|_| panic!("replay this with SIM_SEED={seed}")) {
            *sums.entry(what).or_default() += count;
        }
    }
    println!("{runs} lives of a replica: {sums:?}");
    assert!(
        runs < 6 || (sums.len() == 8 && sums.values().all(|sum| *sum >= runs / 6)),
        "the lives have stopped reaching something"
    );
}
