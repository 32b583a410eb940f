//! Simulated disks, and a node booted on them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use tierline_engine::VolumeChange;
use tierline_engine::format::Tuning;
use tierline_engine::stats::{PoolStats, VolumeStats};
use tierline_engine::{
    Engine, Error, Failure, Identity, Node, Pool, PoolOptions, VolumeHandle, VolumeOptions,
};
use tierline_format::keys::{Effort, NewKey};
use tierline_policies::Algorithm;
use tierline_policies::access::Secret;
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_reactor::device::{Device, HddModel};
use tierline_reactor::sim::{self, SimDisk};
use tierline_reactor::{Doorbell, Payload, spawn};

pub const MIB: u64 = 1 << 20;

pub fn hdd(name: &str, size: u64, seed: u64) -> SimDisk {
    SimDisk::new(name, size, Duration::from_millis(2), seed)
}

pub fn ssd(name: &str, size: u64, seed: u64) -> SimDisk {
    SimDisk::new(name, size, Duration::from_micros(60), seed)
}

/// With the seeks and the rotation of a 7,200 rpm disk.
pub fn modelled(name: &str, size: u64) -> Arc<dyn Device> {
    Arc::new(HddModel::new(Arc::new(SimDisk::new(name, size, Duration::ZERO, 1))))
}

pub const PASSPHRASE: &str = "open sesame";

pub fn new_key(seed: u64) -> NewKey {
    sim::run(seed, async |_| NewKey::under(&Secret::new(PASSPHRASE), Effort::LEAST).unwrap())
}

pub fn devices<'a>(disks: impl IntoIterator<Item = &'a SimDisk>) -> Vec<Arc<dyn Device>> {
    disks.into_iter().map(|disk| Arc::new(disk.clone()) as _).collect()
}

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub reactors: usize,
    pub memory_cache: u64,
    pub leaves: usize,
    /// Machines with different numbers are different nodes.
    pub number: u8,
}

impl Default for Machine {
    fn default() -> Self {
        Self { reactors: 1, memory_cache: 0, leaves: 64, number: 0 }
    }
}

#[derive(Clone)]
pub struct Running {
    pub node: Node,
    pub engines: Rc<[Rc<Engine>]>,
}

impl Machine {
    /// Boots, runs `main`, and crashes when it returns.
    pub fn run<T: 'static>(self, seed: u64, main: impl AsyncFnOnce(Running) -> T + 'static) -> T {
        sim::run(seed, async move |doorbell| main(self.boot(doorbell).await).await)
    }

    pub async fn boot(self, doorbell: Doorbell) -> Running {
        thread_local!(static ENGINE: std::cell::Cell<Option<Rc<Engine>>> = const { std::cell::Cell::new(None) });
        let uuid = uuid::Uuid::from_bytes([self.number; 16]);
        let identity = Identity::new(uuid, [self.number; 32], &format!("node{}", self.number));
        let (node, seeds) = Node::new(identity, &vec![doorbell; self.reactors], self.memory_cache);
        let mut engines = Vec::new();
        for (reactor, mut seed) in seeds.into_iter().enumerate() {
            seed.leaves_wanted = self.leaves;
            spawn(seed.run());
            node.on(reactor, async |engine| ENGINE.set(Some(engine))).await.unwrap();
            engines.extend(ENGINE.take());
        }
        Running { node, engines: engines.into() }
    }
}

/// Runs a future as a task of its own.
pub fn task<T: 'static>(future: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
    let (sender, receiver) = oneshot::channel();
    spawn(async { _ = sender.send(future.await) });
    async { receiver.await.unwrap() }
}

/// A pool on one HDD and one SSD, with a volume.
#[derive(Clone)]
pub struct Rig {
    pub hdd: SimDisk,
    pub ssd: SimDisk,
    /// 0 leaves the SSD out of the pool.
    pub slots: Option<u32>,
    pub algorithm: Algorithm,
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            hdd: hdd("hdd", 1024 * MIB, 1),
            ssd: ssd("ssd", 64 * MIB, 2),
            slots: None,
            algorithm: Algorithm::default(),
        }
    }
}

impl Rig {
    /// With a cache of exactly this many blocks.
    pub fn with_cache_blocks(blocks: u32) -> Self {
        Self { slots: Some(blocks / 2), ..Self::default() }
    }

    fn cache(&self) -> Vec<Arc<dyn Device>> {
        devices((self.slots != Some(0)).then_some(&self.ssd))
    }

    pub fn options(&self) -> PoolOptions {
        PoolOptions {
            name: "tank".into(),
            hdd: devices([&self.hdd]),
            cache: self.cache(),
            cache_settings: CacheSettings { cache_algorithm: self.algorithm, ..CacheSettings::default() },
            tuning: Tuning { slots_max: self.slots, ..Tuning::default() },
            ..PoolOptions::default()
        }
    }

    pub async fn create(&self, running: &Running) -> Host {
        self.create_with(running, VolumeOptions::new("db", 4096 * MIB)).await
    }

    pub async fn create_with(&self, running: &Running, volume: VolumeOptions) -> Host {
        let mut pool = Pool::create(&running.node, self.options()).await.unwrap();
        pool.create_volume(volume).await.unwrap();
        Host::new(running, pool)
    }

