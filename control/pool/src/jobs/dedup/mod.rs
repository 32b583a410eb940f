//! Deduplication. Blocks that several places have are kept once, in a hidden **shared volume**, and maps name them there.
//!
//! This job alone frees blocks of that volume, and it does one of these at a time:
//!
//! - It looks at the chunks that hosts have written, or walks over a volume, and shares what matches.
//! - It takes a census of the shared blocks that maps still name, and then frees the others.
//!
//! So a block is never freed while the job gives it an owner. Hosts' copies give owners at any time, and a census keeps the blocks that they have on loan.
//! Nothing of this is stored, and each opening begins with a census and a walk.

mod index;
mod lanes;
mod matching;
mod sharing;

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tierline_datapath::volume::lane::Chunk;
use tierline_datapath::volume::map::Census;
use tierline_format::address::BlockSet;
use tierline_format::{CHUNK_BYTES, Error, Failure, Volume, VolumeId};
use tierline_reactor::time::{self, Instant};

use self::index::Index;
use self::sharing::{Sharer, Vacancies};
use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::plan::Plan;
use crate::transaction::{Purpose, Transaction};
use crate::volumes::{layers, space};
use crate::{Phase, Pool, Progress};

/// A chunk is looked at once a whole interval has passed without a write to it.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const CHUNKS_PER_STEP: usize = 64;
/// Beyond this many chunks that wait, their volumes are walked instead.
const QUEUE_MAX: usize = 1 << 20;
/// Blocks that cannot be read or shared would have a chunk looked at for ever.
const LOOKS_MAX: u8 = 4;
/// Unless the pool is being tidied, it rests this many times as long as a step, or a census, has taken.
const STEP_REST: u32 = 2;
const CENSUS_REST: u32 = 20;

#[derive(Default)]
enum Stage {
    /// It may not share before a census has said which blocks are vacant.
    #[default]
    Uncounted,
    Counting(Instant),
    Freeing(Vec<(u32, BlockSet)>),
    Sharing,
}

/// Where it stands with a tidying, which waits for it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Tidying {
    #[default]
    None,
    Waits,
    GoesOn,
}

#[derive(Default)]
pub(crate) struct Deduplicator {
    /// The shared volume, once the lanes have it.
    pub attached: Option<VolumeId>,
    stage: Stage,
    index: Index,
    vacancies: Vacancies,
    /// The volumes that it has walked over, or begun to.
    known: BTreeSet<VolumeId>,
    /// Each with its next row.
    walks: BTreeMap<VolumeId, u32>,
    /// Those that are to be walked again, once any walk that is under way has ended.
    outdated: BTreeSet<VolumeId>,
    /// Those that were written in the last interval.
    warm: BTreeSet<Chunk>,
    queue: BTreeSet<Chunk>,
    /// How often each has gone back into the queue since that was empty.
    looks: BTreeMap<Chunk, u8>,
    wants_census: bool,
    tidying: Tidying,
    progress: Option<Progress>,
    next_poll: Option<Instant>,
    next_step: Option<Instant>,
    next_census: Option<Instant>,
}

fn has_come(time: Option<Instant>) -> bool {
    time.is_none_or(|time| time::now() >= time)
}

/// The shared volume, and those in which it looks for duplicates. One that is on its way here has to arrive first.
fn volumes(pool: &Pool) -> BTreeSet<VolumeId> {
    let Some(dedup) = pool.catalog.dedup.as_ref().filter(|it| !it.volumes.is_empty()) else {
        return BTreeSet::new();
    };
    let wanted = BTreeSet::from_iter(dedup.volumes.iter().chain([&dedup.shared]));
    pool.catalog
        .volumes
        .iter()
        .filter(|it| it.moving.is_none() && wanted.contains(&it.id))
        .map(|it| it.id)
        .collect()
}

impl Deduplicator {
    /// The changes that they had noted are gone with them.
    pub fn forget_lanes(&mut self) {
        self.known.clear();
        self.wants_census = true;
    }

    pub fn end_tidying(&mut self) {
        self.tidying = Tidying::None;
    }

    fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.walks.is_empty()
    }

    fn is_census_due(&self) -> bool {
        self.wants_census
            && if self.tidying == Tidying::Waits { !self.has_work() } else { has_come(self.next_census) }
    }

    fn is_busy(&self) -> bool {
        !matches!(self.stage, Stage::Sharing) || self.has_work() || self.is_census_due()
    }

    /// A walk counts with all that is left of its volume, written or not.
    fn note_progress(&mut self, pool: &Pool) {
        let row_bytes = u64::from(pool.catalog.geometry.shards) * CHUNK_BYTES as u64;
        let rest_of = |volume: &Volume| {
            Some(volume.size_bytes.saturating_sub(u64::from(*self.walks.get(&volume.id)?) * row_bytes))
        };
        let walks =
            pool.catalog.volumes.iter().filter(|volume| Some(volume.id) != self.attached).filter_map(rest_of);
        let left = walks.sum::<u64>() + (self.queue.len() * CHUNK_BYTES) as u64;
        let mut progress = self.progress.unwrap_or_else(|| Progress::new(Phase::Verifying, 0, 0));
        progress.note_left(left);
        self.progress = self.has_work().then_some(progress);
    }

    async fn step(&mut self, pool: &Pool, shared: VolumeId) -> Result<(), Error> {
        let volumes = volumes(pool);
        if volumes != self.known {
            self.walks.extend(volumes.difference(&self.known).map(|volume| (*volume, 0)));
            self.known = volumes;
        }
        if has_come(self.next_poll) && self.tidying != Tidying::Waits {
            self.poll(pool).await?;
        }
        self.walks.retain(|volume, _| self.known.contains(volume));
        // After an error, only another census can tell what may be freed or used.
        self.stage = match std::mem::take(&mut self.stage) {
            Stage::Counting(began) => self.follow_census(pool, began).await?,
            Stage::Freeing(unneeded) => self.free(pool, shared, unneeded).await?,
            Stage::Sharing if !self.is_census_due() => {
                self.share(pool, shared).await?;
                Stage::Sharing
            }
            Stage::Sharing | Stage::Uncounted => {
                self.wants_census = false;
                let tag = pool.tag;
                pool.node
                    .on_all(async move |it| it.with_loans(tag, async |loans| loans.watch()).await)
                    .await?;
                pool.on_lanes(async |lane| lane.begin_census().await).await?;
                Stage::Counting(time::now())
            }
        };
        Ok(())
    }

    async fn poll(&mut self, pool: &Pool) -> Result<(), Error> {
        self.next_poll = Some(time::now() + POLL_INTERVAL);
        let mut written = BTreeSet::new();
        for (changes, has_dropped) in pool.on_lanes(async |lane| lane.take_changes()).await? {
            written.extend(changes.chunks);
            self.wants_census |= has_dropped;
            self.outdated.extend(changes.volumes);
        }
        self.queue.extend(self.warm.difference(&written));
        self.warm = written;
        if self.queue.len() > QUEUE_MAX {
            self.outdated.extend(std::mem::take(&mut self.queue).into_iter().map(|chunk| chunk.volume));
        }
        let idle = Vec::from_iter(self.outdated.extract_if(.., |volume| !self.walks.contains_key(volume)));
        self.walks.extend(idle.into_iter().map(|volume| (volume, 0)));
        Ok(())
    }

    async fn follow_census(&mut self, pool: &Pool, began: Instant) -> Result<Stage, Error> {
        if pool.on_lanes(async |lane| lane.is_counting()).await?.contains(&true) {
            return Ok(Stage::Counting(began));
        }
        let parts =
            pool.on_every_lane(async |lane| lane.take_census()).await?.and_then(Option::<Vec<_>>::from_iter);
        let (Some(parts), mut all) = (parts, Census::default()) else { return Ok(Stage::Uncounted) };
        for part in parts {
            let Census { needed, held } = part?;
            all.needed.extend(needed.chunks());
            all.held.extend(held.chunks());
        }
        let tag = pool.tag;
        let lent =
            pool.node.on_all(async move |it| it.with_loans(tag, async |it| it.take_watched().await).await);
        for blocks in lent.await?.iter().flatten() {
            // Some may have found no owner.
            self.wants_census |= blocks.chunks().next().is_some();
            all.needed.extend(blocks.chunks());
        }
        self.next_census = Some(
            time::now()
                + POLL_INTERVAL.max(CENSUS_REST * (time::now() - began).saturating_sub(STEP_INTERVAL)),
        );
        self.vacancies = self.vacancies.with(all.needed.chunks().map(|(chunk, _)| chunk));
        Ok(Stage::Freeing(all.held.without(&all.needed).collect()))
    }

    async fn free(
        &mut self,
        pool: &Pool,
        shared: VolumeId,
        mut unneeded: Vec<(u32, BlockSet)>,
    ) -> Result<Stage, Error> {
        let some = unneeded.split_off(unneeded.len().saturating_sub(4 * CHUNKS_PER_STEP));
        let items = some
            .iter()
            .map(|(chunk, blocks)| (Chunk { volume: shared, number: (*chunk).into() }, *blocks))
            .collect();
        let freed = lanes::work_on(pool, items, async |lane, volume, at, blocks| {
            lane.free_shared(volume, at, *blocks).await
        });
        let kept = some.iter().zip(freed.await?).filter(|(_, freed)| freed.is_none());
        self.vacancies.taken.extend(kept.map(|((chunk, _), _)| *chunk));
        Ok(if unneeded.is_empty() { Stage::Sharing } else { Stage::Freeing(unneeded) })
    }

    async fn share(&mut self, pool: &Pool, shared: VolumeId) -> Result<(), Error> {
        // The index has to know the shared blocks first, or they would be copied again.
        let is_learning = self.walks.contains_key(&shared);
        let chunks = if is_learning {
            self.walk(pool, shared).await?
        } else {
            if let Some((&volume, _)) =
                self.walks.first_key_value().filter(|_| self.queue.len() < CHUNKS_PER_STEP)
            {
                let next = self.walk(pool, volume).await?;
                self.queue.extend(next);
            }
            let waiting = std::iter::from_fn(|| self.queue.pop_first());
            waiting.filter(|chunk| self.known.contains(&chunk.volume)).take(CHUNKS_PER_STEP).collect()
        };
        let (matches, done) = matching::find(pool, &mut self.index, &chunks).await?;
        self.queue.extend(&chunks[done..]);
        // That also brings the figures up to date.
        self.wants_census |= !matches.is_empty();
        let (Self { index, vacancies, .. }, mut again) = (&mut *self, BTreeSet::new());
        Sharer { pool, shared, index, vacancies, again: &mut again }.share(matches).await?;
        for chunk in again {
            let looks = self.looks.entry(chunk).or_default();
            *looks = looks.saturating_add(1);
            self.queue.extend((*looks <= LOOKS_MAX).then_some(chunk));
        }
        if self.queue.is_empty() || self.looks.len() > QUEUE_MAX {
            self.looks.clear();
        }
        Ok(())
    }

    /// The next chunks of a walk.
    async fn walk(&mut self, pool: &Pool, volume: VolumeId) -> Result<Vec<Chunk>, Error> {
        let (from, shards) =
            (self.walks.get(&volume).copied().unwrap_or(0), u64::from(pool.catalog.geometry.shards));
        let rows = pool.on_lanes(async move |lane| lane.next_own_row(volume, from).await).await?;
        // A leaf that is beyond repair ends the walk.
        let rows =
            rows.into_iter().filter(|row| *row != Err(Failure::Checksum)).collect::<Result<Vec<_>, _>>()?;
        let first = rows.into_iter().flatten().min().map(u64::from);
        let rows = first.map_or(0..0, |first| first..first + (CHUNKS_PER_STEP as u64).div_ceil(shards));
        match u32::try_from(rows.end).ok().filter(|_| !rows.is_empty()) {
            Some(next) => self.walks.insert(volume, next),
            None => self.walks.remove(&volume),
        };
        let end = pool.catalog.volume(volume).map_or(0, |it| it.size_bytes.div_ceil(CHUNK_BYTES as u64));
        Ok((rows.start * shards..end.min(rows.end * shards)).map(|number| Chunk { volume, number }).collect())
    }
}

