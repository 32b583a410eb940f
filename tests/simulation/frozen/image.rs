//! The devices of a node, as a release left them, with what they must be found to hold.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tierline_engine::{Engine, Error, Failure, NodeCache, Pool, VolumeHandle, shared_ssd};
use tierline_reactor::Payload;
use tierline_reactor::device::Device;
use tierline_reactor::sim::SimDisk;

use crate::rig::{MIB, Running};

// They are never made again: a later format gets another beside them.
pub static FORMAT_1: LazyLock<Image> = LazyLock::new(|| unpack(include_bytes!("format-1.zst")));
pub static FORMAT_2: LazyLock<Image> = LazyLock::new(|| unpack(include_bytes!("format-2.zst")));

fn unpack(bytes: &[u8]) -> Image {
    postcard::from_bytes(&zstd::decode_all(bytes).unwrap()).unwrap()
}

pub const POOLS: [&str; 3] = ["tank", "annex", "growing"];

/// Format 2 has this one too, which needs its key.
pub const VAULT: &str = "vault";

/// By chunk, the byte that each of its sectors is filled with.
pub type Contents = BTreeMap<u64, Vec<u8>>;

#[derive(Default, Serialize, Deserialize)]
pub struct Image {
    /// By name, which starts with that of their pool: the size, and the pages that were written.
    pub disks: BTreeMap<String, (u64, BTreeMap<u64, Vec<u8>>)>,
    /// By pool, as JSON.
    pub catalogs: BTreeMap<String, String>,
    /// By pool, and then by volume or snapshot.
    pub contents: BTreeMap<String, BTreeMap<String, Contents>>,
}

#[derive(Clone)]
pub struct Disks(pub Vec<SimDisk>);

impl Disks {
    pub fn of(image: &Image) -> Self {
        let disk = |(name, (size, pages)): (&String, &(u64, BTreeMap<u64, Vec<u8>>))| {
            let disk = SimDisk::new(name, *size, Duration::from_micros(100), 1);
            pages.iter().for_each(|(number, page)| disk.set_page(*number, page[..].try_into().unwrap()));
            disk
        };
        Self(image.disks.iter().map(disk).collect())
    }

    pub fn duplicate(&self) -> Self {
        Self(self.0.iter().map(SimDisk::duplicate).collect())
    }

    pub fn named(&self, prefix: &str) -> Vec<Arc<dyn Device>> {
        crate::rig::devices(self.0.iter().filter(|disk| disk.name().starts_with(prefix)))
    }

    /// The pool `growing` is getting a unit of the shared SSD.
    pub fn of_pool(&self, pool: &str) -> Vec<Arc<dyn Device>> {
        let unit = (pool == "growing").then(|| shared_ssd::unit(&self.named("shared")[0], 2));
        self.named(pool).into_iter().chain(unit).collect()
    }

    pub async fn open(&self, running: &Running, pool: &str) -> Result<Pool, Error> {
        Pool::open(&running.node, self.of_pool(pool), None).await
    }

    pub async fn open_node_cache(&self, running: &Running) -> Result<NodeCache, Error> {
        NodeCache::open(&running.node, self.named("node"), None).await
    }
}

/// Whether a chunk is as `sectors` says.
pub async fn holds(engine: &Engine, unit: VolumeHandle, chunk: u64, sectors: &[u8]) -> Result<bool, Failure> {
    let mut data = Payload::recycled(chunk * MIB, MIB as usize);
    engine.read(unit, &mut data).await?;
    Ok(data.bytes().chunks(512).zip(sectors).all(|(sector, byte)| sector == [*byte; 512]))
}
