//! Giving a pool another cache, or none, while its hosts wait.
//!
//! With the lanes closed and nothing dirty, the HDDs hold the whole pool. The old catalog and the new one then
//! describe the same data, and a crash may leave either.

use std::sync::Arc;

use tierline_reactor::random;

use super::{Heads, Pool};
use crate::Error;
use crate::format::{Catalog, Epoch};
use crate::group::Group;
use crate::journal::Ring;

impl Pool {
    /// Changes nothing if the old cache turns out to have a dirty block.
    pub(super) async fn switch(&mut self, new: Catalog) -> Result<(), Error> {
        let tag = self.tag;
        // Another node finds the holder's beats only on devices that both catalogs have.
        self.beat_on(self.heads.devices_of(&self.catalog.hdd.members)).await?;
        let paused = self.node.on_all(async move |engine| engine.pause(tag).await).await;
        let is_clean = match paused.and_then(|lanes| Ok(lanes.into_iter().collect::<Result<Vec<_>, _>>()?)) {
            Ok(clean) => !clean.contains(&false),
            Err(error) => return self.resume(None).await.and(Err(error)),
        };

        let old = self.catalog.clone();
        let switched = if is_clean { self.recover_as(new).await } else { Ok(()) };
        if !is_clean || switched.is_err() {
            self.catalog = old;
            if let Err(error) = self.recover().await {
                return self.resume(None).await.and(Err(error));
            }
        }
        self.resume(Some(Arc::new(self.catalog.clone()))).await?;
        let leaving = self.heads.dismiss(&self.catalog);
        self.beat_on(self.heads.ssds_first(&self.catalog)).await?;
        self.erase_leavers(leaving).await;
        switched
    }

    async fn recover_as(&mut self, new: Catalog) -> Result<(), Error> {
        let epoch = Epoch { nonce: u64::from_le_bytes(random::bytes()), lanes: 1, ..new.epoch };
        let (members, geometry) = (self.heads.members(new.cache.as_ref().or(Some(&new.hdd))), new.geometry);
        let anchor = async move |_| Ring::new(Group::open(&members), &geometry, epoch, 0).anchor(0).await;
        self.node.on(0, anchor).await??;
        self.catalog = Catalog { epoch, ..new };
        self.recover().await
    }

    /// Without a catalog, the pool fails all I/O until it is opened again.
    async fn resume(&self, catalog: Option<Arc<Catalog>>) -> Result<(), Error> {
        let tag = self.tag;
        self.node.on_all(async move |engine| engine.resume(tag, catalog.as_deref())).await.map(drop)
    }

    /// For devices that no catalog names any more.
    pub(super) async fn erase_leavers(&self, leaving: Heads) {
        if let Err(error) = self.node.on(0, async move |_| leaving.erase().await).await.flatten() {
            tracing::warn!(
                "a device that has left the pool {} still has its label: {error}",
                self.catalog.name
            );
        }
    }
}
