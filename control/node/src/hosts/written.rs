//! How much of a volume is written, which an NVMe host asks whenever it connects.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tierline_format::VolumeId;
use tierline_target::Unit;

use super::publisher::volume_of;
use crate::manager::Manager;

/// The reactors count all of a pool's volumes and snapshots at once. With more than this, a count is used for a while.
const LAYERS_COUNTED_EACH_TIME_MAX: usize = 64;
const COUNT_LIFETIME: Duration = Duration::from_secs(10);

/// Of one pool, with when they were counted.
pub type Counts = tokio::sync::Mutex<Option<(Instant, BTreeMap<VolumeId, u64>)>>;

/// `None` while it is not known.
pub async fn bytes_of(manager: &Manager, unit: &Unit) -> Option<u64> {
    let handle = manager.pools.with_uuid(manager.publisher.owner_of(unit)?)?;
    let (pool, mut last) = (handle.view().ok()?, handle.written.lock().await);
    let is_large = pool.catalog.layers.len() > LAYERS_COUNTED_EACH_TIME_MAX;
    if last.as_ref().is_none_or(|(time, _)| !is_large || time.elapsed() >= COUNT_LIFETIME) {
        let (_, volumes) =
            pool.monitor.stats().await.ok().filter(|(totals, _)| totals.counting_lanes == 0)?;
        *last =
            Some((Instant::now(), volumes.into_iter().map(|(id, it)| (id, it.referenced_bytes)).collect()));
    }
    Some(last.as_ref()?.1.get(&volume_of(&pool.catalog, unit)?.id).copied().unwrap_or(0))
}