/// The first call for a tidying has all volumes looked at. Says whether that is still going on.
pub(super) fn holds_up_tidying(pool: &mut Pool) -> bool {
    let has_failed = pool.jobs.error(Some(JobType::Deduplication)).is_some();
    let job = &mut pool.jobs.dedup;
    job.tidying = match job.tidying {
        _ if pool.catalog.dedup.is_none() || has_failed => Tidying::GoesOn,
        Tidying::None => {
            job.walks
                .extend(job.known.iter().filter(|id| Some(**id) != job.attached).map(|volume| (*volume, 0)));
            job.wants_census = true;
            Tidying::Waits
        }
        Tidying::Waits if job.is_busy() => Tidying::Waits,
        Tidying::Waits | Tidying::GoesOn => Tidying::GoesOn,
    };
    job.tidying == Tidying::Waits
}

impl Pool {
    /// For trying what a pool does that has more data than its index has room for.
    #[doc(hidden)]
    pub fn limit_dedup_index(&mut self, entries: usize) {
        self.jobs.dedup.index.entries_max = entries;
    }

    /// Takes a step of deduplication as if all its rests were over.
    #[doc(hidden)]
    pub async fn hurry_dedup(&mut self) -> Result<(), Error> {
        let job = &mut self.jobs.dedup;
        (job.next_poll, job.next_step) = (None, None);
        job.next_census.take_if(|_| job.queue.is_empty() && job.walks.is_empty());
        advance(self).await.map(drop)
    }
}

