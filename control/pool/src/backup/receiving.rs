//! Receiving snapshots. The blocks go to a hidden **staging** volume, and one transaction then makes that the snapshot and has the
//! volume read as it does. So a reception that fails at any point changes nothing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::future::BoxFuture;
use tierline_datapath::io::Quiesce;
use tierline_datapath::{Node, VolumeHandle};
use tierline_format::compression::Codecs;
use tierline_format::protection::{Original, Reception};
use tierline_format::stream::{Extent, Header};
use tierline_format::{Catalog, Error, Failure, Snapshot, Volume, VolumeId};
use uuid::Uuid;

use super::{full_name, reading};
use crate::create::new_uuid;
use crate::plan::Plan;
use crate::remote::{caches, subscribers};
use crate::transaction::{Purpose, Transaction};
use crate::volumes::{self, layers, snapshots, space};
use crate::{Pool, VolumeOptions, check_name};

const EXTENTS_IN_FLIGHT: usize = 32;
const RECEPTIONS_MAX: usize = 1024;

/// By staging volume. Each lasts as long as its [`Writer`].
pub(crate) type Receivers = BTreeMap<VolumeId, Weak<()>>;

/// The staging volumes of the streams that have broken off.
pub(super) fn abandoned(pool: &Pool) -> Vec<VolumeId> {
    let streams =
        pool.catalog.protection.receptions.iter().filter(|it| it.replica.is_none()).map(|it| it.staging);
    streams.filter(|staging| !has_writer(pool, *staging)).collect()
}

pub(super) fn has_writer(pool: &Pool, staging: VolumeId) -> bool {
    pool.jobs.backup.receivers.get(&staging).is_some_and(|writer| writer.strong_count() > 0)
}

/// Writes the extents of one reception.
pub struct Writer {
    node: Node,
    pub(super) staging: VolumeHandle,
    size_bytes: u64,
    pub(super) next_chunk: u64,
    codecs: Codecs,
    writes: VecDeque<BoxFuture<'static, Result<Result<(), Failure>, Error>>>,
    /// Each write has it too.
    presence: Arc<()>,
}

impl Writer {
    pub(super) fn new(pool: &mut Pool, reception: &Reception) -> Self {
        let (presence, receivers) = (Arc::new(()), &mut pool.jobs.backup.receivers);
        receivers.retain(|_, writer| writer.strong_count() > 0);
        receivers.insert(reception.staging, Arc::downgrade(&presence));
        Self {
            node: pool.node.clone(),
            staging: pool.handle(reception.staging),
            size_bytes: reception.header.size_bytes,
            next_chunk: reception.next_chunk,
            codecs: Codecs::default(),
            writes: VecDeque::new(),
            presence,
        }
    }

    fn reactor(&self) -> usize {
        self.staging.coordinating_reactor(self.node.reactors())
    }

    /// The failure may be that of an earlier one. The writer is of no use after it.
    pub async fn write(&mut self, extent: Extent) -> Result<(), Error> {
        let extent =
            extent.expand(&mut self.codecs, self.size_bytes).filter(|it| it.chunk >= self.next_chunk);
        let extent =
            extent.ok_or_else(|| Error::invalid("the stream has blocks that its snapshot cannot have"))?;
        self.await_writes(EXTENTS_IN_FLIGHT - 1).await?;
        let (staging, presence) = (self.staging, self.presence.clone());
        self.next_chunk = extent.chunk + 1;
        let write = async move |engine: std::rc::Rc<tierline_datapath::Engine>| {
            let _present = presence;
            engine.write_extent(staging, &extent).await
        };
        self.writes.push_back(self.node.on(self.reactor(), write).boxed());
        Ok(())
    }

    async fn await_writes(&mut self, left: usize) -> Result<(), Error> {
        while self.writes.len() > left
            && let Some(write) = self.writes.pop_front()
        {
            write.await??;
        }
        Ok(())
    }

    /// Makes all that it was given durable.
    pub async fn flush(&mut self) -> Result<(), Error> {
        self.await_writes(0).await?;
        let staging = self.staging;
        Ok(self.node.on(self.reactor(), async move |engine| engine.flush_extents(staging).await).await??)
    }
}

