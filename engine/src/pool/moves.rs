//! Moving volumes to another pool of the node while hosts use them.
//!
//! The target gets empty copies of them, and then the source's catalog says that they are moving. Once the copies are whole,
//! the source says that the volumes have gone, which decides the move. Then the target takes them, with their
//! exports, and the source lets go. A crash before the decision starts the copy again.

use std::time::Duration;

use tierline_reactor::time;
use uuid::Uuid;

use super::{Phase, Pool, Progress, VolumeOptions};
use crate::engine::{Backlog, Hold};
use crate::format::{Catalog, Export, Moving, Volume, VolumeId};
use crate::{Error, VolumeHandle};

const STEP_TIME: Duration = Duration::from_millis(200);
/// At the hardest, hosts write for one part in 2 to the power of this.
const BRAKE_MAX: u32 = 8;

type Pair = (VolumeHandle, VolumeHandle);

/// A copy that is under way.
pub(super) struct Mover {
    backlogs: Vec<(Pair, Backlog)>,
    /// What was to be copied when the pass began.
    pass_bytes: u64,
    /// Raised by each pass that hosts have nearly kept up with.
    brake: u32,
    pub progress: Progress,
}

impl Catalog {
    fn moving(&self, how: Moving) -> Vec<Volume> {
        self.volumes.iter().filter(|volume| volume.moving == Some(how)).cloned().collect()
    }

    /// Whether this pool has any part in a move to the other one.
    pub fn sends_to(&self, target: &Self) -> bool {
        let is_ours = |volume: &Volume| matches!(volume.moving, Some(Moving::To(to) | Moving::GoneTo(to)) if to == target.uuid);
        self.volumes.iter().any(is_ours)
            || target.volumes.iter().any(|it| it.moving == Some(Moving::From(self.uuid)))
    }

    fn with_uuid(&self, uuid: Uuid) -> Option<&Volume> {
        self.volumes.iter().find(|volume| volume.uuid == uuid)
    }
}

fn ids(volumes: &[Volume]) -> Vec<VolumeId> {
    volumes.iter().map(|volume| volume.id).collect()
}

fn has_any(export: &Export, volumes: &[VolumeId]) -> bool {
    export.volumes.iter().flatten().any(|id| volumes.contains(id))
}

impl Pool {
    /// Begins a move, which [`Self::advance_move`] carries out.
    pub async fn move_volumes(&mut self, names: &[String], target: &mut Self) -> Result<(), Error> {
        let pool = &self.catalog.name;
        if let Some(volume) =
            self.catalog.volumes.iter().find(|it| !matches!(it.moving, None | Some(Moving::From(_))))
        {
            return Err(Error::Conflict(format!("{pool}/{} is being moved; wait for that", volume.name)));
        } else if self.catalog.sends_to(&target.catalog) {
            return Err(Error::Conflict(format!(
                "the last move from {pool} is being cleared away; try again"
            )));
        }
        let mut volumes =
            names.iter().map(|name| self.settled_volume(name).cloned()).collect::<Result<Vec<_>, _>>()?;
        volumes.sort_by_key(|volume| volume.id);
        volumes.dedup();
        let moving = ids(&volumes);
        for Volume { id, name, .. } in &volumes {
            let mut neighbours =
                self.catalog.export_of(*id).into_iter().flat_map(|export| export.volumes.iter().flatten());
            if self.catalog.snapshots_of(*id).next().is_some() {
                return Err(Error::Conflict(format!(
                    "{name} has snapshots, which cannot move; delete them first"
                )));
            } else if let Some(other) =
                neighbours.find(|id| !moving.contains(id)).and_then(|id| self.catalog.unit(*id))
            {
                return Err(Error::Conflict(format!(
                    "{name} shares its export with {}; move them together, or remove one from the export",
                    other.name
                )));
            }
        }
        let (planned, to) =
            (target.with_copies(&volumes, self.catalog.uuid)?, Moving::To(target.catalog.uuid));
        let (needed, (stats, _)) = (self.used_bytes(&volumes).await?, target.stats().await?);
        if needed > stats.size_bytes.saturating_sub(stats.used_bytes + stats.reserved_bytes) {
            let (name, needed) = (&target.catalog.name, bytesize::ByteSize(needed));
            return Err(Error::Conflict(format!("the pool {name} does not have {needed} free")));
        }
        // A copy of nothing is deleted again, so a crash or a failure from here on leaves nothing behind.
        let copies = ids(&planned.moving(Moving::From(self.catalog.uuid)));
        target.store_layers(planned).await?;
        target.apply_layers(&copies, &[]).await?;
        self.change(|catalog| catalog.edit_volumes(&moving, |volume| volume.moving = Some(to))).await
    }