async fn advance(pool: &mut Pool) -> Result<Duration, Error> {
    if pool.jobs.wish_to_share.swap(false, SeqCst) && pool.jobs.dedup.attached.is_none() {
        let mut catalog = pool.catalog.clone();
        // A pool that has no room for it goes on moving the data.
        if space::add_shared_volume(pool, &mut catalog).is_ok()
            && let Ok(transaction) = Transaction::prepare(pool, Purpose::Command, catalog).await
        {
            transaction.commit(pool).await?;
            layers::apply(pool, &[], &[]).await?;
        }
    }
    let is_hurried = pool.jobs.dedup.tidying == Tidying::Waits;
    let Some(shared) = pool.jobs.dedup.attached.filter(|_| is_hurried || has_come(pool.jobs.dedup.next_step))
    else {
        return Ok(STEP_INTERVAL);
    };
    let (mut job, began) = (std::mem::take(&mut pool.jobs.dedup), time::now());
    let outcome = job.step(pool, shared).await;
    let rest = STEP_REST * (time::now() - began);
    job.next_step = Some(time::now() + rest);
    job.note_progress(pool);
    let is_waiting = matches!(job.stage, Stage::Counting(_) | Stage::Uncounted);
    pool.jobs.dedup = job;
    outcome.map(|()| {
        if is_waiting {
            STEP_INTERVAL
        } else if is_hurried {
            Duration::ZERO
        } else {
            rest
        }
    })
}

pub(super) struct DedupDriver;

impl Driver for DedupDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let failing =
            pool.jobs.error(Some(JobType::Deduplication)).map(|_| Progress::new(Phase::Verifying, 0, 0));
        Vec::from_iter(
            pool.jobs.dedup.progress.or(failing).map(|it| JobReport::new(JobType::Deduplication, it)),
        )
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        let job = &pool.jobs.dedup;
        pool.jobs.wish_to_share.load(SeqCst)
            || (job.attached.is_some() && (job.is_busy() || has_come(job.next_poll)))
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(advance(turn.pool))
    }

    fn plan_cancellation<'a>(&self, _: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        let advice =
            "deduplication goes on until it is turned off, with `tierline volume set VOLUME --dedup off`";
        Box::pin(ready(Err(Error::Conflict(advice.into()))))
    }
}
