//! The node's read cache, for the pools that have no SSDs. This is its management, which runs off the reactors.

use std::rc::Rc;
use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::cache::node::LocalCache;
use tierline_datapath::raid::Group;
use tierline_datapath::reports::stats::NodeCacheStats;
use tierline_format::node_cache::Layout;
use tierline_format::placement::Placement;
use tierline_format::{BLOCK_BYTES, Error, GroupId, NODE_CACHE_UUID, NodeCacheRecord, RaidLevel};
use tierline_policies::node_cache::Modes;
use tierline_reactor::device::Device;

use crate::create::{check_memory, plan_group};
use crate::devices::erasure::Erasure;
use crate::devices::superblocks::Superblocks;
use crate::plan::{Draft, Plan};

const MEMORY_BYTES_PER_BLOCK: u64 = 15;

pub struct NodeCache {
    node: Node,
    record: NodeCacheRecord,
    superblocks: Superblocks,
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
            let mut superblocks = Superblocks::blank("", &record.group.members, erasure.devices);
            superblocks.arrange([&record.group])?;
            superblocks.store(NODE_CACHE_UUID, &record).await?;
            superblocks.write_labels(NODE_CACHE_UUID).await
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
        let (mut record, superblocks) =
            node.on(0, async |_| Superblocks::load_node_cache(devices).await).await??;
        check_memory(memory_bytes(&record), memory_available)?;
        let (saved, local_caches) = (std::mem::take(&mut record.saved), node.reactors());
        let (bytes, modes) = (record.group.bytes(), record.modes);
        let mut cache = Self { node: node.clone(), record, superblocks };
        cache.store(cache.record.clone()).await?;

        let (members, placement) =
            (cache.superblocks.members(Some(&cache.record.group)), Placement::plain(&cache.record.group));
        let attach = async move |engine: Rc<tierline_datapath::Engine>| {
            let layout = Layout::new(bytes, engine.reactor(), local_caches);
            let saved = saved.get(engine.reactor()).filter(|_| saved.len() == local_caches).cloned();
            engine.set_node_cache(Some(Rc::new(
                LocalCache::open(Group::open(GroupId::Cache, &members, placement), layout, modes, saved)
                    .await,
            )));
        };
        node.on_all(attach).await?;
        Ok(cache)
    }

    async fn store(&mut self, record: NodeCacheRecord) -> Result<(), Error> {
        self.superblocks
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
            .on_all(async move |engine| {
                _ = engine.node_cache().map(|local_cache| local_cache.modes.set(modes))
            })
            .await?;
        self.record.modes = modes;
        self.store(self.record.clone()).await
    }

    /// Sums the reactors' counters.
    pub async fn stats(&self) -> Result<NodeCacheStats, Error> {
        stats_on(&self.node).await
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
        self.node.on(0, async move |_| self.superblocks.erase().await).await?
    }
}

async fn detach(engine: &tierline_datapath::Engine) -> Option<Rc<LocalCache>> {
    let local_cache = engine.set_node_cache(None)?;
    local_cache.stop().await;
    Some(local_cache)
}

fn memory_bytes(record: &NodeCacheRecord) -> u64 {
    record.group.bytes() / BLOCK_BYTES as u64 * MEMORY_BYTES_PER_BLOCK
}

/// The counters of whichever cache a node has. It waits for no device.
pub async fn stats_on(node: &Node) -> Result<NodeCacheStats, Error> {
    let parts =
        node.on_all(async |engine| engine.node_cache().map(|local_cache| local_cache.stats())).await?;
    let mut sum = NodeCacheStats::default();
    parts.iter().flatten().for_each(|part| sum += part);
    Ok(sum)
}
