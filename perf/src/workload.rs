//! The requests of a run: generated, or from a trace.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::Request;
use crate::bench::{Options, Pattern};
use crate::host::Host;
use crate::trace::Trace;

const FILL_BYTES: u64 = 1 << 20;

pub struct Workload {
    pub requests: Box<dyn Iterator<Item = Result<Request>>>,
    /// `None` if the run is limited by time.
    pub count: Option<u64>,
    /// Every request ends before this.
    pub span: u64,
    /// Of a trace, the pieces of [`FILL_BYTES`] that it uses.
    touched: Option<BTreeSet<u64>>,
}

impl Workload {
    pub fn new(options: &Options, start: u64, host: &Host) -> Result<Self> {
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
                anyhow::Ok(wanted.map(|(record, _)| record.map(|record| record.request)).take(limit as usize))
            };
            // A first pass finds a bad row before anything is written.
            let (mut count, mut span, mut touched) = (0, 0, BTreeSet::new());
            for request in selected()? {
                let request = request?;
                (count, span) = (count + 1, request.end().max(span));
                touched.extend(request.offset / FILL_BYTES..request.end().min(size).div_ceil(FILL_BYTES));
            }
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
                touched: Some(touched),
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
        let first = start % span / len;
        let requests = (0..limit).map(move |index| {
            let place = if pattern == Pattern::Random {
                rng.u64(..span / len)
            } else {
                (first + index) % (span / len)
            };
            Ok(Request { write: rng.u8(..100) >= read_percent, offset: place * len, len })
        });
        Ok(Self {
            requests: Box::new(requests),
            count: options.requests,
            span: span / len * len,
            touched: None,
        })
    }

    /// Writes, in order, all that the requests may use.
    pub fn fill(&self) -> Self {
        let (span, pieces) = (self.span, self.span.div_ceil(FILL_BYTES));
        let count = Some(self.touched.as_ref().map_or(pieces, |touched| touched.len() as u64));
        let pieces = self
            .touched
            .clone()
            .into_iter()
            .flatten()
            .chain(0..if self.touched.is_some() { 0 } else { pieces });
        let write =
            move |offset: u64| Ok(Request { write: true, offset, len: FILL_BYTES.min(span - offset) });
        Self {
            requests: Box::new(pieces.map(|piece| piece * FILL_BYTES).map(write)),
            count,
            span,
            touched: None,
        }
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
