//! Making the copies of a move: each snapshot from the oldest, and then the volumes themselves.
//!
//! A copy that has got a snapshot keeps it. After that, and after a crash, it starts from there with what differs.

use std::rc::Rc;
use std::time::Duration;

use tierline_datapath::io::{Backlog, Quiesce};
use tierline_datapath::{Engine, VolumeHandle};
use tierline_format::{Error, Failure, Moving, Snapshot, VolumeId};
use tierline_reactor::time;

use crate::backup::reading::base_for;
use crate::transaction::{Purpose, Transaction};
use crate::volumes::{layers, snapshots};
use crate::{Phase, Pool, Progress};

const STEP_TIME: Duration = Duration::from_millis(200);
/// At the hardest, hosts write for one part in 2 to the power of this.
const BRAKE_MAX: u32 = 8;

/// An original, and the volume that is made like it.
type Pair = (VolumeHandle, VolumeHandle);

pub(crate) struct Mover {
    backlogs: Vec<(Pair, Backlog)>,
    /// What was to be copied when the pass began.
    pass_bytes: u64,
    /// Raised by each pass that hosts have nearly kept up with.
    brake: u32,
    pub progress: Progress,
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

/// Returns how long hosts should have before the next.
pub(crate) async fn copy_step(
    pool: &mut Pool,
    volumes: &[VolumeId],
    target: &mut Pool,
) -> Result<Duration, Error> {
    let pairs = pairs_of(pool, volumes, target)?;
    let lacking = pairs.iter().find_map(|(volume, copy)| {
        let copied = target.catalog.snapshots_of(copy.id()).count();
        Some((pool.catalog.snapshots_of(volume.id()).nth(copied)?.clone(), *copy))
    });
    let pairs = lacking.as_ref().map_or(pairs, |(snapshot, copy)| vec![(pool.handle(snapshot.id), *copy)]);
    let is_current = |mover: &Mover| mover.backlogs.iter().map(|(pair, _)| pair).eq(&pairs);
    let mut mover = match pool.jobs.mover.take().filter(is_current) {
        Some(mover) => mover,
        None => begin_copy(pool, pairs, target).await?,
    };
    let stepped = match lacking {
        Some((snapshot, copy)) => copy_snapshot(pool, &mut mover, snapshot, copy.id(), target).await,
        None => {
            let (stepped, units) =
                (catch_up(pool, &mut mover, volumes, target).await, pool.catalog.with_snapshots(volumes));
            layers::quiesce(pool, &units, Quiesce::Nothing).await.and(stepped)
        }
    };
    let pause = if mover.brake == 0 { Duration::ZERO } else { STEP_TIME / (1 << (mover.brake - 1)) };
    // Changes that were taken from the reactors may have been lost on the way.
    pool.jobs.mover = Some(mover).filter(|_| !matches!(stepped, Err(Error::Unreachable)));
    stepped.map(|()| pause)
}

fn pairs_of(pool: &Pool, originals: &[VolumeId], target: &Pool) -> Result<Vec<Pair>, Failure> {
    let pair =
        |id: &VolumeId| Some((pool.handle(*id), target.handle(target.catalog.copy_of(&pool.catalog, *id)?)));
    originals.iter().map(pair).collect::<Option<_>>().ok_or(Failure::Gone)
}

async fn begin_copy(pool: &Pool, pairs: Vec<Pair>, target: &mut Pool) -> Result<Mover, Error> {
    take_backlogs(pool, &Vec::from_iter(pairs.iter().map(|(from, _)| from.id())), true).await?;
    let mut backlogs = Vec::new();
    for (from, to) in pairs {
        let original = pool.catalog.unit(from.id()).ok_or(Failure::Gone)?;
        let mut backlog = Backlog::everything(original.size_bytes);
        if let Some(last) = target.catalog.snapshots_of(to.id()).last().cloned() {
            snapshots::plan_rollback_to(target, &last)?.apply().await?;
            let base = pool.catalog.snapshots.iter().find(|it| it.uuid == last.uuid).ok_or(Failure::Gone)?;
            backlog = Backlog::differences(original.size_bytes, base_for(pool, original.layer, base));
        }
        backlogs.push(((from, to), backlog));
    }
    let progress =
        Progress::new(Phase::Copying, 0, backlogs.iter().map(|(_, backlog)| backlog.bytes()).sum());
    Ok(Mover { backlogs, pass_bytes: u64::MAX, brake: 0, progress })
}

async fn copy_snapshot(
    pool: &Pool,
    mover: &mut Mover,
    snapshot: Snapshot,
    copy: VolumeId,
    target: &mut Pool,
) -> Result<(), Error> {
    copy_backlogs(pool, mover, Some(STEP_TIME)).await?;
    if mover.bytes() > 0 {
        return Ok(());
    }
    snapshots::check_count(target, 1)?;
    let (id, layer) = (target.catalog.next_volume, target.catalog.volume(copy).ok_or(Failure::Gone)?.layer);
    snapshots::plan_taking(target, vec![Snapshot { id, volume: copy, layer, ..snapshot }])
        .await?
        .apply()
        .await
        .map(drop)
}

/// Copies what hosts have changed, and decides the move once that is little. It may leave them held.
async fn catch_up(
    pool: &mut Pool,
    mover: &mut Mover,
    volumes: &[VolumeId],
    target: &Pool,
) -> Result<(), Error> {
    if mover.brake > 0 {
        layers::quiesce(pool, volumes, Quiesce::Changes).await?;
    }
    let is_new_pass = mover.bytes() == 0;
    if is_new_pass {
        mover.begin_pass(take_backlogs(pool, volumes, true).await?);
    }
    copy_backlogs(pool, mover, Some(STEP_TIME)).await?;
    // A whole pass in one step leaves hosts little time to make the last one long.
    if !is_new_pass || mover.bytes() > 0 {
        return Ok(());
    }
    let (mut catalog, units) = (pool.catalog.clone(), pool.catalog.with_snapshots(volumes));
    let pairs = pairs_of(pool, &units, target)?;
    layers::quiesce(pool, &units, Quiesce::Everything).await?;
    mover.begin_pass(take_backlogs(pool, volumes, true).await?);
    copy_backlogs(pool, mover, None).await?;

    catalog.edit_volumes(volumes, |volume| volume.moving = Some(Moving::GoneTo(target.catalog.uuid)));
    Transaction::displacing(pool, Purpose::Upkeep, catalog, volumes)?.commit(pool).await?;
    let forward = async move |engine: Rc<Engine>| {
        pairs.into_iter().for_each(|(from, to)| engine.detach(from, Some(to)))
    };
    if let Err(error) = pool.node.on_all(forward).await {
        return layers::quiesce(pool, &units, Quiesce::ForGood).await.and(Err(error));
    }
    Ok(())
}

pub(crate) async fn take_backlogs(
    pool: &Pool,
    volumes: &[VolumeId],
    goes_on: bool,
) -> Result<Vec<Backlog>, Error> {
    let (handles, mut backlogs) = (pool.handles(volumes), vec![Backlog::default(); volumes.len()]);
    let take = async move |engine: Rc<Engine>| {
        handles.into_iter().map(|handle| engine.take_backlog(handle, goes_on)).collect::<Result<Vec<_>, _>>()
    };
    for parts in pool.node.on_all(take).await? {
        backlogs.iter_mut().zip(parts?).for_each(|(backlog, part)| backlog.add(part));
    }
    Ok(backlogs)
}

async fn copy_backlogs(pool: &Pool, mover: &mut Mover, limit: Option<Duration>) -> Result<(), Error> {
    let mut backlogs = std::mem::take(&mut mover.backlogs);
    let copy = pool.node.on(pool.tag as usize % pool.node.reactors(), async move |engine| {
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
