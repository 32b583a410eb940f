//! Each thing that redundancy promises, by itself. The power cuts mix them.

mod bad_sectors;
mod damage;
mod failures;
mod jobs;
mod orderings;
mod outages;
mod returns;
mod speed;

use futures::future::join_all;
use tierline_engine::format::{Member, RaidLevel};
use tierline_engine::{Admission, Error, NewDevices, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::Payload;
use tierline_reactor::device::Device;
use tierline_reactor::sim::{Outage, SimDisk};

use crate::rig::{Host, MIB, Running, devices, hdd, ssd};

const LEVELS: [(RaidLevel, usize); 4] =
    [(RaidLevel::Mirror, 2), (RaidLevel::Raid4, 3), (RaidLevel::Raid5, 4), (RaidLevel::Raid6, 6)];
pub const NO_CACHE: (RaidLevel, usize) = (RaidLevel::None, 0);
const ONE_DISK: (RaidLevel, usize) = (RaidLevel::None, 1);
pub const MIRROR: (RaidLevel, usize) = (RaidLevel::Mirror, 2);

/// A pool's disks, with a level and a width for each group.
#[derive(Clone)]
pub struct Array {
    pub levels: [RaidLevel; 2],
    pub hdds: Vec<SimDisk>,
    pub ssds: Vec<SimDisk>,
}

impl Array {
    pub fn new(
        (raid, width): (RaidLevel, usize),
        (cache_raid, cache_width): (RaidLevel, usize),
        seed: u64,
    ) -> Self {
        Self {
            levels: [raid, cache_raid],
            hdds: (0..width as u64)
                .map(|index| hdd(&format!("hdd{index}"), 256 * MIB, seed * 64 + index))
                .collect(),
            ssds: (0..cache_width as u64)
                .map(|index| ssd(&format!("ssd{index}"), 32 * MIB, seed * 64 + index))
                .collect(),
        }
    }

    pub fn disks(&self) -> impl Iterator<Item = &SimDisk> {
        self.hdds.iter().chain(&self.ssds)
    }

    pub fn options(&self) -> PoolOptions {
        let ([raid, cache_raid], hdd, cache) =
            (self.levels.map(Some), devices(&self.hdds), devices(&self.ssds));
        PoolOptions { name: "tank".into(), hdd, raid, cache, cache_raid, ..PoolOptions::default() }
    }

    pub async fn create(&self, running: &Running) -> Host {
        create(running, self.options()).await
    }

    pub async fn open_without(&self, running: &Running, missing: &[&str]) -> Result<Host, Error> {
        let (present, admission) = (
            self.disks().filter(|disk| !missing.contains(&disk.name())),
            Admission { takes_over: true, allows_absence: true, memory_available: None },
        );
        Ok(Host::new(running, Pool::open_with(&running.node, devices(present), admission).await?))
    }

    fn set_outage(&self, outage: Option<Outage>) {
        self.disks().for_each(|disk| disk.set_outage(outage));
    }

    pub fn cut_power(&self) {
        self.disks().for_each(SimDisk::cut_power);
    }
}

pub async fn create(running: &Running, options: PoolOptions) -> Host {
    let mut pool = Pool::create(&running.node, options).await.unwrap();
    pool.create_volume(VolumeOptions::new("db", 4096 * MIB)).await.unwrap();
    Host::new(running, pool)
}

pub fn new_devices<'a>(disks: impl IntoIterator<Item = &'a SimDisk>) -> NewDevices {
    NewDevices { devices: devices(disks), ..NewDevices::default() }
}

/// Neighbours differ, and so do the blocks of a line, or their parity would be zeros.
pub fn byte_of(block: u64) -> u8 {
    (block.wrapping_mul(0x9e37_79b9) >> 11) as u8 % 200 + 1
}

impl Host {
    /// Writes the first `mebibytes` straight to the HDDs, with a byte for each block.
    pub async fn fill(&self, mebibytes: u64) {
        for chunk in 0..mebibytes {
            let data: Vec<_> =
                (chunk * 256..(chunk + 1) * 256).flat_map(|block| [byte_of(block); 4096]).collect();
            self.engine.write(self.volume, &mut Payload::copy_of(chunk * MIB, &data), false).await.unwrap();
        }
    }

    /// The blocks of those that do not read as they were written.
    pub async fn changed(&self, mebibytes: u64) -> Vec<u64> {
        let values = join_all((0..mebibytes * 256).map(|block| self.read(block))).await;
        (0..)
            .zip(values)
            .filter(|(block, value)| *value != Ok(byte_of(*block)))
            .map(|(block, _)| block)
            .collect()
    }

    pub fn member(&self, name: &str) -> Member {
        self.pool.catalog().members().find(|member| member.name == name).unwrap().clone()
    }

    fn failed(&self) -> Vec<String> {
        self.pool
            .catalog()
            .members()
            .filter(|member| member.failed)
            .map(|member| member.name.clone())
            .collect()
    }
}
