//! The management of one pool. It runs off the reactors, and does its device I/O through them.

mod assembly;
mod cache_change;
mod check;
mod create;
mod devices;
mod erasure;
mod fullness;
mod heads;
mod holding;
mod jobs;
mod layers;
mod mending;
mod monitor;
mod mover;
mod moves;
mod notes;
pub mod plan;
mod remote_caches;
mod returns;
mod settings;
mod snapshots;
mod subscribers;
mod sweeps;
mod switch;
mod tap;
mod tiering;
mod upkeep;
mod volumes;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub use cache_change::CacheOptions;
pub(crate) use create::plan_group;
pub use create::{DEVICE_BYTES_MIN, PoolOptions};
pub use devices::NewDevices;
pub(crate) use erasure::Erasure;
pub use erasure::{read_label, survey};
pub(crate) use heads::Heads;
pub use holding::Admission;
pub use jobs::{Job, JobKind, Phase, Progress};
pub use monitor::Monitor;
pub use settings::VolumeChange;
pub use tap::Tap;
pub use tiering::{Control, TieringStatus};
use tierline_reactor::device::Device;
use tierline_reactor::random;
use tierline_reactor::time::{self, Instant};
pub use volumes::VolumeOptions;

use self::notes::Annotated;
use crate::engine::Hold;
use crate::fills::Fills;
use crate::format::{Catalog, Epoch, GroupId, Member, VolumeId};
use crate::lane::{Lane, Opening};
use crate::losses::{self, Keeping};
use crate::stats::{PoolStats, VolumeStats};
use crate::{DeviceHealth, Error, Failure, Loss, Node, VolumeHandle};

pub struct Pool {
    node: Node,
    tag: u32,
    catalog: Catalog,
    heads: Heads,
    /// Of a change of the cache.
    progress: Option<Progress>,
    sweeps: BTreeMap<GroupId, sweeps::Running>,
    tiers: tiering::Tiers,
    mover: Option<mover::Mover>,
    is_merging: bool,
    merge_failure: Option<Failure>,
    fills: Fills,
    /// How many of its marks of fullness it has warned of.
    space_level: usize,
    /// When the superblocks were last written.
    stored_at: Instant,
    losses: Keeping,
    /// Whether it is left open which catalog the devices have.
    is_undecided: bool,
}

impl Pool {
    /// Opens the pool that `devices` are the members of, in any order, and recovers it. If the node that had it
    /// last did not close it, this takes ten seconds to make sure that the node is gone.
    pub async fn open(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        Self::open_with(
            node,
            devices,
            Admission { takes_over: true, allows_absence: false, memory_available },
        )
        .await
    }

    pub async fn open_with(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        admission: Admission,
    ) -> Result<Self, Error> {
        let tag = node.next_tag();
        let (catalog, heads) = holding::claim(node, tag, devices, admission).await?;
        let seal = catalog.seal;
        let (progress, sweeps, tiers, mover, is_merging, merge_failure, space_level) = Default::default();
        let mut pool = Self {
            node: node.clone(),
            fills: Fills::new(catalog.geometry.shards),
            tag,
            catalog,
            heads,
            progress,
            sweeps,
            tiers,
            mover,
            is_merging,
            merge_failure,
            space_level,
            stored_at: time::now(),
            losses: Keeping::default(),
            is_undecided: false,
        };
        if let Err(error) = pool.recover_what_is_left().await {
            node.on_all(async move |engine| _ = engine.remove(tag)).await?;
            return pool.release().await.and(Err(error));
        }
        let catalog = Arc::new(pool.catalog.clone());
        node.on_all(async move |engine| engine.start(tag, &catalog, seal)).await?;
        let volumes = pool.catalog.volumes.iter().map(|volume| volume.id);
        let units: Vec<_> =
            volumes.chain(pool.catalog.snapshots.iter().map(|snapshot| snapshot.id)).collect();
        pool.apply_layers(&units, &[]).await?;
        for volume in &pool.catalog.volumes {
            pool.start_cache(volume).await?;
            pool.start_subscriber(volume).await?;
        }
        pool.heads.roster.set_patience(node.device_timeouts.outage);
        Ok(pool)
    }

