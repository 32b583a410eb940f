//! Snapshots, clones and rollback. None of them touches a map, so they take as long at any size.

use std::sync::Arc;

use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;

use super::create::new_uuid;
use super::plan::Plan;
use super::{Pool, check_name};
use crate::Error;
use crate::engine::Hold;
use crate::format::{Catalog, LayerId, Snapshot, Tree, Volume, VolumeId};

const SNAPSHOTS_MAX: usize = 8192;
const SNAPSHOTS_PER_VOLUME_MAX: usize = 1024;
/// The snapshots that a volume lies on, with those of the volumes that it was cloned from.
const DEPTH_MAX: usize = 2048;

impl Catalog {
    /// Gives a volume a new layer to write to.
    fn cover(&mut self, volume: VolumeId, below: LayerId) {
        let layer = self.add_layer(Some(below));
        self.edit_volumes(&[volume], |volume| volume.layer = layer);
    }

    fn cover_all(&mut self, snapshots: &[Snapshot]) {
        snapshots.iter().for_each(|snapshot| self.cover(snapshot.volume, snapshot.layer));
    }

    /// They have the next ids.
    fn add_snapshots(&mut self, snapshots: &[Snapshot]) {
        self.next_volume.0 += snapshots.len() as u32;
        self.snapshots.extend(snapshots.iter().cloned());
    }
}

impl Pool {
    /// `name` is `VOLUME@SNAPSHOT`.
    pub fn snapshot(&self, name: &str) -> Result<&Snapshot, Error> {
        let Some((volume, own_name)) = name.split_once('@') else {
            return Err(Error::Invalid(format!(
                "{name:?} does not name a snapshot; write it as VOLUME@SNAPSHOT"
            )));
        };
        let found =
            self.catalog.snapshots_of(self.volume(volume)?.id).find(|snapshot| snapshot.name == own_name);
        found.ok_or_else(|| {
            let pool = &self.catalog.name;
            Error::NotFound(format!("the pool {pool} has no snapshot {name:?}; see `tierline snapshot list`"))
        })
    }

    /// Of a volume, or of a snapshot.
    pub fn id_of(&self, name: &str) -> Result<VolumeId, Error> {
        if name.contains('@') { Ok(self.snapshot(name)?.id) } else { Ok(self.volume(name)?.id) }
    }

    /// Takes all of them at one moment, or none. Each is named `VOLUME@SNAPSHOT`, and `now` is in seconds since 1970.
    pub async fn create_snapshots(&mut self, names: &[String], now: u64) -> Result<Vec<Snapshot>, Error> {
        self.plan_snapshots(names, now).await?.apply().await
    }

