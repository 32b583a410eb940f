//! The NVM command set (NVMe 6), turned into operations on byte ranges.

use std::ops::Range;
use std::rc::Rc;

use tierline_reactor::Payload;
use tierline_target::{Access, Backend, Nexus, Nexuses, Unit};
use zerocopy::FromBytes;

use crate::command::{Command, DEALLOCATE, DatasetRange, FORCE_UNIT_ACCESS, fuse, opcode, quad};
use crate::{Status, TRANSFER_BYTES_MAX, copy, reservation};

#[derive(Debug)]
pub enum Operation {
    Read,
    Write {
        force: bool,
    },
    Compare,
    CompareAndWrite {
        expected: Payload,
        force: bool,
    },
    Flush,
    Zero(Range<u64>),
    /// This many ranges of the payload.
    Deallocate(usize),
    Copy(copy::Request),
    Reservation(reservation::Request),
    ReportReservation,
}

/// A valid I/O command.
#[derive(Debug)]
pub struct Io {
    nexus: Rc<Nexus>,
    pub operation: Operation,
    /// Where the data belongs in the namespace.
    pub offset: u64,
}

impl Io {
    pub fn of(command: &Command, nexuses: &mut Nexuses, write_through: bool) -> Result<Self, Status> {
        use opcode::*;
        let data_len = command.sgl.len.get() as usize;
        let nexus = nexuses.get(command.unit_number()).ok_or(Status::INVALID_NAMESPACE);
        let (operation, offset) = match (command.opcode, command.fuse()) {
            (READ | WRITE | COMPARE, 0) | (COMPARE, fuse::FIRST) | (WRITE, fuse::SECOND) => {
                transfer(command, &nexus.as_ref().map_err(|status| *status)?.unit, write_through)?
            }
            (_, 1..) => return Err(Status::INVALID_FIELD),
            (FLUSH, _) => (Operation::Flush, 0),
            (WRITE_ZEROES, _) => {
                (Operation::Zero(bytes_of(command, &nexus.as_ref().map_err(|status| *status)?.unit)?), 0)
            }
            (DATASET_MANAGEMENT, _) => {
                let count = usize::from(command.dword10.get() as u8) + 1;
                if data_len < count * size_of::<DatasetRange>() {
                    return Err(Status::SGL_LENGTH_INVALID);
                }
                // The other attributes are only hints.
                (Operation::Deallocate(if command.dword11.get() & DEALLOCATE != 0 { count } else { 0 }), 0)
            }
            (COPY, _) => (Operation::Copy(copy::Request::of(command, write_through)?), 0),
            (RESERVATION_REGISTER | RESERVATION_ACQUIRE | RESERVATION_RELEASE, _) => {
                (Operation::Reservation(reservation::Request::of(command)?), 0)
            }
            (RESERVATION_REPORT, _) => {
                (reservation::check_report(command).map(|()| Operation::ReportReservation)?, 0)
            }
            _ => return Err(Status::INVALID_OPCODE),
        };
        Ok(Self { nexus: nexus?, operation, offset })
    }

    /// Joins a compare and the write that is fused to it.
    pub fn fuse(self, expected: Payload, write: Self) -> Result<Self, Status> {
        match write.operation {
            Operation::Write { force }
                if Rc::ptr_eq(&self.nexus, &write.nexus) && self.offset == write.offset =>
            {
                Ok(Self { operation: Operation::CompareAndWrite { expected, force }, ..write })
            }
            _ => Err(Status::INVALID_FIELD),
        }
    }

    pub fn returns_data(&self) -> bool {
        matches!(self.operation, Operation::Read | Operation::ReportReservation)
    }

    pub async fn perform(&self, backend: &impl Backend, payload: &mut Payload) -> Result<(), Status> {
        let unit = &self.nexus.unit;
        let outcome = if unit.is_standby() { Err(Status::ABORTED) } else { self.run(backend, payload).await };
        outcome.map_err(|status| if unit.is_standby() { Status::PATH_INACCESSIBLE } else { status })
    }

    async fn run(&self, backend: &impl Backend, payload: &mut Payload) -> Result<(), Status> {
        let nexus = &*self.nexus;
        match &self.operation {
            Operation::Read => nexus.read(backend, payload).await?,
            Operation::Write { force } => nexus.write(backend, payload, *force).await?,
            Operation::Compare => nexus.compare(backend, payload).await?,
            Operation::CompareAndWrite { expected, force } => {
                nexus
                    .compare_and_write(backend, expected.bytes(), self.offset, payload.bytes(), *force)
                    .await?;
            }
            Operation::Flush => nexus.flush(backend).await?,
            Operation::Zero(bytes) => nexus.discard(backend, bytes.clone()).await?,
            Operation::Deallocate(count) => {
                nexus.permit(Access::Write)?;
                let (ranges, _) = <[DatasetRange]>::ref_from_prefix_with_elems(payload.bytes(), *count)
                    .map_err(|_| Status::SGL_LENGTH_INVALID)?;
                let ranges = ranges.iter().filter(|range| range.sectors != 0);
                let ranges =
                    ranges.map(|range| nexus.unit.bytes_of(range.first.get(), range.sectors.get().into()));
                if ranges.clone().any(|range| range.is_none()) {
                    return Err(Status::LBA_OUT_OF_RANGE);
                }
                for range in ranges.flatten() {
                    nexus.discard(backend, range).await?;
                }
            }
            Operation::Copy(request) => Box::pin(request.perform(backend, nexus, payload.bytes())).await?,
            Operation::Reservation(request) => {
                Box::pin(request.perform(backend, nexus, payload.bytes())).await?
            }
            Operation::ReportReservation => fill_from(payload, &reservation::report(&nexus.unit)),
        }
        Ok(())
    }
}

/// Cuts `data` to size, or fills up with zeros.
pub fn fill_from(payload: &mut Payload, data: &[u8]) {
    let bytes = payload.bytes_mut();
    let len = data.len().min(bytes.len());
    bytes[..len].copy_from_slice(&data[..len]);
    bytes[len..].fill(0);
}

fn transfer(command: &Command, unit: &Unit, write_through: bool) -> Result<(Operation, u64), Status> {
    let bytes = bytes_of(command, unit)?;
    let operation = match command.opcode {
        opcode::READ => Operation::Read,
        opcode::COMPARE => Operation::Compare,
        _ => Operation::Write { force: write_through || command.dword12.get() & FORCE_UNIT_ACCESS != 0 },
    };
    match (bytes.end - bytes.start) as usize {
        len if len > TRANSFER_BYTES_MAX => Err(Status::INVALID_FIELD),
        len if len != command.sgl.len.get() as usize => Err(Status::SGL_LENGTH_INVALID),
        len if command.fuse() != 0 && len != unit.sector_bytes as usize => Err(Status::ATOMIC_UNIT_EXCEEDED),
        _ => Ok((operation, bytes.start)),
    }
}

fn bytes_of(command: &Command, unit: &Unit) -> Result<Range<u64>, Status> {
    let count = u64::from(command.dword12.get() as u16) + 1;
    unit.bytes_of(quad(command.dword10, command.dword11), count).ok_or(Status::LBA_OUT_OF_RANGE)
}
