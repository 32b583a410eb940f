//! Persistent reservations (SPC-4 6.15 and 6.16), and the older RESERVE and RELEASE (SPC-2 7.21).

use std::sync::{Arc, Weak};

use tierline_policies::reservation::{Action, Kind, Refusal, Registrant, Reservations};
use tierline_target::{Backend, Nexus};

use crate::cdb::{Cdb, Operation};
use crate::wire::{Data, field};
use crate::{Failure, Sense};

/// In the order of [`Kind::ALL`].
const KIND_CODES: [u8; 6] = [1, 3, 5, 6, 7, 8];

fn code_of(kind: Kind) -> u8 {
    KIND_CODES[kind as usize]
}

pub async fn reserve_or_release(backend: &impl Backend, nexus: &Nexus, cdb: &Cdb) -> Result<(), Failure> {
    let (session, reserves) = (nexus.session.clone(), cdb.operation == Operation::Reserve);
    let changed = backend.change(&nexus.unit, move |state, _| {
        // Beside persistent reservations these do nothing, or conflict (SPC-4 5.13.3).
        if !state.reservations.is_empty() {
            return state.reservations.held.is_some() && state.reservations.may_write(&session.port);
        }
        let is_anothers = state.reserver().is_some_and(|reserver| !Arc::ptr_eq(&reserver, &session));
        if !is_anothers {
            state.reserved_by = if reserves { Arc::downgrade(&session) } else { Weak::new() };
        }
        !(is_anothers && reserves)
    });
    if changed.await? { Ok(()) } else { Err(Failure::Conflict) }
}

pub fn report(cdb: &Cdb, Nexus { session, unit }: &Nexus) -> Vec<u8> {
    /// Compatible with RESERVE, all target ports, and persistence, which is always on. Then the commands that
    /// a reservation allows, and every kind.
    const CAPABILITIES: [u8; 8] = [0, 8, 0x15, 0xb1, 0xea, 0x01, 0, 0];
    let state = unit.state();
    let (reservations, registrants) = (&state.reservations, state.reservations.registrants.iter());
    let body = match (cdb.flags & 0x1f, reservations.kind()) {
        (0, _) => registrants.flat_map(|registrant| registrant.key.to_be_bytes()).collect(),
        (1, None) => Vec::new(),
        (1, Some(kind)) => {
            let key = Data::default().number(8, reservations.holder_key().unwrap_or(0));
            key.padded(13, 0).bytes(&[code_of(kind), 0, 0]).0
        }
        (2, _) => return CAPABILITIES.into(),
        _ => registrants
            .flat_map(|registrant| full_status(reservations, registrant, session.export.port_number()))
            .collect(),
    };
    Data::default().number(4, state.generation.into()).counted(4, &body).0
}

fn full_status(
    reservations: &Reservations,
    Registrant { port, key }: &Registrant,
    target_port: u16,
) -> Vec<u8> {
    const ISCSI_PORT: u8 = 0x45;
    const NO_PROTOCOL: u8 = 0x0f;
    let held = reservations.kind().filter(|_| reservations.is_holder(port));
    let transport = if port.contains(",i,0x") {
        Data::of(&[ISCSI_PORT, 0]).counted(2, &Data::name(port).0)
    } else {
        Data::of(&[NO_PROTOCOL]).padded(24, 0)
    };
    let start = Data::default()
        .number(8, *key)
        .padded(12, 0)
        .bytes(&[held.is_some().into(), held.map_or(0, code_of)]);
    start.padded(18, 0).number(2, target_port.into()).counted(4, &transport.0).0
}

pub async fn change(backend: &impl Backend, nexus: &Nexus, cdb: &Cdb, list: &[u8]) -> Result<(), Failure> {
    const REGISTER: u8 = 0;
    const REGISTER_IGNORING_KEY: u8 = 6;
    const NAMES_OTHER_PORTS: u64 = 0x08;
    if field(list, 20..21) & NAMES_OTHER_PORTS != 0 {
        return Err(Sense::INVALID_PARAMETER.into());
    }
    if list.len() != 24 {
        return Err(Sense::PARAMETER_LIST_LENGTH_ERROR.into());
    }
    let (service, other_key) = (cdb.flags & 0x1f, field(list, 8..16));
    let key = (service != REGISTER_IGNORING_KEY).then(|| field(list, 0..8));
    let kind =
        Kind::ALL.into_iter().find(|kind| code_of(*kind) == cdb.bytes[2]).ok_or(Sense::invalid_field(2));
    let action = match service {
        REGISTER | REGISTER_IGNORING_KEY if other_key == 0 => Action::Unregister,
        REGISTER | REGISTER_IGNORING_KEY => Action::Replace { new: other_key },
        1 => Action::Reserve(kind?),
        2 => Action::Release(kind?),
        3 => Action::Clear,
        // Whether or not the host asks for it, the victims' commands are aborted.
        _ => Action::Preempt { victim: other_key, kind: kind? },
    };
    let port = nexus.session.port.clone();
    let changed = backend.change(&nexus.unit, move |state, alerts| {
        let is_new = state.reservations.key_of(&port).is_none() && key.unwrap_or(0) == 0;
        match action {
            Action::Unregister if is_new => Ok(()),
            Action::Replace { new } if is_new => {
                state.change_reservations(&port, None, Action::Register { new }, alerts)
            }
            action => state.change_reservations(&port, key, action, alerts),
        }
    });
    changed.await?.map_err(|refusal| match refusal {
        Refusal::Conflict => Failure::Conflict,
        Refusal::WrongKind => Sense::INVALID_RELEASE.into(),
        Refusal::ZeroKey => Sense::INVALID_PARAMETER.into(),
        Refusal::Full => Sense::TOO_MANY_REGISTRATIONS.into(),
    })
}
