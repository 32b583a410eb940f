//! The NVM command set (NVMe 6), turned into operations on byte ranges.

use std::ops::Range;

use tierline_reactor::Payload;
use zerocopy::FromBytes;

use crate::command::{ALL_NAMESPACES, Command, DEALLOCATE, DatasetRange, FORCE_UNIT_ACCESS, opcode, quad};
use crate::{Namespace, Status, Subsystem, TRANSFER_BYTES_MAX, Tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoOperation {
    /// Into the payload.
    Read,
    Write {
        force: bool,
    },
    Flush,
    /// Each of [`Io::ranges`] is to read as zeros.
    Zero,
}

/// Work for the storage. Give it back to [`crate::Connection::complete`].
#[derive(Debug)]
pub struct Io {
    pub tag: Tag,
    pub operation: IoOperation,
    /// Indices into the subsystem's namespaces. Only a flush has more than one.
    pub namespaces: Range<usize>,
    pub payload: Payload,
    pub(crate) zeroes: Zeroes,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Zeroes {
    /// Of Write Zeroes, in bytes.
    range: Range<u64>,
    /// How many ranges of Dataset Management the payload has.
    listed: usize,
    sector_bytes: u64,
}

impl Io {
    /// The byte ranges of [`IoOperation::Zero`].
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let listed = <[DatasetRange]>::ref_from_prefix_with_elems(self.payload.bytes(), self.zeroes.listed);
        let bytes = |sectors: u64| sectors.saturating_mul(self.zeroes.sector_bytes);
        let listed = listed.map_or(&[][..], |(ranges, _)| ranges).iter().map(move |range| {
            bytes(range.first.get())..bytes(range.first.get().saturating_add(range.sectors.get().into()))
        });
        let is_empty = |range: &Range<u64>| range.is_empty() && range.start != u64::MAX;
        listed.chain([self.zeroes.range.clone()]).filter(move |range| !is_empty(range))
    }

    /// Checks what could not be checked until the data had arrived.
    pub(crate) fn check(&self, subsystem: &Subsystem) -> Result<(), Status> {
        let outside = |range: Range<u64>| range.end > subsystem.namespaces[self.namespaces.start].bytes();
        if self.operation == IoOperation::Zero && self.ranges().any(outside) {
            Err(Status::LBA_OUT_OF_RANGE)
        } else {
            Ok(())
        }
    }
}

/// A valid I/O command, before it has a buffer.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub operation: IoOperation,
    pub namespaces: Range<usize>,
    /// Where the data belongs in the namespace.
    pub offset: u64,
    pub zeroes: Zeroes,
}

impl Plan {
    pub fn flush_all(subsystem: &Subsystem) -> Self {
        Self {
            operation: IoOperation::Flush,
            namespaces: 0..subsystem.namespaces.len(),
            offset: 0,
            zeroes: Zeroes::default(),
        }
    }

    pub fn of(command: &Command, subsystem: &Subsystem, write_through: bool) -> Result<Self, Status> {
        if !matches!(
            command.opcode,
            opcode::FLUSH | opcode::WRITE | opcode::READ | opcode::WRITE_ZEROES | opcode::DATASET_MANAGEMENT
        ) {
            return Err(Status::INVALID_OPCODE);
        }
        if command.opcode == opcode::FLUSH && command.namespace == ALL_NAMESPACES {
            return Ok(Self::flush_all(subsystem));
        }
        let index = (command.namespace.get() as usize).wrapping_sub(1);
        let namespace = subsystem.namespaces.get(index).ok_or(Status::INVALID_NAMESPACE)?;
        let plan =
            |operation, offset, zeroes| Ok(Self { operation, namespaces: index..index + 1, offset, zeroes });
        let data_len = command.sgl.len.get() as usize;
        match command.opcode {
            opcode::FLUSH => plan(IoOperation::Flush, 0, Zeroes::default()),
            opcode::WRITE_ZEROES => plan(
                IoOperation::Zero,
                0,
                Zeroes { range: bytes_of(command, namespace)?, ..Zeroes::default() },
            ),
            opcode::DATASET_MANAGEMENT => {
                let count = usize::from(command.dword10.get() as u8) + 1;
                if data_len < count * size_of::<DatasetRange>() {
                    return Err(Status::SGL_LENGTH_INVALID);
                }
                // The other attributes are only hints.
                let listed = if command.dword11.get() & DEALLOCATE != 0 { count } else { 0 };
                plan(
                    IoOperation::Zero,
                    0,
                    Zeroes { range: 0..0, listed, sector_bytes: namespace.sector_bytes.into() },
                )
            }
            _ => {
                let bytes = bytes_of(command, namespace)?;
                let force = write_through || command.dword12.get() & FORCE_UNIT_ACCESS != 0;
                match (bytes.end - bytes.start) as usize {
                    len if len > TRANSFER_BYTES_MAX => Err(Status::INVALID_FIELD),
                    len if len != data_len => Err(Status::SGL_LENGTH_INVALID),
                    _ if command.opcode == opcode::READ => {
                        plan(IoOperation::Read, bytes.start, Zeroes::default())
                    }
                    _ => plan(IoOperation::Write { force }, bytes.start, Zeroes::default()),
                }
            }
        }
    }
}

fn bytes_of(command: &Command, namespace: &Namespace) -> Result<Range<u64>, Status> {
    let (first, sector) = (quad(command.dword10, command.dword11), u64::from(namespace.sector_bytes));
    let end = first
        .checked_add(u64::from(command.dword12.get() as u16) + 1)
        .filter(|end| *end <= namespace.sectors());
    end.map(|end| first * sector..end * sector).ok_or(Status::LBA_OUT_OF_RANGE)
}
