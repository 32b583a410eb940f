//! What the actor of a pool that fails over does besides.

use std::time::{Duration, Instant};

use tierline_format::keys::PoolKey;
use tierline_format::{Catalog, Error};
use tierline_pool::failover;

use super::Actor;
use super::handle::{Shown, Standby};

const PAIRINGS_RETRY_INTERVAL: Duration = Duration::from_secs(10);

impl Actor {
    pub fn fails_over(&self) -> bool {
        self.handle.remembered().is_some_and(|pool| pool.fails_over)
    }

    pub fn key(&self) -> Option<PoolKey> {
        self.key.clone()
    }

    /// For a pool that is new to the node.
    pub fn begin_standby(&mut self, standby: Standby, catalog: &Catalog, key: Option<PoolKey>) {
        self.key = key;
        self.take_pool(Shown::Standby(standby));
        self.follow(catalog);
        self.manager.pools.save_or_warn();
    }

    /// Sends the hosts to their other paths, and closes the pool if it is open. It stands by even if that fails.
    pub async fn stand_by(&mut self) -> Result<(), Error> {
        let Some(remembered) = self.handle.remembered().filter(|_| !self.handle.stands_by()) else {
            return Ok(());
        };
        let name = remembered.name.clone();
        tracing::info!(event = "failover.demoted", pool = name, "standing by for the pool {name}");
        let Some(pool) = self.take_pool(Shown::Standby(Standby::new(remembered))) else { return Ok(()) };
        self.manager.publisher.stand_by(self.handle.uuid);
        pool.close().await
    }

    /// Presents what the other node has stored.
    pub(super) fn follow(&self, catalog: &Catalog) {
        self.manager.publisher.present(catalog);
        self.adopt_pairings(catalog);
    }

    fn adopt_pairings(&self, catalog: &Catalog) {
        let (peers, state_dir) = (&self.manager.peers, &self.manager.state_dir);
        let is_later = catalog.failover.as_ref().is_some_and(|it| it.pairings.changed > peers.book().changed);
        if is_later
            && let Some(pairings) = failover::pairings_in(catalog, self.key.as_ref())
            && let Err(error) = peers.adopt(state_dir, &pairings)
        {
            tracing::warn!("cannot take the pairings of the pool {}: {error}", catalog.name);
        }
    }

    /// Has an open pool and the node agree on the later of their pairings, and the pool name this node as its holder.
    pub async fn share_pairings(&mut self) {
        let Some((catalog, number)) =
            self.pool().map(|pool| pool.catalog()).zip(self.manager.info.failover_node)
        else {
            return;
        };
        let Some(stored) = &catalog.failover else { return };
        let own = (self.manager.node.identity.node, number, self.manager.peers.book().changed);
        if (stored.node, stored.number, stored.pairings.changed) == own
            || self.pairings_refused_at.is_some_and(|time| time.elapsed() < PAIRINGS_RETRY_INTERVAL)
        {
            return;
        }
        self.adopt_pairings(catalog);
        let pairings = self.manager.peers.pairings();
        let shared = match pairings.changed < stored.pairings.changed {
            true => Err(Error::Conflict("this node has other peers".into())),
            false => {
                self.with_pool(async |_, pool| failover::plan(pool, pairings).await?.apply().await).await
            }
        };
        if let Err(error) = &shared
            && self.pairings_refused_at.is_none()
        {
            let name = &self.handle.name;
            tracing::warn!(
                event = "failover.unshared",
                pool = name,
                "the pool {name} lacks this node's pairings: {error}"
            );
        }
        self.pairings_refused_at = shared.err().map(|_| Instant::now());
    }
}
