//! Handing pools to other nodes, and noticing that one has taken a pool.

use tierline_engine::{Error, Findings, Pool};

use super::members::has_volatile_device;
use super::pools::explain_absence;
use super::{Manager, Waiting};
use crate::api::run::{Halt, Run};
use crate::api::types::CheckPool;
use crate::api::warnings::warn;
use crate::state_dir::Remembered;

impl Manager {
    /// Closes a pool and forgets it, leaving its devices for any node to open.
    pub async fn release_pool(&self, run: Run, name: &str) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let mut pools = self.pools.lock().await;
        match pools.get(name) {
            Ok(pool) if has_volatile_device(pool.catalog()) => {
                return Err(Error::Conflict(format!(
                    "the pool {name} has a device in memory, so releasing it would lose it"
                ))
                .into());
            }
            Ok(_) | Err(Error::Conflict(_)) => {}
            Err(error) => return Err(error.into()),
        }
        run.commit(format!("close the pool {name}, cut its hosts off, and forget it"))?;
        let pool = pools.take(name);
        pool.iter().for_each(Pool::stop_waiting);
        self.remember_or_warn(&pools);
        drop(pools);
        if let Some(pool) = pool
            && let Err(error) = self.hand_over(pool).await
        {
            warn(format!(
                "the pool {name} did not close cleanly ({error}); the next `tierline pool open` recovers it from its journal"
            ));
        }
        tracing::info!(event = "pool.released", pool = name, "released the pool {name}");
        Ok(())
    }

    /// Cuts off the hosts of each pool that this node no longer holds.
    pub(super) async fn give_up_lost_pools(&self) {
        let mut pools = self.pools.lock().await;
        let names: Vec<_> =
            pools.open.iter().filter(|pool| pool.is_lost()).map(|pool| pool.catalog().name.clone()).collect();
        for name in names {
            let Some(pool) = pools.take(&name) else { continue };
            let reason = "another node has claimed its devices";
            tracing::error!(event = "pool.lost", pool = name, "stopped serving the pool {name}: {reason}");
            let remembered = Remembered::from(pool.catalog());
            pools.waiting.push(Waiting::new(remembered, reason));
            // It can save nothing, and the node that has it replays the journal.
            let _ = self.hand_over(pool).await;
        }
    }

    pub(super) async fn hand_over(&self, pool: Pool) -> Result<(), Error> {
        let names = pool.catalog().exports.iter().flat_map(|export| export.names().map(ToString::to_string));
        self.directory().moved.extend(names);
        self.withdraw_all(&pool).await;
        pool.close().await
    }

    pub async fn check_pool(&self, request: CheckPool) -> Result<Findings, Error> {
        let _membership = self.change_membership().await?;
        let devices = self.open_members(&request.devices, true).await?;
        let mut findings = Pool::check(&self.node, devices).await.map_err(explain_absence)?;
        crate::disks::explain_missing(&mut findings.missing);
        Ok(findings)
    }
}
