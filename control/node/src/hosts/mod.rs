//! What the control plane does for hosts: it offers them the pools' exports, and fences them.

pub mod exporting;
pub mod fencing;
pub mod publisher;
pub mod written;

use std::sync::{Arc, MutexGuard};

use futures::future::BoxFuture;
use tierline_format::Error;
use tierline_sockets::{Management, UnitChange};
use tierline_target::{Directory, Fault, Unit, Usage};

use self::publisher::volume_of;
use crate::manager::Manager;

impl Management for Manager {
    fn directory(&self) -> MutexGuard<'_, Directory> {
        self.publisher.directory()
    }

    fn change_unit(&self, unit: Arc<Unit>, change: UnitChange) -> BoxFuture<'_, Result<(), Fault>> {
        Box::pin(fencing::change_unit(self, unit, change))
    }

    fn settle(&self, units: Vec<Arc<Unit>>) -> BoxFuture<'_, Result<(), Fault>> {
        Box::pin(async move { fencing::settle(self, &units).await })
    }

    fn usage(&self, units: Vec<Arc<Unit>>) -> BoxFuture<'_, Result<Usage, Fault>> {
        Box::pin(async move { usage(self, &units).await.map_err(|_| Fault::Gone) })
    }

    fn written_bytes(&self, unit: Arc<Unit>) -> BoxFuture<'_, Result<u64, Fault>> {
        Box::pin(async move { Ok(written::bytes_of(self, &unit).await.unwrap_or(unit.bytes())) })
    }
}

async fn usage(manager: &Manager, units: &[Arc<Unit>]) -> Result<Usage, Error> {
    let mut usage = Usage::default();
    for pool in manager.pools.views() {
        let ids: Vec<_> = units.iter().filter_map(|unit| Some(volume_of(&pool.catalog, unit)?.id)).collect();
        if ids.is_empty() {
            continue;
        }
        let (_, volumes) = pool.monitor.stats().await?;
        for stats in ids.iter().filter_map(|id| volumes.get(id)) {
            usage.reads += stats.reads_by_source().into_iter().map(|(_, reads)| reads).sum::<u64>();
            usage.read_bytes += stats.read_bytes;
            usage.writes += stats.write_ops;
            usage.write_bytes += stats.write_bytes;
        }
    }
    Ok(usage)
}
