//! Log pages (NVMe 5.14), and the events that tell a host to read one (NVMe 5.2).

use tierline_target::{Attention, Session, UNITS_MAX, Usage};

use crate::Status;
use crate::command::{LOG_DISCOVERY, opcode, padded};
use crate::identify::FIRMWARE;

pub const ERRORS: u8 = 0x01;
pub const HEALTH: u8 = 0x02;
pub const FIRMWARE_SLOTS: u8 = 0x03;
pub const CHANGED_NAMESPACES: u8 = 0x04;
pub const COMMAND_EFFECTS: u8 = 0x05;
pub const ANA: u8 = 0x0c;
pub const RESERVATION_NOTICES: u8 = 0x80;

/// Among the optional events, and in their configuration.
pub const NAMESPACE_EVENTS: u32 = 1 << 8;
pub const ANA_EVENTS: u32 = 1 << 11;
pub const DISCOVERY_EVENTS: u32 = 1 << 31;

pub const ANA_GROUP: u32 = 1;

const NAMESPACE_NEWS: [Attention; 2] = [Attention::Arrived, Attention::Grown];
/// In the order of their types in the log, from 1.
const RESERVATION_NEWS: [Attention; 3] =
    [Attention::RegistrationPreempted, Attention::ReservationReleased, Attention::ReservationCleared];

/// What a controller has yet to tell its host.
pub struct Notices {
    pub configuration: u32,
    /// For each namespace, a bit for each type of reservation notice that is not wanted.
    pub reservation_masks: [u8; UNITS_MAX],
    /// The logs whose event has been sent. There is no other until the host has read the log.
    announced: Vec<u8>,
    reservation_notices_read: u64,
    /// The export's count when the host last read of its path.
    role_changes_read: u64,
}

impl Notices {
    pub fn of(session: &Session) -> Self {
        Self {
            role_changes_read: session.export.role_changes(),
            configuration: 0,
            reservation_masks: [0; _],
            announced: Vec::new(),
            reservation_notices_read: 0,
        }
    }

    /// The result for an event request, if there is something to tell.
    pub fn take_event(&mut self, session: &Session) -> Option<u64> {
        const NOTICE: u64 = 2;
        const OF_THE_COMMAND_SET: u64 = 6;
        let is_wanted = |events| self.configuration & events != 0;
        let has_role_changed = session.export.role_changes() != self.role_changes_read;
        let events = [
            (ANA, NOTICE | 0x03 << 8, is_wanted(ANA_EVENTS) && has_role_changed),
            (CHANGED_NAMESPACES, NOTICE, is_wanted(NAMESPACE_EVENTS) && changed(session).next().is_some()),
            (
                LOG_DISCOVERY,
                NOTICE | 0xf0 << 8,
                is_wanted(DISCOVERY_EVENTS)
                    && session.export.is_discovery()
                    && session.has_inventory_changed(),
            ),
            (RESERVATION_NOTICES, OF_THE_COMMAND_SET, self.reservation_news(session).next().is_some()),
        ];
        let (log, event, _) =
            events.into_iter().find(|(log, _, is_due)| *is_due && !self.announced.contains(log))?;
        self.announced.push(log);
        Some(event | u64::from(log) << 16)
    }

    pub fn note_read(&mut self, log: u8) {
        self.announced.retain(|announced| *announced != log);
    }

    /// The unit and the type of each notice. Masked ones are dropped.
    fn reservation_news(&self, session: &Session) -> impl Iterator<Item = (usize, usize)> {
        let all = (0..UNITS_MAX).flat_map(|unit| (1..=RESERVATION_NEWS.len()).map(move |kind| (unit, kind)));
        all.filter(|(unit, kind)| {
            let news = &RESERVATION_NEWS[kind - 1..*kind];
            if self.reservation_masks[*unit] & 1 << kind != 0 {
                session.take(*unit, news);
            }
            session.pending(*unit, news).is_some()
        })
    }