    /// Recovery itself may find that a read cache is beyond use, and is then made again without it.
    async fn recover_what_is_left(&mut self) -> Result<(), Error> {
        loop {
            self.note_absentees(&self.catalog.clone());
            self.catalog.drop_failed_extras();
            if self.catalog.has_lost_its_cache() {
                self.catalog = self.catalog.without_cache();
                self.announce_lost_cache();
            }
            let recovered = self.recover(u64::from_le_bytes(random::bytes())).await;
            self.heads.mark_failed(&mut self.catalog);
            if recovered.is_ok() {
                let leaving = self.heads.dismiss(&self.catalog);
                self.erase_leavers(leaving).await;
                self.heads.arrange_for([&self.catalog])?;
                return self.mend_heads().await.map(drop);
            } else if !self.catalog.has_lost_its_cache() {
                return recovered;
            }
        }
    }

    /// Empties the last epoch's journals into the tables, and then begins the next.
    async fn recover(&mut self, nonce: u64) -> Result<(), Error> {
        let (reactors, last) = (self.node.reactors(), self.catalog.epoch);
        let lanes = reactors.min(self.catalog.geometry.shards as usize);
        // Pools with fewer shards than there are reactors should not all crowd on the first.
        let owners: Vec<_> = (0..lanes).map(|lane| (self.tag as usize * lanes + lane) % reactors).collect();
        let next_epoch = Epoch { number: last.number.wrapping_add(1), nonce, lanes: lanes as u32 };
        let seating = self.heads.seating(&self.catalog);
        self.sweeps.clear();
        self.tiers.forget_run();
        let opening = Opening {
            tag: self.tag,
            catalog: Arc::new(self.catalog.clone()),
            next_epoch,
            seating,
            fills: self.fills.clone(),
            losses: self.losses.with(&self.heads.notes.losses),
        };
        let recovered = self.node.on_all(async move |engine| engine.recover(&opening, owners).await).await?;
        recovered.into_iter().collect::<Result<(), _>>()?;
        self.store(Catalog { epoch: next_epoch, seal: None, ..self.catalog.clone() }).await
    }

    /// Makes `catalog` the pool's, on every device.
    async fn store(&mut self, catalog: Catalog) -> Result<(), Error> {
        // The pool would not open again.
        catalog.check().map_err(Error::invalid)?;
        self.note_absentees(&catalog);
        self.stored_at = time::now();
        self.heads.roster.is_ahead_of_superblocks.store(false, SeqCst);
        let body = Annotated { catalog: catalog.clone(), notes: self.heads.notes.clone() };
        match self.heads.store_from(&self.node, catalog.uuid, body).await {
            // Notes must not be what makes the catalog full.
            Err(Error::Conflict(_)) => {
                self.heads.store_from(&self.node, catalog.uuid, catalog.clone()).await?
            }
            stored => stored?,
        }
        self.catalog = catalog;
        Ok(())
    }

    /// Changes the catalog of a pool that is serving.
    async fn change(&mut self, change: impl FnOnce(&mut Catalog)) -> Result<(), Error> {
        let mut catalog = self.catalog.clone();
        change(&mut catalog);
        self.replace_catalog(catalog, &[]).await
    }

    /// If it is left open which catalog the devices have, the `displaced` volumes, whose data the two put in different
    /// places, fail their I/O until the pool is opened again.
    async fn replace_catalog(&mut self, new: Catalog, displaced: &[VolumeId]) -> Result<(), Error> {
        self.heads.arrange_for([&self.catalog, &new])?;
        let stored = self.store(new).await;
        // Some devices may have taken the change, and it must not surface after a restart.
        if stored.is_err() && self.store(self.catalog.clone()).await.is_err() {
            self.is_undecided |= !displaced.is_empty();
            self.hold(displaced, Hold::ForGood).await?;
        }
        stored
    }

