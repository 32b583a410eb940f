//! EXTENDED COPY with one-byte list identifiers, between sectors of our own volumes (SPC-4 6.4 to 6.5).

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use tierline_target::{Access, Backend, Fault, Nexus, Unit};

use crate::cdb::Cdb;
use crate::inquiry::naa;
use crate::wire::{Data, field};
use crate::{Failure, Sense};

const TARGETS_MAX: usize = 8;
const SEGMENTS_MAX: usize = 64;
const TARGET_BYTES: usize = 32;
const SEGMENT_BYTES: usize = 28;
const DESCRIPTOR_BYTES_MAX: usize = TARGETS_MAX * TARGET_BYTES + SEGMENTS_MAX * SEGMENT_BYTES;
/// The only kinds of descriptor.
const BY_IDENTIFIER: u8 = 0xe4;
const BLOCK_TO_BLOCK: u8 = 0x02;

#[derive(Clone, Copy, Default)]
struct Progress {
    succeeded: Option<bool>,
    segments: u64,
    bytes: u64,
}

/// A port's latest copy with each list identifier.
#[derive(Default)]
pub struct Copies(RefCell<HashMap<u8, Progress>>);

struct Segment<'a> {
    source: &'a Nexus,
    destination: &'a Nexus,
    from: u64,
    to: Range<u64>,
}

pub fn parameters(unit: &Unit) -> Vec<u8> {
    const TAKES_NO_LIST_IDENTIFIER: u8 = 1;
    const CONCURRENT: u8 = 255;
    let body = Data::of(&[TAKES_NO_LIST_IDENTIFIER, 0, 0, 0])
        .number(2, TARGETS_MAX as u64)
        .number(2, SEGMENTS_MAX as u64)
        .number(4, DESCRIPTOR_BYTES_MAX as u64)
        .number(4, 0xffff * u64::from(unit.sector_bytes))
        .padded(31, 0)
        .bytes(&[CONCURRENT, CONCURRENT, unit.sector_bytes.ilog2() as u8])
        .padded(39, 0)
        .counted(1, &[BLOCK_TO_BLOCK, BY_IDENTIFIER]);
    Data::default().counted(4, &body.0).0
}

impl Copies {
    pub fn status(&self, cdb: &Cdb) -> Result<Vec<u8>, Sense> {
        let progress = *self.0.borrow().get(&cdb.bytes[2]).ok_or(Sense::invalid_field(2))?;
        let state = progress.succeeded.map_or(0, |succeeded| if succeeded { 1 } else { 2 });
        let (unit, amount) =
            if progress.bytes > u32::MAX.into() { (1, progress.bytes >> 10) } else { (0, progress.bytes) };
        Ok(Data::default()
            .counted(4, &Data::of(&[state]).number(2, progress.segments).bytes(&[unit]).number(4, amount).0)
            .0)
    }

    /// Checks the whole list before it copies any of it.
    pub async fn execute(&self, backend: &impl Backend, nexus: &Nexus, list: &[u8]) -> Result<(), Failure> {
        if list.is_empty() {
            return Ok(());
        }
        let (targets, segments) = split(list)?;
        let mut ways = Vec::new();
        for target in targets {
            ways.push(reach(backend, nexus, target).await?);
        }
        let segments =
            segments.iter().map(|segment| Segment::of(segment, &ways)).collect::<Result<Vec<_>, _>>()?;

        let note = |change: &dyn Fn(&mut Progress)| change(self.0.borrow_mut().entry(list[0]).or_default());
        note(&|progress| *progress = Progress::default());
        for segment in segments {
            note(&|progress| progress.segments += 1);
            segment
                .copy(backend)
                .await
                .inspect_err(|_| note(&|progress| progress.succeeded = Some(false)))?;
            note(&|progress| progress.bytes += segment.to.end - segment.to.start);
        }
        note(&|progress| progress.succeeded = Some(true));
        Ok(())
    }
}

type Descriptors<'a> = (&'a [[u8; TARGET_BYTES]], &'a [[u8; SEGMENT_BYTES]]);

