//! The one way to change the catalog of a pool that is serving.
//!
//! [`Transaction::prepare`] makes every check and writes nothing. [`Transaction::commit`] stores the new catalog on all
//! devices or on none, and then gives the reactors the devices and the cache settings that it names.

use std::sync::atomic::Ordering::SeqCst;

use bytesize::ByteSize;
use tierline_datapath::io::Quiesce;
use tierline_format::address::CHUNK_BYTES;
use tierline_format::keys::sealing_overhead;
use tierline_format::label::{CATALOG_BYTES_MAX, catalog_full, encoded_bytes};
use tierline_format::{Catalog, Error, LayerId, VolumeId};
use tierline_reactor::time;

use crate::Pool;
use crate::devices::{ownership, returns, switch};
use crate::jobs::{self, scans};
use crate::plan::{Draft, Plan};
use crate::volumes::{layers, settings};

/// What the pool's own work may add to a catalog: an epoch, the progress of jobs, and a longer name for each device.
const UPKEEP_BYTES: usize = 8 << 10;
const UPKEEP_BYTES_PER_DEVICE: usize = 256;
const REPAIR_BYTES: usize = 16 << 10;
const COMMAND_BYTES: usize = 64 << 10;

/// What a change is for. Each purpose leaves room in the catalog for those that are listed after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A host registers with a volume.
    Registration,
    /// An administrator changes volumes, snapshots, exports or settings.
    Command,
    /// A registered host takes or preempts a reservation.
    Fencing,
    /// An administrator adds a spare, or replaces a device or the cache.
    Devices,
    /// The pool opens or moves a job along, or a command takes a later step that its first one was checked for.
    Upkeep,
}

impl Purpose {
    fn catalog_bytes_max(self, devices: usize) -> usize {
        let for_upkeep = UPKEEP_BYTES + devices * UPKEEP_BYTES_PER_DEVICE;
        let kept_free = match self {
            Self::Registration => for_upkeep + REPAIR_BYTES + COMMAND_BYTES,
            Self::Command => for_upkeep + REPAIR_BYTES,
            Self::Fencing | Self::Devices => for_upkeep,
            Self::Upkeep => 0,
        };
        CATALOG_BYTES_MAX - kept_free
    }

    /// A catalog that is too full already may still be changed, as long as it does not grow.
    fn check_room(self, old: &Catalog, new: &Catalog) -> Result<(), Error> {
        let bytes = stored_bytes(new);
        if bytes > self.catalog_bytes_max(new.members().count()) && bytes > stored_bytes(old) {
            return Err(catalog_full());
        }
        Ok(())
    }
}

fn stored_bytes(catalog: &Catalog) -> usize {
    let for_sealing = catalog.key.as_ref().map_or(0, |_| sealing_overhead(encoded_bytes(&catalog.exports)));
    encoded_bytes(catalog).saturating_add(for_sealing)
}

/// A new catalog that has passed its checks.
#[must_use = "a transaction changes nothing until it is committed"]
pub(crate) struct Transaction {
    catalog: Catalog,
    /// The volumes whose data the old catalog and the new one put in different places.
    displaced: Vec<VolumeId>,
}

impl Transaction {
    pub async fn prepare(pool: &Pool, purpose: Purpose, catalog: Catalog) -> Result<Self, Error> {
        let transaction = Self::displacing(pool, purpose, catalog, &[])?;
        if let Some(wanted) = transaction.new_space_reservations(pool) {
            let lacking = pool.on_lanes(async move |lane| lane.lacking_space(&wanted)).await?;
            transaction.check_space(lacking)?;
        }
        Ok(transaction)
    }

    /// For a catalog under which the data of `volumes` is elsewhere. Their I/O must be held during the commit. They
    /// give up their old space, so the pool need not have any free.
    pub fn displacing(
        pool: &Pool,
        purpose: Purpose,
        mut catalog: Catalog,
        volumes: &[VolumeId],
    ) -> Result<Self, Error> {
        catalog.drop_unread_layers();
        if purpose != Purpose::Upkeep {
            if pool.is_lost() || (pool.is_fenced() && pool.superblocks.lease().is_overdue()) {
                return Err(Error::Lost);
            }
            catalog.check().map_err(Error::invalid)?;
            purpose.check_room(&pool.catalog, &catalog)?;
        }
        Ok(Self { catalog, displaced: volumes.to_vec() })
    }

    pub fn draft(&self) -> Draft {
        Draft::new(self.catalog.clone())
    }