    fn with_copies(&self, originals: &[Volume], source: Uuid) -> Result<Catalog, Error> {
        let mut catalog = self.catalog.clone();
        for Volume { name, uuid, size_bytes, sector_bytes, settings, sync, .. } in originals.iter().cloned() {
            let copy = self.plan_volume(
                &mut catalog,
                VolumeOptions { name, size_bytes, sector_bytes, settings, sync },
            )?;
            catalog.volumes.push(Volume { uuid, moving: Some(Moving::From(source)), ..copy });
        }
        self.check_reservations(catalog.volumes.iter(), &catalog.geometry).map(|()| catalog)
    }

    /// A clone takes more once it shares nothing.
    async fn used_bytes(&self, volumes: &[Volume]) -> Result<u64, Error> {
        let (_, stats) = self.stats().await?;
        Ok(volumes.iter().filter_map(|volume| stats.get(&volume.id)).map(|stats| stats.used_bytes).sum())
    }

    /// The volumes stay where they are, and the next [`Self::advance_move`] deletes their copies.
    pub async fn cancel_move(&mut self) -> Result<(), Error> {
        let moving =
            self.catalog.volumes.iter().filter(|volume| matches!(volume.moving, Some(Moving::To(_))));
        let moving: Vec<_> = moving.map(|volume| volume.id).collect();
        if moving.is_empty() {
            return Err(Error::NotFound(format!(
                "no volume is being copied from the pool {}",
                self.catalog.name
            )));
        }
        self.change(|catalog| catalog.edit_volumes(&moving, |volume| volume.moving = None)).await?;
        self.mover = None;
        self.take_backlogs(&moving, false).await.map(drop)
    }

    /// Does a short step of a move to `target`, and returns how long hosts should have before the next. After an error
    /// it may be called again.
    pub async fn advance_move(&mut self, target: &mut Self) -> Result<Duration, Error> {
        let (here, there) = (self.catalog.uuid, target.catalog.uuid);
        let (leaving, mut pause) = (self.catalog.moving(Moving::To(there)), Duration::ZERO);
        if !leaving.is_empty() {
            pause = self.copy_step(&leaving, target).await?;
        }
        let gone = self.catalog.moving(Moving::GoneTo(there));
        if !gone.is_empty() {
            self.hand_over(&gone, target).await?;
        } else if !self.catalog.moving(Moving::To(there)).is_empty() {
            return Ok(pause);
        }
        for stray in target.catalog.moving(Moving::From(here)) {
            target.delete_volume(stray.id).await?;
        }
        Ok(Duration::ZERO)
    }

    async fn take_backlogs(&self, volumes: &[VolumeId], goes_on: bool) -> Result<Vec<Backlog>, Error> {
        let (handles, mut backlogs) = (self.handles(volumes), vec![Backlog::default(); volumes.len()]);
        let take = async move |engine: std::rc::Rc<crate::Engine>| {
            handles
                .into_iter()
                .map(|handle| engine.take_backlog(handle, goes_on))
                .collect::<Result<Vec<_>, _>>()
        };
        for parts in self.node.on_all(take).await? {
            backlogs.iter_mut().zip(parts?).for_each(|(backlog, part)| backlog.add(part));
        }
        Ok(backlogs)
    }

    async fn copy_step(&mut self, volumes: &[Volume], target: &mut Self) -> Result<Duration, Error> {
        let pair = |volume: &Volume| {
            let copy = target.catalog.with_uuid(volume.uuid).filter(|copy| !copy.is_here())?;
            Some((self.handle(volume.id), target.handle(copy.id)))
        };
        let Some(pairs) = volumes.iter().map(pair).collect::<Option<Vec<_>>>() else {
            return self.cancel_move().await.map(|()| Duration::ZERO);
        };
        let is_current = |mover: &Mover| mover.backlogs.iter().map(|(pair, _)| pair).eq(&pairs);
        let mut mover = match self.mover.take().filter(is_current) {
            Some(mover) => mover,
            None => {
                self.take_backlogs(&ids(volumes), true).await?;
                let everything = volumes.iter().map(|volume| Backlog::everything(volume.size_bytes));
                let (backlogs, total) = (
                    pairs.into_iter().zip(everything).collect(),
                    volumes.iter().map(|it| it.size_bytes).sum(),
                );
                Mover {
                    backlogs,
                    pass_bytes: u64::MAX,
                    brake: 0,
                    progress: Progress::new(Phase::Copying, 0, total),
                }
            }
        };
        let stepped = self.copy_with(&mut mover, &ids(volumes), target).await;
        let stepped = self.hold(&ids(volumes), Hold::Nothing).await.and(stepped);
        let pause = if mover.brake == 0 { Duration::ZERO } else { STEP_TIME / (1 << (mover.brake - 1)) };
        // Changes that were taken from the reactors may have been lost on the way.
        let is_intact = !matches!(stepped, Err(Error::Unreachable));
        self.mover = Some(mover)
            .filter(|_| is_intact && !self.catalog.moving(Moving::To(target.catalog.uuid)).is_empty());
        stepped.map(|()| pause)
    }