    /// NVMe 5.14.1.12. It is as long as it can ever be, since hosts read that much.
    pub fn take_ana(&mut self, session: &Session, only_groups: bool) -> Vec<u8> {
        const OPTIMIZED: u8 = 1;
        const INACCESSIBLE: u8 = 3;
        self.role_changes_read = session.export.role_changes();
        let (count, units) = ((self.role_changes_read + 1).to_le_bytes(), session.export.units());
        let ids = Vec::from_iter(units.iter().filter(|_| !only_groups).map(|unit| unit.number as u32 + 1));
        let mut log = [
            &count[..],
            &1_u64.to_le_bytes(),
            &ANA_GROUP.to_le_bytes(),
            &(ids.len() as u32).to_le_bytes(),
            &count,
        ]
        .concat();
        log.push(if self.role_changes_read % 2 == 1 { INACCESSIBLE } else { OPTIMIZED });
        log.resize(48, 0);
        log.extend(ids.into_iter().flat_map(u32::to_le_bytes));
        log.resize(48 + 4 * UNITS_MAX, 0);
        log
    }

    pub fn take_reservation_notice(&mut self, session: &Session) -> Vec<u8> {
        let (mut log, news): (_, Vec<_>) = (vec![0; 64], self.reservation_news(session).collect());
        if let Some(((unit, kind), others)) = news.split_first() {
            session.take(*unit, &RESERVATION_NEWS[kind - 1..*kind]);
            self.reservation_notices_read += 1;
            log[..8].copy_from_slice(&self.reservation_notices_read.to_le_bytes());
            (log[8], log[9]) = (*kind as u8, others.len().min(255) as u8);
            log[12..16].copy_from_slice(&(*unit as u32 + 1).to_le_bytes());
        }
        log
    }
}

fn changed(session: &Session) -> impl Iterator<Item = usize> {
    (0..UNITS_MAX).filter(|unit| session.pending(*unit, &NAMESPACE_NEWS).is_some())
}

pub fn changed_namespaces(session: &Session, retains: bool) -> Vec<u8> {
    let mut log = Vec::new();
    for unit in changed(session) {
        log.extend((unit as u32 + 1).to_le_bytes());
        while !retains && session.take(unit, &NAMESPACE_NEWS).is_some() {}
    }
    log.resize(4096, 0);
    log
}

/// A volume has no wear, so all its spare capacity is left.
pub fn health(usage: Usage, warns_of_temperature: bool) -> Vec<u8> {
    let mut log = vec![0; 512];
    log[0] = u8::from(warns_of_temperature) << 1;
    log[1..3].copy_from_slice(&crate::features::NOMINAL_KELVINS.to_le_bytes());
    log[3] = 100;
    let counts =
        [usage.read_bytes.div_ceil(512_000), usage.write_bytes.div_ceil(512_000), usage.reads, usage.writes];
    log[32..96].copy_from_slice(counts.map(|count| u128::from(count).to_le_bytes()).as_flattened());
    log
}

pub fn firmware_slots() -> Vec<u8> {
    let mut log = vec![0; 512];
    log[0] = 1;
    log[8..16].copy_from_slice(&padded::<8>(FIRMWARE, b' '));
    log
}

pub fn command_effects() -> Vec<u8> {
    use opcode::*;
    const SUPPORTED: u8 = 1;
    const CHANGES_DATA: u8 = 2;
    let mut log = vec![0; 4096];
    for admin in [GET_LOG_PAGE, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, ASYNC_EVENT_REQUEST, KEEP_ALIVE]
    {
        log[usize::from(admin) * 4] = SUPPORTED;
    }
    for io in [
        FLUSH,
        READ,
        COMPARE,
        RESERVATION_REGISTER,
        RESERVATION_REPORT,
        RESERVATION_ACQUIRE,
        RESERVATION_RELEASE,
    ] {
        log[1024 + usize::from(io) * 4] = SUPPORTED;
    }
    for io in [WRITE, WRITE_ZEROES, DATASET_MANAGEMENT, COPY] {
        log[1024 + usize::from(io) * 4] = SUPPORTED | CHANGES_DATA;
    }
    log
}

/// The part of a log page from `offset` on.
pub fn from_offset(mut log: Vec<u8>, offset: u64) -> Result<Vec<u8>, Status> {
    if !offset.is_multiple_of(4) || offset > log.len() as u64 {
        return Err(Status::INVALID_FIELD);
    }
    Ok(log.split_off(offset as usize))
}
