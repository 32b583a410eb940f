//! The requests of a run: generated, or from a trace.

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::Request;
use crate::bench::{Options, Pattern};
use crate::host::Host;
use crate::trace::Trace;

pub struct Workload {
    pub requests: Box<dyn Iterator<Item = Result<Request>>>,
    /// `None` if the run is limited by time.
    pub count: Option<u64>,
    /// Every request ends before this.
    pub span: u64,
}

impl Workload {
    pub fn new(options: &Options, host: &Host) -> Result<Self> {
        let (size, sector) = (host.size_bytes(), host.sector_bytes());
        let limit = options.requests.unwrap_or(u64::MAX);
        if let Some(path) = &options.trace {
            ensure!(
                !path.exists() || path.is_file(),
                "{} is read twice, so it must be a regular file",
                path.display()
            );
            let skip = options.skip;
            let selected = || {
                let wanted = Trace::open(path)?
                    .zip(0..)
                    .filter(move |(request, index)| request.is_err() || *index >= skip);
                anyhow::Ok(wanted.map(|(request, _)| request).take(limit as usize))
            };
            // A first pass finds a bad row before anything is written.
            let (count, span) = selected()?.try_fold((0, 0), |(count, span), request| {
                request.map(|request| (count + 1, request.end().max(span)))
            })?;
            ensure!(
                span <= size,
                "the trace needs a volume of {}, and this one has {}",
                ByteSize(span),
                ByteSize(size)
            );
            return Ok(Self {
                requests: Box::new(selected()?),
                count: Some(count),
                span: span.next_multiple_of(sector),
            });
        }

        let (len, span) = (options.block_size.0, options.span.map_or(size, |span| span.0));
        ensure!(
            len > 0 && len.is_multiple_of(sector),
            "--block-size must be a multiple of the volume's {sector}-byte sectors"
        );
        ensure!(
            (len..=size).contains(&span),
            "--span must be from --block-size to the volume's {}",
            ByteSize(size)
        );
        let (mut rng, pattern, read_percent) =
            (fastrand::Rng::with_seed(options.seed), options.pattern, options.read_percent);
        let requests = (0..limit).map(move |index| {
            let place = if pattern == Pattern::Random { rng.u64(..span / len) } else { index % (span / len) };
            Ok(Request { write: rng.u8(..100) >= read_percent, offset: place * len, len })
        });
        Ok(Self { requests: Box::new(requests), count: options.requests, span: span / len * len })
    }

    /// Writes all of `span` in order.
    pub fn fill(span: u64, step: u64) -> Self {
        let requests = (0..span)
            .step_by(step as usize)
            .map(move |offset| Ok(Request { write: true, offset, len: step.min(span - offset) }));
        Self { requests: Box::new(requests), count: Some(span.div_ceil(step)), span }
    }
}

/// Widens a request to whole sectors, and cuts it into pieces that the target takes.
pub fn commands(request: Request, sector: u64, len_max: u64) -> impl Iterator<Item = Request> {
    let (start, end) = (request.offset / sector * sector, request.end().next_multiple_of(sector));
    (start..end).step_by(len_max as usize).map(move |offset| Request {
        offset,
        len: len_max.min(end - offset),
        ..request
    })
}
