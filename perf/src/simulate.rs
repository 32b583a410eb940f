//! Runs a trace through models of the cache.

use anyhow::{Context, Result};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::Recents;
use tierline_policies::sizing::{Access, Curve, Report, Subject, Tally};
use tierline_policies::stream::{Pattern, StreamDetector};

use crate::Request;
use crate::trace::{Record, Trace};

/// A size that is asked for is modelled block for block up to 16 GiB, and in a miniature of that size beyond.
const EXACT_SLOTS_MAX: u32 = 1 << 22;
/// The other sizes of a curve get smaller models.
const SKETCH_SLOTS_MAX: u32 = 1 << 17;
const RANDOM_AREAS_MAX: usize = 1 << 22;
/// Half of it takes the longest request.
const SAMPLER_ROOM: usize = 1 << 16;

pub struct Plan {
    pub subject: Subject,
    pub policy: CachingPolicy,
    pub exact_sizes: Vec<u64>,
    pub other_sizes: Vec<u64>,
    /// Takes the place of the trace's times.
    pub iops: Option<u32>,
}

/// What the engine keeps for each volume.
#[derive(Default)]
struct Disk {
    streams: [StreamDetector; 2],
    recents: Recents,
}

/// Every block is taken to have been written, and there is no DRAM cache.
pub fn run(mut trace: Trace, plan: &Plan) -> Result<Report> {
    let rated = |slots| move |bytes: &u64| (*bytes, Curve::rate_for(*bytes, slots));
    let sizes = plan
        .exact_sizes
        .iter()
        .map(rated(EXACT_SLOTS_MAX))
        .chain(plan.other_sizes.iter().map(rated(SKETCH_SLOTS_MAX)));
    let mut curve = Curve::new(plan.subject, sizes, RANDOM_AREAS_MAX);
    let (mut samplers, mut tally) = ([curve.sampler(SAMPLER_ROOM)], Tally::default());
    let (mut disks, mut time, mut count) = (Vec::<Disk>::new(), 0, 0u64);

    while let Some(Record { nanos, disk: volume, request: Request { write, offset, len } }) =
        trace.next().transpose()?
    {
        count += 1;
        let by_rate = plan.iops.map(|iops| (count as f64 * 1e9 / f64::from(iops)) as u64);
        let unneeded = (!matches!(plan.subject, Subject::Cache(_))).then_some(time);
        let now = by_rate.or(nanos).or(unneeded).with_context(|| {
            format!(
                "{}: its time is not in plain digits, as happens in a spreadsheet; mend it, or pass --iops",
                trace.place()
            )
        })?;
        time = time.max(now);

        disks.resize_with(disks.len().max(volume as usize + 1), Disk::default);
        let Disk { streams, recents } = &disks[volume as usize];
        let arrival = match (write, streams[usize::from(write)].observe(offset, len)) {
            (false, Pattern::Random) => Arrival::RandomRead,
            (false, _) => Arrival::SequentialRead,
            (true, Pattern::Random) => Arrival::RandomWrite,
            (true, _) => Arrival::SequentialWrite,
        };
        let kind = recents.classify(write, offset, len);
        samplers[0].observe(Access { time, volume, offset, len, arrival, kind, policy: plan.policy }, false);
        if samplers[0].is_half_full() {
            curve.take(&mut samplers, &mut tally);
        }
    }
    curve.take(&mut samplers, &mut tally);
    curve.run(usize::MAX, &mut tally);
    tally.seconds = time as f64 / 1e9;
    Ok(curve.report(&tally))
}