    pub async fn plan_snapshots(
        &mut self,
        names: &[String],
        now: u64,
    ) -> Result<Plan<'_, Vec<Snapshot>>, Error> {
        let (snapshots, mut catalog) = (self.new_snapshots(names, now)?, self.catalog.clone());
        catalog.cover_all(&snapshots);
        catalog.add_snapshots(&snapshots);
        let draft = self.draft_layers(&catalog).await?;
        Ok(draft.then(async move { self.take_snapshots(&snapshots).await.map(|()| snapshots) }))
    }

    /// They have the next ids, and the layers that their volumes write to.
    pub(super) async fn take_snapshots(&mut self, snapshots: &[Snapshot]) -> Result<(), Error> {
        let mut covered = self.catalog.clone();
        covered.cover_all(snapshots);
        let volumes: Vec<_> = snapshots.iter().map(|snapshot| snapshot.volume).collect();
        // An empty layer changes nothing, so hosts need not wait for the catalog. After a crash it is merged away.
        self.store_layers(covered).await?;

        let frozen = async {
            self.hold(&volumes, Hold::Changes).await?;
            self.apply_lineages().await
        };
        let frozen = frozen.await.and(self.hold(&volumes, Hold::Nothing).await);
        let named = async {
            frozen?;
            let synced = self.on_lanes(async |lane| lane.context().journal.sync().await).await?;
            synced.into_iter().collect::<Result<(), _>>()?;
            self.change(|catalog| catalog.add_snapshots(snapshots)).await
        };
        let (named, ids) = (named.await, Vec::from_iter(snapshots.iter().map(|snapshot| snapshot.id)));
        named.and(self.apply_layers(&ids, &[]).await)
    }

    /// For this many more.
    pub(super) fn check_snapshot_count(&self, count: usize) -> Result<(), Error> {
        if self.catalog.snapshots.len() + count > SNAPSHOTS_MAX {
            return Err(Error::Conflict(format!("a pool has at most {SNAPSHOTS_MAX} snapshots")));
        }
        self.check_ids(count)
    }

    /// A snapshot whose volume is not being moved.
    fn settled_snapshot(&self, name: &str) -> Result<&Snapshot, Error> {
        self.snapshot(name)
            .and_then(|it| self.settled_volume(name.split('@').next().unwrap_or(name)).map(|_| it))
    }

    fn new_snapshots(&self, names: &[String], created: u64) -> Result<Vec<Snapshot>, Error> {
        let (catalog, tree, mut snapshots) = (&self.catalog, Tree::of(&self.catalog), Vec::<Snapshot>::new());
        self.check_snapshot_count(names.len())?;
        for (id, full_name) in (catalog.next_volume.0..).map(VolumeId).zip(names) {
            match self.snapshot(full_name) {
                Ok(_) => return Err(Error::Conflict(format!("{}/{full_name} exists already", catalog.name))),
                Err(error @ Error::Invalid(_)) => return Err(error),
                Err(_) => {}
            }
            let (volume, name) = full_name.split_once('@').unwrap_or_default();
            let Volume { id: volume, name: volume_name, layer, size_bytes, .. } =
                self.settled_volume(volume)?.clone();
            check_name("snapshot", name)?;
            self.check_not_a_cache(volume, "take a snapshot of")?;
            if snapshots.iter().any(|other| other.volume == volume) {
                return Err(Error::Invalid(format!("{volume_name} is named twice")));
            } else if catalog.snapshots_of(volume).count() >= SNAPSHOTS_PER_VOLUME_MAX
                || tree.chain(layer).count() > DEPTH_MAX
            {
                return Err(Error::Conflict(format!(
                    "a volume has at most {SNAPSHOTS_PER_VOLUME_MAX} snapshots, and lies on at most {DEPTH_MAX} with \
                     those that it was cloned from; delete some of {volume_name}'s"
                )));
            }
            let (name, uuid, reservations) = (name.into(), new_uuid(), Reservations::default());
            snapshots.push(Snapshot { id, volume, name, uuid, layer, size_bytes, created, reservations });
        }
        Ok(snapshots)
    }

    pub fn check_snapshot_deletion(&self, name: &str) -> Result<(), Error> {
        self.check_unexported(self.settled_snapshot(name)?.id)
    }

    /// Its clones stay as they are. Its space is freed in the background, which [`Self::tend`] finishes.
    pub async fn delete_snapshot(&mut self, name: &str) -> Result<(), Error> {
        self.plan_snapshot_deletion(name).await?.apply().await
    }

    pub async fn plan_snapshot_deletion(&mut self, name: &str) -> Result<Plan<'_>, Error> {
        self.check_snapshot_deletion(name)?;
        let (id, mut catalog) = (self.snapshot(name)?.id, self.catalog.clone());
        catalog.snapshots.retain(|snapshot| snapshot.id != id);
        self.plan_removal(catalog, vec![id]).await
    }

    /// Makes a volume that starts as the snapshot is, and has an identity of its own. `settings` gets those of the
    /// snapshot's volume, less what that has set aside.
    pub async fn clone_volume(
        &mut self,
        snapshot: &str,
        name: &str,
        settings: impl FnOnce(VolumeSettings) -> VolumeSettings,
    ) -> Result<Volume, Error> {
        self.plan_clone(snapshot, name, settings).await?.apply().await
    }

    pub async fn plan_clone(
        &mut self,
        snapshot: &str,
        name: &str,
        settings: impl FnOnce(VolumeSettings) -> VolumeSettings,
    ) -> Result<Plan<'_, Volume>, Error> {
        let (snapshot, mut catalog) = (self.settled_snapshot(snapshot)?, self.catalog.clone());
        let origin = self.catalog.volume(snapshot.volume).ok_or(crate::Failure::Gone)?;
        self.check_new_volume(name)?;
        let clone = Volume {
            id: catalog.new_volume_id(),
            name: name.into(),
            uuid: new_uuid(),
            settings: settings(snapshot.as_volume(origin).settings),
            layer: catalog.add_layer(Some(snapshot.layer)),
            size_bytes: snapshot.size_bytes,
            reservations: Reservations::default(),
            ..origin.clone()
        };
        self.plan_addition(catalog, clone).await
    }

    pub fn check_rollback(&self, snapshot: &str) -> Result<(), Error> {
        self.check_no_subscribers(self.settled_snapshot(snapshot)?.volume, "rolled back")
    }

    /// Gives up what was written to a volume since its last snapshot, and makes it as this one is. It keeps its size,
    /// and all its snapshots.
    pub async fn roll_back(&mut self, snapshot: &str) -> Result<(), Error> {
        self.plan_rollback(snapshot)?.apply().await
    }

    pub fn plan_rollback(&mut self, snapshot: &str) -> Result<Plan<'_>, Error> {
        self.check_rollback(snapshot)?;
        let snapshot = self.snapshot(snapshot)?.clone();
        let draft = self.draft(&self.rolled_back(&snapshot)?)?;
        Ok(draft.then(async move { self.roll_back_to(&snapshot).await }))
    }

    fn rolled_back(&self, snapshot: &Snapshot) -> Result<Catalog, Error> {
        self.check_ids(1)?;
        let mut catalog = self.catalog.clone();
        catalog.cover(snapshot.volume, snapshot.layer);
        catalog.drop_unread_layers();
        Ok(catalog)
    }

    pub(super) async fn roll_back_to(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        let (volume, catalog) = (snapshot.volume, self.rolled_back(snapshot)?);
        let rolled_back = async {
            self.hold(&[volume], Hold::Everything).await?;
            self.store_decisively(catalog, &[volume]).await?;
            self.apply_layers(&[], &[]).await
        };
        rolled_back.await.and(self.hold(&[volume], Hold::Nothing).await)?;
        self.on_lanes(async move |lane| lane.pin_again(volume)).await.map(drop)
    }

    /// Gives the reactors the size and settings of a volume, and so of its snapshots.
    pub(super) async fn apply_settings(&self, volume: &Volume) -> Result<(), Error> {
        let units = self.catalog.snapshots_of(volume.id).map(|snapshot| snapshot.as_volume(volume));
        let changes: Arc<[_]> = units
            .chain([volume.clone()])
            .map(|unit| (self.handle(unit.id), unit.size_bytes, unit.settings))
            .collect();
        let apply = async move |engine: std::rc::Rc<crate::Engine>| {
            changes
                .iter()
                .for_each(|(handle, size, settings)| engine.change_volume(*handle, *size, *settings));
        };
        self.node.on_all(apply).await.map(drop)
    }
}
