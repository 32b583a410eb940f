//! The node's read cache, for the pools that have no SSDs. This is its management, which runs off the reactors.

use std::rc::Rc;
use std::sync::Arc;

use tierline_policies::node_cache::Modes;
use tierline_reactor::device::Device;

use crate::format::node_cache::Layout;
use crate::format::placement::Placement;
use crate::format::{GroupId, NODE_CACHE_UUID, NodeCacheRecord, RaidLevel};
use crate::pool::plan::{Draft, Plan};
use crate::pool::{Erasure, Heads, check_memory, plan_group};
use crate::raid::Group;
use crate::region::Region;
use crate::stats::NodeCacheStats;
use crate::{BLOCK_BYTES, Error, Node};

const MEMORY_BYTES_PER_BLOCK: u64 = 15;

pub struct NodeCache {
    node: Node,
    record: NodeCacheRecord,
    heads: Heads,
}

impl NodeCache {
    /// `force` erases a filesystem, a partition table or a pool.
    pub async fn create(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        force: bool,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        Self::plan_creation(node, devices, force, Modes::default(), memory_available)?.apply().await
    }

    pub fn plan_creation(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        force: bool,
        modes: Modes,
        memory_available: Option<u64>,
    ) -> Result<Plan<'_, Self, NodeCacheRecord>, Error> {
        let group = plan_group(&devices, RaidLevel::None)?
            .ok_or_else(|| Error::Invalid("name the cache's devices".into()))?;
        let record = NodeCacheRecord { group, modes, saved: Vec::new() };
        check_memory(memory_bytes(&record), memory_available)?;
        let erasure =
            || Erasure { devices: devices.clone(), force, discard_dirty_data: false, former_pool: None };
        let (draft, erasure, own) =
            (Draft::new(record.clone()).erasing(node, erasure()), erasure(), node.identity);
        let format = async move |_| {
            erasure.erase(&own).await?;
            let mut heads = Heads::blank("", &record.group.members, erasure.devices);
            heads.arrange([&record.group])?;
            heads.store(NODE_CACHE_UUID, &record).await?;
            heads.write_labels(NODE_CACHE_UUID).await
        };
        Ok(draft.then(async move {
            node.on(0, format).await??;
            Self::open(node, devices, None).await
        }))
    }

    /// To be warm for a pool, it has to be opened before that.
    pub async fn open(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        let (mut record, heads) = node.on(0, async |_| Heads::load_node_cache(devices).await).await??;
        check_memory(memory_bytes(&record), memory_available)?;
        let (saved, regions) = (std::mem::take(&mut record.saved), node.reactors());
        let (bytes, modes) = (record.group.bytes(), record.modes);
        let mut cache = Self { node: node.clone(), record, heads };
        cache.store(cache.record.clone()).await?;

        let (members, placement) =
            (cache.heads.members(Some(&cache.record.group)), Placement::plain(&cache.record.group));
        let attach = async move |engine: Rc<crate::Engine>| {
            let layout = Layout::new(bytes, engine.reactor(), regions);
            let saved = saved.get(engine.reactor()).filter(|_| saved.len() == regions).cloned();
            engine.set_node_cache(Some(Rc::new(
                Region::open(Group::open(GroupId::Cache, &members, placement), layout, modes, saved).await,
            )));
        };
        node.on_all(attach).await?;
        Ok(cache)
    }

    async fn store(&mut self, record: NodeCacheRecord) -> Result<(), Error> {
        self.heads
            .store_from(&self.node, NODE_CACHE_UUID, record.clone())
            .await
            .map(|()| self.record = record)
    }

    pub fn record(&self) -> &NodeCacheRecord {
        &self.record
    }

    /// They take effect even if the devices cannot note them, so that a failed cache can be turned off.
    pub async fn set_modes(&mut self, modes: Modes) -> Result<(), Error> {
        self.node
            .on_all(async move |engine| _ = engine.node_cache().map(|region| region.modes.set(modes)))
            .await?;
        self.record.modes = modes;
        self.store(self.record.clone()).await
    }

    /// Sums the reactors' counters.
    pub async fn stats(&self) -> Result<NodeCacheStats, Error> {
        let parts = self.node.on_all(async |engine| engine.node_cache().map(|region| region.stats())).await?;
        let mut sum = NodeCacheStats::default();
        parts.iter().flatten().for_each(|part| sum += part);
        Ok(sum)
    }

    /// Saves what it has of the pools that were closed before it.
    pub async fn close(mut self) -> Result<(), Error> {
        let saved = self.node.on_all(async |engine| detach(&engine).await?.save().await).await?;
        let saved = saved.into_iter().collect::<Option<_>>().ok_or(tierline_reactor::device::IoError::IO)?;
        self.store(NodeCacheRecord { saved, ..self.record.clone() }).await
    }

    /// Takes it out of use while the pools go on, and erases its labels.
    pub async fn destroy(self) -> Result<(), Error> {
        self.node.on_all(async |engine| _ = detach(&engine).await).await?;
        self.node.on(0, async move |_| self.heads.erase().await).await?
    }
}

async fn detach(engine: &crate::Engine) -> Option<Rc<Region>> {
    let region = engine.set_node_cache(None)?;
    region.stop().await;
    Some(region)
}

fn memory_bytes(record: &NodeCacheRecord) -> u64 {
    record.group.bytes() / BLOCK_BYTES as u64 * MEMORY_BYTES_PER_BLOCK
}