/// The volume that is to get a snapshot, and the base there. Both are `None` for a new volume.
fn destination<'a>(
    pool: &'a Pool,
    name: &str,
    header: &Header,
) -> Result<Option<(&'a Volume, &'a Snapshot)>, Error> {
    let (catalog, full) = (&pool.catalog, format!("{}/{name}", pool.catalog.name));
    check_name("snapshot", &header.snapshot.name)?;
    let (volume, base) = match (pool.volume(name).is_ok(), &header.base) {
        (false, None) => return volumes::check_free_name(pool, name).map(|()| None),
        (true, Some(base)) => (volumes::settled_volume(pool, name)?, base),
        (true, None) => {
            return Err(Error::Conflict(format!("{full} exists, and a full stream makes a new volume")));
        }
        (false, Some(base)) => {
            return Err(Error::NotFound(format!(
                "there is no volume {full}; receive the stream of {} first",
                base.name
            )));
        }
    };
    caches::check_not_a_cache(pool, volume.id, "receive into")?;
    subscribers::check_no_subscribers(pool, volume.id, "received into")?;
    if let Some(own) = catalog.snapshot_like(volume.id, header.snapshot.original) {
        return Err(Error::Conflict(format!("{full} has that snapshot already, as {}", own.name)));
    }
    let found = catalog.snapshot_like(volume.id, base.original).ok_or_else(|| {
        let (base, from) = (&base.name, &header.volume);
        Error::Conflict(format!(
            "the stream has what has changed since {from}@{base}, and {full} has no copy of that snapshot"
        ))
    })?;
    if found.size_bytes > header.size_bytes || volume.sector_bytes != header.sector_bytes {
        return Err(Error::invalid("the stream does not have the size or the sectors of its base"));
    }
    snapshots::check_room(pool, volume).map(|()| Some((volume, found)))
}

/// Adds a reception and its staging volume to a catalog.
pub(super) fn stage(
    (pool, catalog): (&Pool, &mut Catalog),
    (name, header): (&str, &Header),
    replica: Option<Uuid>,
    now: u64,
) -> Result<Reception, Error> {
    let (destination, hidden_name) = (destination(pool, name, header)?, new_uuid().to_string());
    snapshots::check_count(pool, 1)?;
    volumes::check_new_volume(pool, &hidden_name)?;
    if catalog.protection.receptions.len() >= RECEPTIONS_MAX {
        return Err(Error::Conflict(format!("a pool receives at most {RECEPTIONS_MAX} snapshots at once")));
    }
    let staging = match destination {
        Some((volume, base)) => Volume {
            id: catalog.new_volume_id(),
            name: hidden_name,
            uuid: new_uuid(),
            layer: catalog.add_layer(Some(base.layer)),
            size_bytes: header.size_bytes,
            reservations: Default::default(),
            ..base.as_volume(volume)
        },
        None => {
            let options = VolumeOptions::new(&hidden_name, header.size_bytes);
            volumes::new_volume(
                pool,
                catalog,
                VolumeOptions { sector_bytes: header.sector_bytes, ..options },
            )?
        }
    };
    let target = destination.map(|(volume, _)| volume.id);
    catalog.set_compression(staging.id, target.map_or(header.compression, |id| catalog.compression(id)));
    let reception = Reception {
        staging: staging.id,
        name: name.into(),
        target,
        header: header.clone(),
        next_chunk: 0,
        replica,
        began: now,
    };
    catalog.volumes.push(staging);
    catalog.protection.receptions.push(reception.clone());
    Ok(reception)
}

/// Has a catalog make a snapshot of a reception that is complete and durable. The snapshot gets `name`.
pub(super) fn complete(
    (pool, catalog): (&Pool, &mut Catalog),
    staging: VolumeId,
    name: String,
) -> Result<Snapshot, Error> {
    let reception = pool.catalog.protection.receptions.iter().find(|it| it.staging == staging);
    let (Reception { name: volume_name, target, header, .. }, staging) =
        reception.zip(pool.catalog.volume(staging)).ok_or(Failure::Gone)?;
    snapshots::check_count(pool, 1)?;
    volumes::check_ids(pool, 2 * tierline_format::protection::REPLICA_VOLUMES_MAX)?;
    if destination(pool, volume_name, header)?.map(|(volume, _)| volume.id) != *target {
        return Err(Error::Conflict(format!("{volume_name} has been replaced meanwhile")));
    }
    let volume = target.unwrap_or_else(|| {
        let id = catalog.new_volume_id();
        catalog.volumes.push(Volume { id, name: volume_name.clone(), uuid: new_uuid(), ..staging.clone() });
        catalog.set_compression(id, header.compression);
        id
    });
    let Header { size_bytes, created, .. } = *header;
    let (id, uuid, layer, reservations) =
        (catalog.new_volume_id(), new_uuid(), staging.layer, Default::default());
    let snapshot = Snapshot { id, volume, name, uuid, layer, size_bytes, created, reservations };
    catalog.remove_units(&[staging.id]);
    catalog.snapshots.push(snapshot.clone());
    catalog.protection.originals.push(Original { snapshot: id, uuid: header.snapshot.original });
    catalog.cover(volume, layer);
    catalog.edit_volumes(&[volume], |volume| volume.size_bytes = volume.size_bytes.max(size_bytes));
    Ok(snapshot)
}

