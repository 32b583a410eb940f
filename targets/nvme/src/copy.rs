//! The Copy command, which gathers ranges of a namespace at one place in it (NVM Command Set 1.0, 3.2.2).

use tierline_target::{Access, Backend, Nexus};
use zerocopy::FromBytes;

use crate::Status;
use crate::command::{Command, FORCE_UNIT_ACCESS, SourceRange, quad};

pub const RANGES_MAX: usize = 128;
pub const RANGE_SECTORS_MAX: u16 = 1 << 15;
/// Of all ranges together. Moving this much on HDDs takes well under a host's timeout.
pub const BYTES_MAX: u64 = 128 << 20;

#[derive(Debug)]
pub struct Request {
    ranges: usize,
    first: u64,
    force: bool,
}

impl Request {
    pub fn of(command: &Command, write_through: bool) -> Result<Self, Status> {
        let [ranges_less_one, format, ..] = command.dword12.get().to_le_bytes();
        let ranges = usize::from(ranges_less_one) + 1;
        if format & 0xf != 0 {
            return Err(Status::INVALID_FIELD);
        } else if ranges > RANGES_MAX {
            return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED);
        } else if (command.sgl.len.get() as usize) < ranges * size_of::<SourceRange>() {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let force = write_through || command.dword12.get() & FORCE_UNIT_ACCESS != 0;
        Ok(Self { ranges, first: quad(command.dword10, command.dword11), force })
    }

    /// Checks all ranges before it copies any.
    pub async fn perform(&self, backend: &impl Backend, nexus: &Nexus, list: &[u8]) -> Result<(), Status> {
        nexus.permit(Access::Write)?;
        let (ranges, _) = <[SourceRange]>::ref_from_prefix_with_elems(list, self.ranges)
            .map_err(|_| Status::SGL_LENGTH_INVALID)?;
        let sectors_of = |range: &SourceRange| u64::from(range.sectors_less_one.get()) + 1;
        let sectors = ranges.iter().map(sectors_of).sum::<u64>();
        if sectors * u64::from(nexus.unit.sector_bytes) > BYTES_MAX
            || ranges.iter().any(|range| sectors_of(range) > RANGE_SECTORS_MAX.into())
        {
            return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED);
        }
        let sources = ranges.iter().map(|range| nexus.unit.bytes_of(range.first.get(), sectors_of(range)));
        let all = sources.collect::<Option<Vec<_>>>().zip(nexus.unit.bytes_of(self.first, sectors));
        let (sources, mut rest) = all.ok_or(Status::LBA_OUT_OF_RANGE)?;
        for source in sources {
            nexus.copy_from(backend, (nexus, source.clone()), rest.start, self.force).await?;
            rest.start += source.end - source.start;
        }
        Ok(())
    }
}
