//! The pool of the disk table, on modelled HDDs: six in RAID 6, behind a mirrored cache.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::format::{RaidLevel, Tuning};
use tierline_engine::{Pool, PoolOptions, VolumeOptions};
use tierline_reactor::device::{Device, HddModel};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, time};

use crate::rig::{Host, MIB, Machine, Running, devices, ssd};

const FOUR_DISKS_MIB_PER_SECOND: f64 = 720.0;

#[derive(Clone)]
pub struct Table {
    pub hdds: Vec<SimDisk>,
    pub ssds: Vec<SimDisk>,
    shards: u32,
}

/// Requests that go through some MiB of a volume in order.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub writes: bool,
    pub request_bytes: u64,
    pub depth: usize,
}

impl Stream {
    pub const FILL: Self = Self::writing(MIB, 32);

    pub const fn writing(request_bytes: u64, depth: usize) -> Self {
        Self { writes: true, request_bytes, depth }
    }

    pub const fn reading(request_bytes: u64, depth: usize) -> Self {
        Self { writes: false, request_bytes, depth }
    }

    /// Returns its rate as a share of four disks'.
    pub async fn run(self, host: &Host, mebibytes: std::ops::Range<u64>) -> f64 {
        let (began, next) = (time::now(), Cell::new(mebibytes.start * MIB));
        let sender = async |_| {
            while next.get() < mebibytes.end * MIB {
                let mut data = Payload::recycled(
                    next.replace(next.get() + self.request_bytes),
                    self.request_bytes as usize,
                );
                if self.writes {
                    data.pages.fill(1);
                    host.engine.write(host.volume, &mut data, false).await.unwrap();
                } else {
                    host.engine.read(host.volume, &mut data).await.unwrap();
                }
            }
        };
        join_all((0..self.depth).map(sender)).await;
        (mebibytes.end - mebibytes.start) as f64
            / (time::now() - began).as_secs_f64()
            / FOUR_DISKS_MIB_PER_SECOND
    }
}

impl Table {
    /// With 64 shards, everything is eight times as large.
    pub fn new(shards: u32, ssds: usize) -> Self {
        let scale = if shards == 64 { 8 * MIB } else { MIB };
        Self {
            hdds: (0..6).map(|n| SimDisk::new(&format!("hdd{n}"), 600 * scale, Duration::ZERO, 1)).collect(),
            ssds: (0..ssds).map(|n| ssd(&format!("ssd{n}"), 128 * scale, 1)).collect(),
            shards,
        }
    }

    pub fn machine(reactors: usize) -> Machine {
        Machine { reactors, memory_cache: 128 * MIB, leaves: 4096, number: 0 }
    }

    fn modelled(&self) -> Vec<Arc<dyn Device>> {
        devices(&self.hdds).into_iter().map(|disk| Arc::new(HddModel::new(disk)) as _).collect()
    }

    pub fn options(&self) -> PoolOptions {
        PoolOptions {
            name: "tank".into(),
            hdd: self.modelled(),
            raid: Some(RaidLevel::Raid6),
            cache: devices(&self.ssds),
            tuning: Tuning { shards: Some(self.shards), ..Tuning::default() },
            ..PoolOptions::default()
        }
    }

    pub async fn create(&self, running: &Running) -> Host {
        Self::create_with(running, self.options()).await
    }

    pub async fn create_with(running: &Running, options: PoolOptions) -> Host {
        let mut pool = Pool::create(&running.node, options).await.unwrap();
        pool.create_volume(VolumeOptions::new("db", 1280 * MIB)).await.unwrap();
        Host::new(running, pool)
    }

    pub async fn open(&self, running: &Running) -> Host {
        let members = [self.modelled(), devices(&self.ssds)].concat();
        Host::new(running, Pool::open(&running.node, members, None).await.unwrap())
    }

    pub fn cut_power(&self) {
        self.hdds.iter().chain(&self.ssds).for_each(SimDisk::cut_power);
    }

    pub fn hdd_reads(&self) -> u64 {
        self.hdds.iter().map(|disk| disk.counts().reads).sum()
    }
}