/// For a catalog that has some volumes read other layers. Their I/O is held back, and `check` then has the last word.
pub(super) async fn switch(
    pool: &mut Pool,
    catalog: Catalog,
    volumes: &[VolumeId],
    check: impl AsyncFnOnce(&Pool) -> Result<(), Error>,
) -> Result<(), Error> {
    let units = |it: &Catalog| {
        std::collections::BTreeSet::from_iter(
            it.volumes.iter().map(|it| it.id).chain(it.snapshots.iter().map(|it| it.id)),
        )
    };
    let (old, new) = (units(&pool.catalog), units(&catalog));
    let [gone, new] = [old.difference(&new), new.difference(&old)].map(|ids| Vec::from_iter(ids.copied()));
    let transaction = Transaction::displacing(pool, Purpose::Command, catalog, volumes)?;
    let switched = async {
        layers::quiesce(pool, volumes, Quiesce::Everything).await?;
        check(pool).await?;
        transaction.commit(pool).await?;
        layers::apply(pool, &new, &gone).await
    };
    switched.await.and(layers::quiesce(pool, volumes, Quiesce::Nothing).await)?;
    for volume in volumes.iter().filter_map(|id| pool.catalog.volume(*id)) {
        snapshots::apply_settings(pool, volume).await?;
        let id = volume.id;
        pool.on_lanes(async move |lane| lane.pin_again(id)).await?;
    }
    Ok(())
}

/// What only a stream has to pass. With `force`, the volume may lose what it has that none of its snapshots has.
async fn check_stream(pool: &Pool, name: &str, header: &Header, force: bool) -> Result<(), Error> {
    super::replicas::check_name_is_not_taken(pool, name)?;
    let Some((volume, _)) = destination(pool, name, header)? else { return Ok(()) };
    let full = full_name(&pool.catalog, volume.id);
    if pool.snapshot(&format!("{name}@{}", header.snapshot.name)).is_ok() {
        return Err(Error::Conflict(format!("{full} has another snapshot named {}", header.snapshot.name)));
    }
    space::check_snapshot_limits(pool, [volume.id]).await?;
    let tree = tierline_format::Tree::of(&pool.catalog);
    let last = tree
        .chain(volume.layer)
        .find_map(|layer| pool.catalog.snapshots_of(volume.id).find(|it| it.layer == layer));
    let is_unchanged = match last.filter(|_| !force) {
        Some(last) => reading::changed_bytes(pool, volume.id, last, 1).await? == 0,
        None => force,
    };
    is_unchanged.then_some(()).ok_or_else(|| {
        Error::Conflict(format!(
            "{full} has been written since its last snapshot; take a snapshot to keep that, or pass --force"
        ))
    })
}

/// Begins to receive a stream. Dropping the writer gives it up.
pub async fn plan<'a>(
    pool: &'a mut Pool,
    name: &str,
    header: &Header,
    force: bool,
    now: u64,
) -> Result<Plan<'a, Writer>, Error> {
    check_stream(pool, name, header, force).await?;
    let mut catalog = pool.catalog.clone();
    let reception = stage((pool, &mut catalog), (name, header), None, now)?;
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        layers::apply(pool, &[reception.staging], &[]).await.map(|()| Writer::new(pool, &reception))
    }))
}

/// For a writer that has been flushed.
pub async fn finish(pool: &mut Pool, writer: Writer, force: bool) -> Result<Snapshot, Error> {
    let staging = Some(writer.staging)
        .filter(|it| it.pool == pool.tag && writer.writes.is_empty())
        .ok_or(Failure::Gone)?;
    let reception = pool.catalog.protection.receptions.iter().find(|it| it.staging == staging.id());
    let Reception { name, header, .. } = reception.ok_or(Failure::Gone)?.clone();
    let mut catalog = pool.catalog.clone();
    let snapshot = complete((pool, &mut catalog), staging.id(), header.snapshot.name.clone())?;
    switch(pool, catalog, &[snapshot.volume], async |pool| check_stream(pool, &name, &header, force).await)
        .await?;
    Ok(snapshot)
}
