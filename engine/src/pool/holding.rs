//! Taking a pool's devices for this node, and giving them up.

use std::sync::Arc;

use tierline_reactor::device::Device;

use super::{Heads, Pool, check_memory};
use crate::format::Catalog;
use crate::lease::Survey;
use crate::{Error, Identity, Node};

/// What to do with a pool that another node had last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    TakeOver,
    Refuse,
}

/// Returns the catalog as it is once no other node can change it.
pub async fn claim(
    node: &Node,
    tag: u32,
    devices: Vec<Arc<dyn Device>>,
    memory_available: Option<u64>,
    foreign: Foreign,
) -> Result<(Catalog, Heads), Error> {
    let own = node.identity;
    let claim = node.on(0, async move |engine| {
        // Nothing is written to devices that cannot be opened anyway.
        let (catalog, heads) = glance(&devices, &own).await?;
        check_memory(catalog.geometry.memory_bytes(), memory_available)?;
        let members: Vec<_> = heads.devices().cloned().collect();
        let survey = Survey::take(&members).await?;
        if let Some(successor) = survey.successor(&own).filter(|_| foreign == Foreign::Refuse) {
            return Err(Error::Conflict(format!(
                "the node {:?} has taken the pool over; `tierline pool open` takes it back, and `tierline pool \
                 release` forgets it",
                successor.name()
            )));
        }
        let keeper = survey.claim(own, &heads.ssds_first(&catalog)).await?;
        let is_same = |(new, _): &(Catalog, _)| new.members().eq(catalog.members()) && new.cache == catalog.cache;
        let changed = || Error::Conflict("the pool's devices changed while it was being opened; try again".into());
        match Heads::load(devices).await.and_then(|loaded| Some(loaded).filter(is_same).ok_or_else(changed)) {
            Ok((catalog, mut heads)) => {
                heads.lease = keeper.lease.clone();
                engine.keepers.borrow_mut().insert(tag, keeper);
                Ok((catalog, heads))
            }
            Err(error) => {
                keeper.release(members.iter()).await;
                Err(error)
            }
        }
    });
    claim.await?
}

/// Loads the heads of a pool that another node may be writing to, which can make them look wrong.
pub async fn glance(devices: &[Arc<dyn Device>], own: &Identity) -> Result<(Catalog, Heads), Error> {
    let loaded = Heads::load(devices.to_vec()).await;
    if let Err(Error::Conflict(_) | Error::Damaged(_)) = loaded {
        Survey::take(devices).await?.await_vacancy(own).await?;
    }
    loaded
}

impl Pool {
    /// Whether another node has taken the pool. It then does no more I/O here, and can only be closed.
    pub fn is_lost(&self) -> bool {
        self.heads.lease.is_lost()
    }

    /// Whether I/O is held up, or fails, as the node cannot show on the devices that it has the pool.
    pub fn is_fenced(&self) -> bool {
        !self.heads.lease.is_valid()
    }

    /// The first of the devices takes the beats from now on.
    pub(super) async fn beat_on(&self, devices: Vec<Arc<dyn Device>>) -> Result<(), Error> {
        let tag = self.tag;
        let replace = self.node.on(0, async move |engine| {
            let mut old = engine.keepers.borrow_mut().remove(&tag).ok_or(Error::Lost)?;
            // Two writes of one page must not be in flight together.
            old.stop().await;
            engine.keepers.borrow_mut().insert(tag, old.on(&devices));
            Ok(())
        });
        replace.await?
    }

    pub(super) async fn release(self) -> Result<(), Error> {
        let (tag, heads) = (self.tag, self.heads);
        let release = self.node.on(0, async move |engine| {
            let keeper = engine.keepers.borrow_mut().remove(&tag);
            if let Some(keeper) = keeper {
                keeper.release(heads.devices()).await;
            }
        });
        release.await
    }

    pub(super) async fn erase(self) -> Result<(), Error> {
        let (tag, heads) = (self.tag, self.heads);
        let erase = self.node.on(0, async move |engine| {
            let held = heads.lease.hold().await;
            let keeper = engine.keepers.borrow_mut().remove(&tag);
            if let Some(mut keeper) = keeper {
                keeper.stop().await;
            }
            held.map_err(|_| Error::Lost)?;
            heads.erase().await
        });
        erase.await?
    }
}