    async fn copy_with(
        &mut self,
        mover: &mut Mover,
        volumes: &[VolumeId],
        target: &Self,
    ) -> Result<(), Error> {
        if mover.brake > 0 {
            self.hold(volumes, Hold::Changes).await?;
        }
        let is_new_pass = mover.bytes() == 0;
        if is_new_pass {
            mover.begin_pass(self.take_backlogs(volumes, true).await?);
        }
        self.copy(mover, Some(STEP_TIME)).await?;
        // A whole pass in one step leaves hosts little time to make the last one long.
        if !is_new_pass || mover.bytes() > 0 {
            return Ok(());
        }
        self.hold(volumes, Hold::Everything).await?;
        mover.begin_pass(self.take_backlogs(volumes, true).await?);
        self.copy(mover, None).await?;

        let mut catalog = self.catalog.clone();
        catalog.edit_volumes(volumes, |volume| volume.moving = Some(Moving::GoneTo(target.catalog.uuid)));
        self.store_decisively(catalog, volumes).await?;
        let pairs: Vec<_> = mover.backlogs.iter().map(|(pair, _)| *pair).collect();
        let forward = async move |engine: std::rc::Rc<crate::Engine>| {
            pairs.into_iter().for_each(|(from, to)| engine.detach(from, Some(to)));
        };
        if let Err(error) = self.node.on_all(forward).await {
            return self.hold(volumes, Hold::ForGood).await.and(Err(error));
        }
        Ok(())
    }

    async fn copy(&self, mover: &mut Mover, limit: Option<Duration>) -> Result<(), Error> {
        let mut backlogs = std::mem::take(&mut mover.backlogs);
        let copy = self.node.on(self.tag as usize % self.node.reactors(), async move |engine| {
            let (deadline, mut result) = (limit.map(|limit| time::now() + limit), Ok(()));
            for (pair, backlog) in &mut backlogs {
                result = result.and(engine.copy(*pair, backlog, deadline).await);
            }
            (backlogs, result)
        });
        let result;
        (mover.backlogs, result) = copy.await?;
        mover.progress.done_bytes = mover.progress.total_bytes.saturating_sub(mover.bytes());
        Ok(result?)
    }

    /// Carries out a move that has been decided.
    async fn hand_over(&mut self, gone: &[Volume], target: &mut Self) -> Result<(), Error> {
        let (mut ours, mut theirs, from) =
            (self.catalog.clone(), target.catalog.clone(), Moving::From(self.catalog.uuid));
        let copy_of = |id: VolumeId| {
            let copy = target.catalog.with_uuid(self.catalog.volume(id)?.uuid)?;
            (copy.moving == Some(from)).then_some(copy.id)
        };
        for (original, copy) in gone.iter().filter_map(|volume| Some((volume, copy_of(volume.id)?))) {
            theirs.edit_volumes(&[copy], |copy| {
                (copy.moving, copy.reservations) = (None, original.reservations.clone())
            });
        }
        for export in ours.exports.extract_if(.., |export| has_any(export, &ids(gone))) {
            let volumes: Vec<_> = export.volumes.iter().map(|id| copy_of((*id)?)).collect();
            theirs
                .exports
                .extend(volumes.iter().any(Option::is_some).then_some(Export { volumes, ..export }));
        }
        if theirs != target.catalog {
            target.change(|catalog| *catalog = theirs).await?;
        }
        ours.volumes.retain(|volume| !gone.contains(volume));
        self.store_layers(ours).await?;
        self.apply_layers(&[], &[]).await
    }
}

impl Mover {
    fn bytes(&self) -> u64 {
        self.backlogs.iter().map(|(_, backlog)| backlog.bytes()).sum()
    }

    fn begin_pass(&mut self, changes: Vec<Backlog>) {
        self.backlogs.iter_mut().zip(changes).for_each(|((_, backlog), changes)| backlog.add(changes));
        let bytes = self.bytes();
        if bytes > std::mem::replace(&mut self.pass_bytes, bytes) / 2 {
            self.brake = (self.brake + 1).min(BRAKE_MAX);
        }
        self.progress = Progress::new(Phase::CatchingUp, 0, bytes);
    }
}