    /// For a command that has nothing else to do.
    pub fn into_plan(self, pool: &mut Pool) -> Plan<'_> {
        self.draft().then(self.commit(pool))
    }

    /// The rows that each layer is to be promised, if that is more than the pool has promised now.
    fn new_space_reservations(&self, pool: &Pool) -> Option<Vec<(LayerId, u32)>> {
        let (old, new) = (pool.catalog.reservations(), self.catalog.reservations());
        (self.displaced.is_empty() && new.iter().any(|reservation| !old.contains(reservation))).then_some(new)
    }

    fn check_space(&self, rows_lacking_by_lane: Vec<u64>) -> Result<(), Error> {
        let Some(rows @ 1..) = rows_lacking_by_lane.into_iter().max() else { return Ok(()) };
        Err(Error::Conflict(format!(
            "the pool {} lacks {} for the space that would be reserved; a volume that reserves its space needs all of \
             its size again after each snapshot",
            self.catalog.name,
            ByteSize(rows * u64::from(self.catalog.geometry.shards) * CHUNK_BYTES as u64)
        )))
    }

    pub async fn commit(self, pool: &mut Pool) -> Result<(), Error> {
        let old = pool.catalog.clone();
        let wanted = self.new_space_reservations(pool);
        let reserves_space = wanted.is_some();
        let stored = async {
            if let Some(wanted) = wanted {
                self.check_space(reserve_space(pool, wanted).await?)?;
            }
            scans::end_outdated(pool, &self.catalog).await?;
            self.store(pool).await
        };
        if let Err(error) = stored.await {
            let leaving = pool.superblocks.dismiss(&pool.catalog);
            switch::erase_leavers(pool, leaving).await;
            if reserves_space {
                reserve_space(pool, old.reservations()).await?;
            }
            return Err(error);
        }
        jobs::announce(&old, &pool.catalog);
        apply_devices(pool, &old).await
    }

    async fn store(self, pool: &mut Pool) -> Result<(), Error> {
        pool.superblocks.arrange_for([&pool.catalog, &self.catalog])?;
        let stored = write_superblocks(pool, self.catalog).await;
        // Some devices may have taken the change, and it must not surface after a restart.
        if stored.is_err() && write_superblocks(pool, pool.catalog.clone()).await.is_err() {
            // Nobody can tell which catalog the next opening will find.
            pool.is_undecided |= !self.displaced.is_empty();
            layers::quiesce(pool, &self.displaced, Quiesce::ForGood).await?;
        }
        stored
    }
}

/// Plans a command that only edits the catalog.
pub(crate) async fn plan(pool: &mut Pool, edit: impl FnOnce(&mut Catalog)) -> Result<Plan<'_>, Error> {
    let mut catalog = pool.catalog.clone();
    edit(&mut catalog);
    Ok(Transaction::prepare(pool, Purpose::Command, catalog).await?.into_plan(pool))
}

/// Commits a catalog as [`Purpose::Upkeep`].
pub(crate) async fn commit(pool: &mut Pool, catalog: Catalog) -> Result<(), Error> {
    Transaction::prepare(pool, Purpose::Upkeep, catalog).await?.commit(pool).await
}

/// The same for an edit of the current one.
pub(crate) async fn edit(pool: &mut Pool, edit: impl FnOnce(&mut Catalog)) -> Result<(), Error> {
    let mut catalog = pool.catalog.clone();
    edit(&mut catalog);
    commit(pool, catalog).await
}

/// Returns how many rows each lane lacks.
async fn reserve_space(pool: &Pool, reservations: Vec<(LayerId, u32)>) -> Result<Vec<u64>, Error> {
    pool.on_lanes(async move |lane| lane.reserve_space(&reservations)).await
}

/// Has the lanes use the devices and the cache settings of the catalog that has just replaced `old`.
async fn apply_devices(pool: &mut Pool, old: &Catalog) -> Result<(), Error> {
    let leaving = pool.superblocks.dismiss(&pool.catalog);
    let has_same_members = old
        .groups()
        .map(|(_, group)| &group.members)
        .eq(pool.catalog.groups().map(|(_, group)| &group.members));
    if pool.superblocks.release_failed(&pool.catalog) || !has_same_members {
        let (tag, pool_members) = (pool.tag, pool.superblocks.pool_members(&pool.catalog));
        let beating = ownership::heartbeat_on(pool, pool.superblocks.sets(pool.catalog.vital_groups())).await;
        pool.node
            .on_all(async move |engine| engine.set_members(tag, &pool_members).await)
            .await
            .and(beating)?;
    }
    pool.superblocks.arrange_for([&pool.catalog])?;
    if (old.settings_in_force(), old.closed_parts())
        != (pool.catalog.settings_in_force(), pool.catalog.closed_parts())
    {
        settings::apply_cache_settings(pool).await?;
    }
    switch::erase_leavers(pool, leaving).await;
    Ok(())
}

/// Makes `catalog` the pool's, on every device. Outside a transaction this is only for a pool whose lanes are closed,
/// and for writing the current catalog again.
pub(crate) async fn write_superblocks(pool: &mut Pool, catalog: Catalog) -> Result<(), Error> {
    // The pool would not open again.
    catalog.check().map_err(Error::invalid)?;
    returns::note_absentees(pool, &catalog);
    pool.stored_at = time::now();
    pool.superblocks.membership.is_ahead_of_superblocks.store(false, SeqCst);
    let body = pool.superblocks.body(catalog.clone())?;
    pool.superblocks.store_from(&pool.node, catalog.uuid, body).await?;
    pool.catalog = catalog;
    Ok(())
}
