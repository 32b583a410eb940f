//! The reservation commands (NVMe 6.10 to 6.13).

use tierline_policies::reservation::{Action, Kind, Refusal};
use tierline_target::{Access, Backend, Nexus, Unit};
use uuid::Uuid;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::Status;
use crate::command::{ANY_CONTROLLER, Command, opcode};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Report {
    generation: U32,
    kind: u8,
    registrants: U16,
    _7: [u8; 2],
    persists: u8,
    _10: [u8; 54],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ReportedRegistrant {
    controller: U16,
    holds: u8,
    _3: [u8; 5],
    key: U64,
    host_id: [u8; 16],
    _32: [u8; 32],
}

/// A register, acquire or release, before its data.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    opcode: u8,
    action: u32,
    ignores_key: bool,
    kind: Option<Kind>,
}

impl Request {
    pub fn of(command: &Command) -> Result<Self, Status> {
        let dword = command.dword10.get();
        let kind = Kind::ALL.get(usize::from((dword >> 8) as u8).wrapping_sub(1)).copied();
        let request =
            Self { opcode: command.opcode, action: dword & 0b111, ignores_key: dword & 0b1000 != 0, kind };
        match command.sgl.len.get() {
            _ if request.ignores_key && command.opcode != opcode::RESERVATION_REGISTER => {
                Err(Status::INVALID_FIELD)
            }
            16.. => Ok(request),
            8.. if command.opcode == opcode::RESERVATION_RELEASE => Ok(request),
            _ => Err(Status::SGL_LENGTH_INVALID),
        }
    }

    pub async fn perform(self, backend: &impl Backend, nexus: &Nexus, data: &[u8]) -> Result<(), Status> {
        let mut keys = data.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let (key, other) = (keys.next().filter(|_| !self.ignores_key), keys.next().unwrap_or(0));
        let kind = self.kind.ok_or(Status::INVALID_FIELD);
        let action = match (self.opcode, self.action) {
            (opcode::RESERVATION_REGISTER, 0) => Action::Register { new: other },
            (opcode::RESERVATION_REGISTER, 1) => Action::Unregister,
            (opcode::RESERVATION_REGISTER, 2) => Action::Replace { new: other },
            (opcode::RESERVATION_ACQUIRE, 0) => Action::Reserve(kind?),
            (opcode::RESERVATION_ACQUIRE, 1 | 2) => Action::Preempt { victim: other, kind: kind? },
            (opcode::RESERVATION_RELEASE, 0) => Action::Release(kind?),
            (opcode::RESERVATION_RELEASE, 1) => Action::Clear,
            _ => return Err(Status::INVALID_FIELD),
        };
        // Hosts without an identifier could not be told apart.
        let port = nexus.session.port.clone();
        if port == Uuid::nil().to_string() {
            return Err(Status::SEQUENCE_ERROR);
        }
        nexus.permit(Access::Test)?;
        let changed = backend.change(&nexus.unit, move |state, alerts| {
            let action = match action {
                Action::Replace { new } if key.is_none() => Action::Register { new },
                action => action,
            };
            state.change_reservations(&port, key, action, alerts)
        });
        changed.await?.map_err(|refusal| match refusal {
            Refusal::Conflict => Status::RESERVATION_CONFLICT,
            Refusal::WrongKind | Refusal::ZeroKey => Status::INVALID_FIELD,
            Refusal::Full => Status::CAPACITY_EXCEEDED,
        })
    }
}

/// Over fabrics, host identifiers have 128 bits, which only the extended report has room for.
pub fn check_report(command: &Command) -> Result<(), Status> {
    if (u64::from(command.dword10.get()) + 1) * 4 != u64::from(command.sgl.len.get()) {
        Err(Status::SGL_LENGTH_INVALID)
    } else if command.dword11.get() & 1 == 0 {
        Err(Status::HOST_ID_INCONSISTENT)
    } else {
        Ok(())
    }
}

pub fn report(unit: &Unit) -> Vec<u8> {
    let state = unit.state();
    let reservations = &state.reservations;
    let head = Report {
        generation: state.generation.into(),
        kind: reservations.kind().map_or(0, |kind| kind as u8 + 1),
        registrants: (reservations.registrants.len() as u16).into(),
        persists: 1,
        ..Report::new_zeroed()
    };
    let registrants = reservations.registrants.iter().map(|registrant| ReportedRegistrant {
        controller: ANY_CONTROLLER.into(),
        holds: reservations.is_holder(&registrant.port).into(),
        key: registrant.key.into(),
        host_id: Uuid::parse_str(&registrant.port).unwrap_or_default().into_bytes(),
        ..ReportedRegistrant::new_zeroed()
    });
    [head.as_bytes(), registrants.collect::<Vec<_>>().as_bytes()].concat()
}
