//! Reading ahead of streams, into the DRAM cache.

use std::rc::{Rc, Weak};
use std::time::Duration;

use tierline_format::address::CHUNK_BYTES;
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::stream::Pattern;
use tierline_reactor::sync::Workers;
use tierline_reactor::time::Instant;
use tierline_reactor::{Payload, time};

use super::{Engine, OpenVolume};
use crate::reports::stats::Source;
use crate::volume::lane::Operation;

const CHUNK: u64 = CHUNK_BYTES as u64;
/// Read-ahead is skipped while this many are in flight from one reactor.
const IN_FLIGHT_MAX: usize = 256;
/// A stream is read at most this far ahead, and no more than so many quarters of the DRAM cache.
const BYTES_MAX: u64 = 96 << 20;
const QUARTERS: u64 = 3;
/// A stream that waits this long for a read is not read far enough ahead.
const LONG_WAIT: Duration = Duration::from_millis(300);

pub struct ReadAhead {
    reads: Workers<(Rc<OpenVolume>, u64, usize)>,
    bytes_max: u64,
    /// In a small DRAM cache a block would be evicted before it is read.
    is_on: bool,
}

impl ReadAhead {
    /// Each of the `reactors` has so many bytes of DRAM cache.
    pub fn new(engine: Weak<Engine>, memory_bytes: u64, reactors: usize) -> Self {
        let read = async move |(volume, offset, len): &mut (Rc<OpenVolume>, u64, usize)| {
            let Some(engine) = engine.upgrade() else { return };
            let operation = |offset, len| Operation::Read {
                offset,
                len,
                arrival: Arrival::ReadAhead,
                kind: Kind::UNASKED,
            };
            // The host meets any failure again when it reads for itself.
            let _ = engine.by_chunk(volume, &mut Payload::recycled(*offset, *len), operation).await;
        };
        let share = memory_bytes * reactors as u64 / 4 * QUARTERS;
        Self {
            reads: Workers::new(read, |_, ()| {}),
            bytes_max: share.min(BYTES_MAX) / CHUNK * CHUNK,
            is_on: memory_bytes >= 4 * CHUNK,
        }
    }

    /// For a host's read that begins `now`.
    #[inline]
    pub fn follow(&self, volume: &Rc<OpenVolume>, offset: u64, len: u64, now: Instant) -> Pattern {
        let company = &volume.pool.streams.company;
        let (pattern, bytes) =
            volume.common.reads.follow(offset, len, self.bytes_max, company.is_there(now.0));
        company.note(volume.handle.volume.0, offset + len, &bytes, now.0);
        let (mut start, end) = (bytes.start, bytes.end.min(volume.size_bytes.get()));
        while start < end && self.is_on && self.reads.unfinished() < IN_FLIGHT_MAX {
            let next = end.min((start + 1).next_multiple_of(CHUNK));
            self.reads.push((volume.clone(), start, (next - start) as usize));
            start = next;
        }
        pattern
    }

    /// For a stream's read that has ended.
    pub fn review(&self, volume: &OpenVolume, offset: u64, source: Source, began: Instant) {
        if source == Source::Disk {
            volume.common.reads.note_miss(offset, self.bytes_max);
        } else if time::recent() - began > LONG_WAIT {
            volume.common.reads.note_wait(offset);
        }
    }
}