fn split(list: &[u8]) -> Result<Descriptors<'_>, Sense> {
    let (target_bytes, segment_bytes) = (field(list, 2..4) as usize, field(list, 8..12) as usize);
    let len = target_bytes + segment_bytes;
    let descriptors = list.get(16..16 + len).filter(|_| len <= DESCRIPTOR_BYTES_MAX);
    let (targets, segments) = descriptors.ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?.split_at(target_bytes);
    let has_inline_data = field(list, 12..16) != 0;
    if targets.chunks(TARGET_BYTES).any(|target| target[0] != BY_IDENTIFIER) {
        Err(Sense::UNSUPPORTED_TARGET)
    } else if segments.chunks(SEGMENT_BYTES).any(|segment| segment[0] != BLOCK_TO_BLOCK) {
        Err(Sense::UNSUPPORTED_SEGMENT)
    } else if target_bytes > TARGETS_MAX * TARGET_BYTES {
        Err(Sense::TOO_MANY_TARGETS)
    } else if segment_bytes > SEGMENTS_MAX * SEGMENT_BYTES {
        Err(Sense::TOO_MANY_SEGMENTS)
    } else if has_inline_data || target_bytes % TARGET_BYTES + segment_bytes % SEGMENT_BYTES != 0 {
        Err(Sense::PARAMETER_LIST_LENGTH_ERROR)
    } else {
        Ok((targets.as_chunks().0, segments.as_chunks().0))
    }
}

/// Finds the volume that a descriptor names by its NAA identifier.
async fn reach(backend: &impl Backend, nexus: &Nexus, target: &[u8; TARGET_BYTES]) -> Result<Nexus, Failure> {
    const NAA_OF_A_UNIT: u8 = 0x03;
    let (target, session) = (*target, nexus.session.clone());
    let is_wanted =
        move |unit: &Unit| target[5] & 0x3f == NAA_OF_A_UNIT && target[7] == 16 && target[8..24] == naa(unit);
    let own = Nexus::all_of(&session).find(|own| is_wanted(&own.unit));
    let way = if own.is_some() {
        own
    } else {
        backend.ask(move |directory| directory.reach(&session, is_wanted)).await?
    };
    // On this, and on no other sense, ESXi goes on to copy the data itself.
    let way = way.filter(|way| !way.unit.is_standby()).ok_or(Sense::COPY_TARGET_NOT_HERE)?;
    let has_its_sector_size = [0, way.unit.sector_bytes.into()].contains(&field(&target, 29..32));
    if has_its_sector_size { Ok(way) } else { Err(Sense::INVALID_PARAMETER.into()) }
}

impl<'a> Segment<'a> {
    fn of(descriptor: &[u8], ways: &'a [Nexus]) -> Result<Self, Failure> {
        const COUNTS_AT_DESTINATION: u8 = 0x02;
        let way = |place| ways.get(field(descriptor, place) as usize).ok_or(Sense::COPY_TARGET_UNREACHABLE);
        let (source, destination) = (way(4..6)?, way(6..8)?);
        let counted = if descriptor[1] & COUNTS_AT_DESTINATION != 0 { destination } else { source };
        let len = field(descriptor, 10..12) * u64::from(counted.unit.sector_bytes);
        let bytes = |way: &Nexus, place| {
            let sector = u64::from(way.unit.sector_bytes);
            let bytes = way.unit.bytes_of(field(descriptor, place), len / sector);
            bytes.filter(|_| len.is_multiple_of(sector)).ok_or(Sense::COPY_ABORTED)
        };
        let segment =
            Self { source, destination, from: bytes(source, 12..20)?.start, to: bytes(destination, 20..28)? };
        source.permit(Access::Read)?;
        destination.permit(Access::Write)?;
        Ok(segment)
    }

    async fn copy(&self, backend: &impl Backend) -> Result<(), Fault> {
        let source = (self.source, self.from..self.from + (self.to.end - self.to.start));
        self.destination.copy_from(backend, source, self.to.start, false).await
    }
}