    pub async fn open(&self, running: &Running) -> Result<Host, Error> {
        Ok(Host::new(
            running,
            Pool::open(&running.node, [self.cache(), devices([&self.hdd])].concat(), None).await?,
        ))
    }

    pub fn cut_power(&self) {
        self.hdd.cut_power();
        self.ssd.cut_power();
    }
}

/// Does I/O on one volume of a pool, in blocks filled with one byte.
pub struct Host {
    pub pool: Pool,
    pub engine: Rc<Engine>,
    pub volume: VolumeHandle,
}

impl Host {
    pub fn new(running: &Running, pool: Pool) -> Self {
        Self { engine: running.engines[0].clone(), volume: pool.handle(pool.catalog().volumes[0].id), pool }
    }

    pub async fn write(&self, block: u64, blocks: usize, byte: u8) -> Result<(), Failure> {
        self.engine
            .write(self.volume, &mut Payload::copy_of(block * 4096, &vec![byte; blocks * 4096]), false)
            .await
    }

    pub async fn read(&self, block: u64) -> Result<u8, Failure> {
        let mut data = Payload::recycled(block * 4096, 4096);
        self.engine.read(self.volume, &mut data).await?;
        assert!(data.bytes()[1..] == data.bytes()[..4095], "the block is not all of one byte");
        Ok(data.bytes()[0])
    }

    /// Writes the first `mebibytes` straight to the HDD.
    pub async fn prefill(&self, mebibytes: u64, byte: u8) {
        for chunk in 0..mebibytes {
            self.write(chunk * 256, 256, byte).await.unwrap();
        }
    }

    pub async fn stats(&self) -> PoolStats {
        self.pool.stats().await.unwrap().0
    }

    pub async fn volume_stats(&self) -> VolumeStats {
        self.pool.stats().await.unwrap().1.remove(&self.volume.id()).unwrap()
    }

    /// Reads blocks, and returns how many an SSD served, the pool's or the node's.
    pub async fn hits(&self, blocks: impl IntoIterator<Item = u64>) -> u64 {
        let before = self.volume_stats().await;
        for block in blocks {
            self.read(block).await.unwrap();
        }
        let after = self.volume_stats().await;
        after.reads_from_ssd + after.reads_from_node_cache
            - before.reads_from_ssd
            - before.reads_from_node_cache
    }

    /// Tends the pool until it has nothing left to do.
    pub async fn tend(&mut self) {
        while self.pool.needs_tending(0) {
            self.pool.tend(0).await.unwrap();
            tierline_reactor::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// Returns the blocks that were repaired, and those that could not be.
    pub async fn scrub(&mut self) -> (u64, u64) {
        self.pool.scrub(0).await.unwrap();
        self.tend().await;
        (self.pool.catalog().scrubs.repaired, self.pool.catalog().scrubs.unrepairable)
    }

    /// Goes on with a snapshot or another volume, which is created if need be.
    pub async fn turn_to(&mut self, name: &str) {
        if self.pool.id_of(name).is_err() {
            self.pool.create_volume(VolumeOptions::new(name, 4096 * MIB)).await.unwrap();
        }
        self.volume = self.pool.handle(self.pool.id_of(name).unwrap());
    }

    /// Takes a snapshot of the volume.
    pub async fn snapshot(&mut self, name: &str) {
        let name = format!("{}@{name}", self.pool.catalog().volume(self.volume.id()).unwrap().name);
        self.pool.create_snapshots(&[name], 0).await.unwrap();
    }

    /// The mean time that `each` takes for these blocks, one at a time.
    pub async fn mean_latency(
        &self,
        blocks: impl IntoIterator<Item = u64>,
        each: impl AsyncFn(&Self, u64),
    ) -> Duration {
        let (began, mut count) = (tierline_reactor::time::now(), 0);
        for block in blocks {
            each(self, block).await;
            count += 1;
        }
        (tierline_reactor::time::now() - began) / count
    }

    pub async fn configure(&mut self, change: impl FnOnce(&mut VolumeSettings)) -> Result<(), Error> {
        let mut volume = self.pool.catalog().volume(self.volume.id()).unwrap().clone();
        change(&mut volume.settings);
        let change =
            VolumeChange { settings: Some(volume.settings), ..VolumeChange::size(volume.size_bytes) };
        self.pool.change_volume(&volume.name, change).await.map(drop)
    }
}

/// For hosts that have no pattern to learn. The lessons say that in every context, of 4,096 neighbours, most were read soon.
pub async fn teach_to_fetch_neighbours(running: &Running, volume: VolumeHandle) {
    let lessons = [&[1][..], &[72, 70, 0].repeat(56)].concat();
    let teach =
        async move |engine: Rc<Engine>| engine.lane(volume.pool).map(|lane| lane.cache.recall(&lessons));
    running.node.on_all(teach).await.unwrap();
}

/// Lets all background work finish.
pub async fn settle() {
    tierline_reactor::time::sleep(Duration::from_secs(20)).await;
}

/// The numbers below `count`, in an order that is no stream.
pub fn scattered(count: u64) -> Vec<u64> {
    let mut numbers: Vec<_> = (0..count).collect();
    fastrand::Rng::with_seed(count).shuffle(&mut numbers);
    numbers
}

/// A number from the environment.
pub fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty())?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}
