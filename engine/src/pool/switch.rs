//! Giving a pool another cache, another home for its journal or another RAID group, while its hosts wait.
//!
//! With the lanes closed the journal is empty, and with nothing dirty the HDDs hold the whole pool. The old catalog
//! and the new one then describe the same data, and a crash may leave either.

use std::sync::Arc;

use tierline_reactor::random;

use super::{Heads, Pool};
use crate::Error;
use crate::format::{Catalog, Epoch};
use crate::journal::Ring;
use crate::raid::Groups;

/// How a switch failed.
enum Stuck {
    AsBefore(Error),
    /// The devices may have either catalog.
    Down(Error),
}

impl From<Error> for Stuck {
    fn from(error: Error) -> Self {
        Self::AsBefore(error)
    }
}

impl Pool {
    /// Changes nothing if the new catalog has no write cache and the old one turns out to have a dirty block.
    pub(super) async fn switch(&mut self, new: Catalog) -> Result<(), Error> {
        let switched = async {
            self.heads.arrange_for([&self.catalog, &new])?;
            // Another node finds the holder's beats only on devices that both catalogs need.
            self.beat_on(self.heads.sets(&self.catalog.hdd)).await?;
            self.switch_paused(new).await
        };
        let switched = switched.await;
        let leaving = self.heads.dismiss(&self.catalog);
        self.heads.arrange_for([&self.catalog])?;
        self.beat_on(self.heads.sets(self.catalog.vital_groups())).await?;
        if !matches!(switched, Err(Stuck::Down(_))) {
            self.erase_leavers(leaving).await;
        }
        switched.map_err(|(Stuck::Down(error) | Stuck::AsBefore(error))| error)
    }

    async fn switch_paused(&mut self, new: Catalog) -> Result<(), Stuck> {
        let (tag, old) = (self.tag, self.catalog.clone());
        self.note_losses().await?;
        let paused = self.node.on_all(async move |engine| engine.pause(tag).await).await;
        let is_ready = match paused.and_then(|lanes| Ok(lanes.into_iter().collect::<Result<Vec<_>, _>>()?)) {
            Ok(clean) => new.geometry.write_cache || !clean.contains(&false),
            Err(error) => return Err(self.go_down(error).await),
        };
        // Both attempts may anchor the same journal, and a crash must find its nonce in either catalog.
        let nonce = u64::from_le_bytes(random::bytes());
        let switched = if is_ready { self.recover_as(new, nonce).await } else { Ok(()) };
        if !is_ready || switched.is_err() {
            self.catalog = old;
            if let Err(error) = self.recover(nonce).await {
                return Err(self.go_down(error).await);
            }
        }
        self.resume(Some(Arc::new(self.catalog.clone()))).await?;
        Ok(switched?)
    }

    async fn recover_as(&mut self, mut new: Catalog, nonce: u64) -> Result<(), Error> {
        if new.geometry.write_cache != self.catalog.geometry.write_cache {
            new.epoch = Epoch { nonce: !nonce, lanes: 1, ..new.epoch };
            let (seating, new) = (self.heads.seating(&new), new.clone());
            let anchor = async move |_| {
                Ring::new(Groups::open(&new, &seating).journal().clone(), &new.geometry, new.epoch, 0)
                    .anchor(0)
                    .await
            };
            self.node.on(0, anchor).await??;
        }
        self.catalog = new;
        self.recover(nonce).await
    }

    async fn go_down(&self, error: Error) -> Stuck {
        Stuck::Down(self.resume(None).await.err().unwrap_or(error))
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
