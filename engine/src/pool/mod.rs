//! The management of one pool. It runs off the reactors, and does its device I/O through them.

mod cache_change;
mod check;
mod create;
mod erasure;
pub(crate) mod head;
mod heads;
mod holding;
mod settings;
mod switch;
mod tap;
mod volumes;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use cache_change::{CacheOptions, Phase, Progress};
pub use check::Findings;
pub use create::PoolOptions;
pub(crate) use create::plan_group;
pub(crate) use erasure::Erasure;
pub use head::read_label;
pub(crate) use heads::Heads;
pub use tap::Tap;
use tierline_reactor::device::Device;
use tierline_reactor::random;
pub use volumes::VolumeOptions;

use self::holding::Foreign;
use crate::format::{Catalog, Epoch, VolumeId};
use crate::lane::Opening;
use crate::stats::{PoolStats, VolumeStats};
use crate::{Error, Node, VolumeHandle};

pub struct Pool {
    node: Node,
    tag: u32,
    catalog: Catalog,
    heads: Heads,
    progress: Option<Progress>,
}

impl Pool {
    /// Opens the pool that `devices` are the members of, in any order, and recovers it. If the node that had it
    /// last did not close it, this takes ten seconds to make sure that the node is gone.
    pub async fn open(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        Self::open_with(node, devices, memory_available, Foreign::TakeOver).await
    }

    /// As [`Self::open`], but only if no other node has had the pool since this one.
    pub async fn reopen(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        Self::open_with(node, devices, memory_available, Foreign::Refuse).await
    }

    async fn open_with(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
        foreign: Foreign,
    ) -> Result<Self, Error> {
        let tag = node.next_tag();
        let (catalog, heads) = holding::claim(node, tag, devices, memory_available, foreign).await?;
        let seal = catalog.seal;
        let mut pool = Self { node: node.clone(), tag, catalog, heads, progress: None };
        if let Err(error) = pool.recover().await {
            node.on_all(async move |engine| _ = engine.remove(tag)).await?;
            return pool.release().await.and(Err(error));
        }
        let catalog = Arc::new(pool.catalog.clone());
        node.on_all(async move |engine| engine.start(tag, &catalog, seal)).await?;
        pool.attach(&pool.catalog.volumes).await?;
        Ok(pool)
    }

    /// Empties the last epoch's journals into the tables, and then begins the next.
    async fn recover(&mut self) -> Result<(), Error> {
        let (reactors, last) = (self.node.reactors(), self.catalog.epoch);
        let lanes = reactors.min(self.catalog.geometry.shards as usize);
        // Pools with fewer shards than there are reactors should not all crowd on the first.
        let owners: Vec<_> = (0..lanes).map(|lane| (self.tag as usize * lanes + lane) % reactors).collect();
        let next_epoch = Epoch {
            number: last.number.wrapping_add(1),
            nonce: u64::from_le_bytes(random::bytes()),
            lanes: lanes as u32,
        };
        let (hdd, ssd) = self.heads.groups(&self.catalog);
        let opening =
            Opening { tag: self.tag, catalog: Arc::new(self.catalog.clone()), next_epoch, hdd, ssd };
        let recovered = self.node.on_all(async move |engine| engine.recover(&opening, owners).await).await?;
        recovered.into_iter().collect::<Result<(), _>>()?;
        self.store(Catalog { epoch: next_epoch, seal: None, ..self.catalog.clone() }).await
    }

    /// Makes `catalog` the pool's, on every device.
    async fn store(&mut self, catalog: Catalog) -> Result<(), Error> {
        self.heads
            .store_from(&self.node, catalog.uuid, catalog.clone())
            .await
            .map(|()| self.catalog = catalog)
    }

    /// Changes the catalog of a pool that is serving.
    async fn change(&mut self, change: impl FnOnce(&mut Catalog)) -> Result<(), Error> {
        let mut catalog = self.catalog.clone();
        change(&mut catalog);
        let result = self.store(catalog).await;
        if result.is_err() {
            // Some devices may have taken the change, and it must not surface after a restart.
            let _ = self.store(self.catalog.clone()).await;
        }
        result
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The names of the devices that have been taken away.
    pub fn removed_devices(&self) -> Vec<String> {
        self.heads.devices().filter(|device| device.is_removed()).map(|device| device.name().into()).collect()
    }

    pub fn handle(&self, volume: VolumeId) -> VolumeHandle {
        VolumeHandle { pool: self.tag, volume }
    }

    /// Sums the reactors' counters. The future does not borrow the pool.
    pub fn stats(
        &self,
    ) -> impl Future<Output = Result<(PoolStats, BTreeMap<VolumeId, VolumeStats>), Error>> + Send + use<>
    {
        let tag = self.tag;
        let parts = self.node.on_all(async move |engine| engine.stats(tag));
        async {
            let (mut pool, mut volumes) = (PoolStats::default(), BTreeMap::<_, VolumeStats>::new());
            for (part, volume_parts) in parts.await? {
                pool += &part;
                volume_parts
                    .into_iter()
                    .for_each(|(volume, part)| *volumes.entry(volume).or_default() += &part);
            }
            Ok((pool, volumes))
        }
    }

    /// Finishes the I/O in flight and checkpoints, so that the next open has nothing to replay. Any node may
    /// then open the pool at once.
    pub async fn close(mut self) -> Result<(), Error> {
        let stopped = self.stop().await;
        stopped.and(self.release().await)
    }

    async fn stop(&mut self) -> Result<(), Error> {
        let tag = self.tag;
        let seal = self.node.on(0, async |_| u64::from_le_bytes(random::bytes())).await?;
        let close = async move |engine: std::rc::Rc<crate::Engine>| match engine.remove(tag) {
            Some(lane) => lane.close(Some(seal)).await,
            None => Ok(false),
        };
        let sealed = self.node.on_all(close).await?.into_iter().collect::<Result<Vec<_>, _>>()?;
        if sealed.contains(&true) {
            self.store(Catalog { seal: Some(seal), ..self.catalog.clone() }).await?;
        }
        Ok(())
    }

    /// Closes the pool and erases its labels.
    pub async fn destroy(mut self) -> Result<(), Error> {
        // What a failed pool could not save is about to be given up anyway.
        let _ = self.stop().await;
        self.erase().await
    }
}

pub(crate) fn check_memory(needed: u64, available: Option<u64>) -> Result<(), Error> {
    available
        .filter(|available| *available < needed)
        .map_or(Ok(()), |available| Err(Error::Memory { needed, available }))
}

/// Names go into NQNs, metric labels and command lines, so they are kept plain.
fn check_name(kind: &str, name: &str) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.len() <= 63
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_plain)
    {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{:?} cannot name a {kind}; use up to 63 letters, digits, '-', '_' and '.', starting with a letter or digit",
        name.chars().take(80).collect::<String>()
    )))
}
