//! The commands that read and change sectors (SBC-3 5).

use std::ops::Range;

use tierline_reactor::{ALIGNMENT, Payload};
use tierline_target::copy::{is_zero, pieces};
use tierline_target::{Access, Backend, Fault, Nexus, Unit};

use crate::cdb::{Cdb, Operation};
use crate::wire::{Data, field};
use crate::{Failure, Sense, TRANSFER_BYTES_MAX, Transfer};

/// For WRITE SAME, and for VERIFY without data.
pub const REPEATED_SECTORS_MAX: u64 = 0xffff;
pub const UNMAP_SECTORS_MAX: u64 = 1 << 20;
pub const UNMAP_RANGES_MAX: usize = 256;
const EXTENTS_MAX: usize = 64;
/// In WRITE SAME(16): write zeros.
const NO_DATA: u8 = 0x01;

fn bytes_of(cdb: &Cdb, unit: &Unit) -> Result<Range<u64>, Sense> {
    let bytes = unit.bytes_of(cdb.first, cdb.count).ok_or(Sense::LBA_OUT_OF_RANGE)?;
    // A count of zero would mean "to the end of the volume", which the block limits page rules out.
    if cdb.operation == Operation::WriteSame && !(1..=REPEATED_SECTORS_MAX).contains(&cdb.count) {
        Err(cdb.invalid_count())
    } else {
        Ok(bytes)
    }
}

pub fn plan(cdb: &Cdb, unit: &Unit) -> Result<(Transfer, u64), Sense> {
    let bytes = bytes_of(cdb, unit)?;
    let (len, sector) = ((bytes.end - bytes.start) as usize, unit.sector_bytes as usize);
    let (transfer, is_allowed) = match cdb.operation {
        Operation::Prefetch | Operation::Synchronize => (Transfer::None, true),
        Operation::Verify if !cdb.checks_bytes() => (Transfer::None, cdb.count <= REPEATED_SECTORS_MAX),
        Operation::WriteSame => (Transfer::Out(if cdb.flags & NO_DATA == 0 { sector } else { 0 }), true),
        Operation::CompareAndWrite => (Transfer::Out(2 * len), cdb.count <= 1),
        Operation::Read => (Transfer::In(len), len <= TRANSFER_BYTES_MAX),
        _ => (Transfer::Out(len), len <= TRANSFER_BYTES_MAX),
    };
    if is_allowed { Ok((transfer, bytes.start)) } else { Err(cdb.invalid_count()) }
}

fn buffer_for(bytes: &Range<u64>) -> Payload {
    Payload::recycled(bytes.start, (bytes.end - bytes.start) as usize)
}

pub async fn execute(
    backend: &impl Backend,
    nexus: &Nexus,
    cdb: &Cdb,
    data: &mut Payload,
) -> Result<(), Failure> {
    let bytes = || bytes_of(cdb, &nexus.unit);
    if !data.bytes().len().is_multiple_of(nexus.unit.sector_bytes as usize) {
        return Err(Sense::INVALID_FIELD_IN_COMMAND_UNIT.into());
    }
    let done = match cdb.operation {
        Operation::Synchronize => nexus.flush(backend).await,
        // A volume never stops, but a host that stops it expects its writes to be safe.
        Operation::StartStop if cdb.access() == Access::Control => nexus.flush(backend).await,
        Operation::TestUnitReady | Operation::StartStop | Operation::PreventRemoval | Operation::Prefetch => {
            Ok(())
        }
        Operation::WriteSame => write_same(backend, nexus, bytes()?, data.bytes()).await,
        Operation::Verify if !cdb.checks_bytes() => verify(backend, nexus, bytes()?).await,
        _ if data.bytes().is_empty() => Ok(()),
        Operation::Write => nexus.write(backend, data, cdb.forces_unit_access()).await,
        Operation::OrWrite => nexus.set_bits(backend, data, cdb.forces_unit_access()).await,
        Operation::Verify => nexus.compare(backend, data).await,
        Operation::WriteAndVerify => {
            nexus.write(backend, data, true).await?;
            if cdb.checks_bytes() {
                nexus.compare(backend, data).await
            } else {
                nexus.read(backend, data).await
            }
        }
        Operation::CompareAndWrite => {
            let (expected, new) = data.bytes().split_at(data.bytes().len() / 2);
            nexus.compare_and_write(backend, expected, data.offset(), new, cdb.forces_unit_access()).await
        }
        _ => Ok(()),
    };
    Ok(done?)
}

async fn verify(backend: &impl Backend, nexus: &Nexus, bytes: Range<u64>) -> Result<(), Fault> {
    for piece in pieces(bytes) {
        nexus.read(backend, &mut buffer_for(&piece)).await?;
    }
    Ok(())
}

async fn write_same(
    backend: &impl Backend,
    nexus: &Nexus,
    bytes: Range<u64>,
    sector: &[u8],
) -> Result<(), Fault> {
    if is_zero(sector) {
        return nexus.discard(backend, bytes).await;
    }
    for piece in pieces(bytes) {
        let mut data = buffer_for(&piece);
        data.bytes_mut().chunks_mut(sector.len()).for_each(|copy| copy.copy_from_slice(sector));
        nexus.write(backend, &mut data, false).await?;
    }
    Ok(())
}

/// Checks the whole list before it discards any of it.
pub async fn unmap(backend: &impl Backend, nexus: &Nexus, list: &[u8]) -> Result<(), Failure> {
    if list.is_empty() {
        return Ok(());
    }
    let descriptors = list.get(8..).ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    let (descriptors, _) = descriptors[..descriptors.len().min(field(list, 2..4) as usize)].as_chunks::<16>();
    let ranges = descriptors.iter().map(|range| nexus.unit.bytes_of(field(range, 0..8), field(range, 8..12)));
    if ranges.clone().any(|range| range.is_none()) {
        return Err(Sense::LBA_OUT_OF_RANGE.into());
    }
    let sectors: u64 = descriptors.iter().map(|range| field(range, 8..12)).sum();
    if descriptors.len() > UNMAP_RANGES_MAX || sectors > UNMAP_SECTORS_MAX {
        return Err(Sense::INVALID_PARAMETER.into());
    }
    for range in ranges.flatten() {
        nexus.discard(backend, range).await?;
    }
    Ok(())
}

/// GET LBA STATUS. The first descriptor starts at the sector that was asked for.
pub async fn status(backend: &impl Backend, nexus: &Nexus, cdb: &Cdb) -> Result<Vec<u8>, Failure> {
    let (unit, sector) = (&nexus.unit, u64::from(nexus.unit.sector_bytes));
    let mut offset = unit.bytes_of(cdb.first, 1).ok_or(Sense::LBA_OUT_OF_RANGE)?.start;
    let mut descriptors = Data::of(&[0; 4]);
    for _ in 0..(cdb.count.saturating_sub(8) as usize / 16).clamp(1, EXTENTS_MAX) {
        let (is_written, end) = backend.extent(unit, offset).await?;
        descriptors = descriptors.number(8, offset / sector).number(4, (end - offset) / sector);
        descriptors = descriptors.bytes(&[(!is_written).into(), 0, 0, 0]);
        offset = end;
        if offset >= unit.bytes() {
            break;
        }
    }
    Ok(Data::default().counted(4, &descriptors.0).0)
}

/// How many sectors the storage's blocks have.
pub fn sectors_per_block(unit: &Unit) -> u64 {
    ALIGNMENT as u64 / u64::from(unit.sector_bytes)
}