    /// Runs `job` on every lane that is serving.
    async fn on_lanes<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(Rc<Lane>) -> T + Clone + Send + 'static,
    ) -> Result<Vec<T>, Error> {
        let tag = self.tag;
        let results = self.node.on_all(async move |engine| Some(job(engine.lane(tag)?).await)).await?;
        Ok(results.into_iter().flatten().collect())
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The names of the devices that have been taken away, and that the pool cannot do without.
    pub fn removed_devices(&self) -> Vec<String> {
        self.heads
            .devices()
            .iter()
            .filter(|device| device.is_removed())
            .map(|device| device.name().into())
            .collect()
    }

    /// How many blocks a device has returned wrong since the pool was opened.
    pub fn checksum_errors(&self, member: &Member) -> u64 {
        self.device_health(member).checksum_errors
    }

    pub fn device_health(&self, member: &Member) -> DeviceHealth {
        self.heads.drive(member).health()
    }

    /// What reads and scrubs have found to be beyond repair.
    pub async fn losses(&self) -> Result<Vec<Loss>, Error> {
        let lists = self.on_lanes(async |lane| lane.losses().await).await?;
        Ok(losses::ranges(&self.catalog, lists.into_iter().flatten()))
    }

    /// Takes what the lanes know of losses into the notes, and says whether that has changed them.
    async fn note_losses(&mut self) -> Result<bool, Error> {
        self.losses.take_news();
        let lists = self.on_lanes(async |lane| lane.context().losses.records()).await?;
        if lists.len() < self.catalog.epoch.lanes as usize {
            return Ok(false);
        }
        let losses = losses::to_keep(lists);
        Ok(std::mem::replace(&mut self.heads.notes.losses, losses) != self.heads.notes.losses)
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
        let parts = self.node.on_all(async move |engine| engine.stats(tag).await);
        let (roster, failed_lanes) = (self.heads.roster.clone(), self.is_undecided.into());
        async move {
            let damage = PoolStats {
                checksum_errors: roster.checksum_errors(),
                blocks_repaired: roster.repairs(),
                failed_lanes,
                ..PoolStats::default()
            };
            let (mut pool, mut volumes) = (damage, BTreeMap::<_, VolumeStats>::new());
            for (part, volume_parts) in parts.await? {
                pool += &part;
                volume_parts
                    .into_iter()
                    .for_each(|(volume, part)| *volumes.entry(volume).or_default() += &part);
            }
            Ok((pool, volumes))
        }
    }

    /// Whether some of its I/O fails until it is opened again. The future does not borrow the pool.
    pub fn has_failed(&self) -> impl Future<Output = bool> + Send + use<> {
        let (tag, is_undecided) = (self.tag, self.is_undecided);
        let lanes = self.node.on_all(async move |engine| engine.has_failed(tag));
        async move { is_undecided || lanes.await.is_ok_and(|lanes| lanes.contains(&true)) }
    }

    /// Finishes the I/O in flight and checkpoints, so that the next open has nothing to replay. Any node may
    /// then open the pool at once.
    pub async fn close(mut self) -> Result<(), Error> {
        let stopped = self.stop().await;
        stopped.and(self.release().await)
    }

    async fn stop(&mut self) -> Result<(), Error> {
        self.stop_waiting();
        self.hang_up().await?;
        self.note_losses().await?;
        let tag = self.tag;
        let seal = self.node.on(0, async |_| u64::from_le_bytes(random::bytes())).await?;
        let close = async move |engine: Rc<crate::Engine>| match engine.remove(tag) {
            Some(lane) => lane.close(Some(seal)).await,
            None => Ok(false),
        };
        let sealed = self.node.on_all(close).await?.into_iter().collect::<Result<Vec<_>, _>>()?;
        // With this, a copy that was made of a device while the pool served is known as stale.
        self.store(Catalog { seal: sealed.contains(&true).then_some(seal), ..self.catalog.clone() }).await?;
        self.mend_heads().await.map(drop)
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
pub fn check_name(kind: &str, name: &str) -> Result<(), Error> {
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
