//! The admin queue: properties (NVMe-oF 3.5) and admin commands (NVMe 5).

use std::net::SocketAddr;
use std::time::Duration;

use tierline_target::UNITS_MAX;
use uuid::Uuid;
use zerocopy::IntoBytes;

use crate::admin_request::AdminRequest;
use crate::command::{ALL_NAMESPACES, Command, LOG_DISCOVERY, fabrics, feature, opcode, property};
use crate::controller::Controller;
use crate::features::InertFeatures;
use crate::identify::{self, ControllerData, IDENTIFY_BYTES, structure};
use crate::logs::{self, Notices};
use crate::{QUEUE_ENTRIES_MAX, Status};

pub const EVENT_REQUESTS_MAX: usize = 4;
pub const ABORTS_MAX: u8 = 4;
/// For a discovery controller whose host names no timeout.
const DISCOVERY_KEEP_ALIVE: Duration = Duration::from_secs(120);

const ENABLE: u32 = 1;
const SHUT_DOWN: u32 = 0b11 << 14;

/// How a command goes on.
pub enum Outcome {
    Done(u64),
    /// The start of the command's data. The rest is zeros.
    Data(Vec<u8>),
    /// A whole log page, of which the command wants a part.
    Log(Vec<u8>),
    AdminRequest(AdminRequest),
    /// It stays outstanding until there is an event.
    AwaitEvent,
    /// Abort the event request with this command identifier, if there is one.
    Abort(u16),
}

pub struct Admin {
    pub controller: Controller,
    pub notices: Notices,
    local: SocketAddr,
    configuration: u32,
    /// A host learns this only when it connects. If it was told no, its writes to a volume that comes later
    /// are made durable at once.
    has_volatile_cache: bool,
    keep_alive_millis: u32,
    features: InertFeatures,
    /// Whether the host has shown life since the last tick.
    pub kept_alive: bool,
}

impl Drop for Admin {
    fn drop(&mut self) {
        self.controller.session.end();
    }
}

impl Admin {
    pub fn new(controller: Controller, local: SocketAddr, keep_alive_millis: u32) -> Self {
        let has_volatile_cache = controller.session.export.units().iter().any(|unit| unit.volatile);
        controller.set_caches_writes(has_volatile_cache);
        let notices = Notices::of(&controller.session);
        Self {
            controller,
            notices,
            local,
            configuration: 0,
            has_volatile_cache,
            keep_alive_millis,
            features: InertFeatures::default(),
            kept_alive: true,
        }
    }

    /// `None` if the host has turned keep-alive off.
    pub fn keep_alive(&self) -> Option<Duration> {
        match self.keep_alive_millis {
            0 => self.controller.session.export.is_discovery().then_some(DISCOVERY_KEEP_ALIVE),
            millis => Some(Duration::from_secs(millis.div_ceil(1000).into())),
        }
    }

    pub fn execute(&mut self, command: &Command) -> Result<Outcome, Status> {
        match command.fabrics_type() {
            Some(fabrics::PROPERTY_GET) => return self.get_property(command).map(Outcome::Done),
            Some(fabrics::PROPERTY_SET) => return self.set_property(command),
            Some(fabrics::CONNECT) => return Err(Status::SEQUENCE_ERROR),
            Some(_) => return Err(Status::INVALID_OPCODE),
            None if self.configuration & ENABLE == 0 => return Err(Status::SEQUENCE_ERROR),
            None => {}
        }
        match command.opcode {
            opcode::IDENTIFY => self.identify(command),
            opcode::GET_LOG_PAGE => self.log_page(command),
            opcode::GET_FEATURES => self.get_feature(command),
            opcode::SET_FEATURES => self.set_feature(command),
            opcode::ASYNC_EVENT_REQUEST => Ok(Outcome::AwaitEvent),
            opcode::KEEP_ALIVE => {
                self.kept_alive = true;
                Ok(Outcome::Done(0))
            }
            opcode::ABORT if command.dword10.get() as u16 == 0 => {
                Ok(Outcome::Abort((command.dword10.get() >> 16) as u16))
            }
            // An I/O command is already with the storage and runs to its end, which the result says.
            opcode::ABORT => Ok(Outcome::Done(1)),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn get_property(&self, command: &Command) -> Result<u64, Status> {
        const CONTIGUOUS_QUEUES: u64 = 1 << 16;
        const READY_WITHIN_15_SECONDS: u64 = 30 << 24;
        const NVM_COMMAND_SET: u64 = 1 << 37;
        const SHUTDOWN_COMPLETE: u32 = 0b10 << 2;
        let is_wide = command.dword10.get() & 0b111 == 1;
        match (command.dword11.get(), is_wide) {
            (property::CAPABILITIES, true) => Ok(u64::from(QUEUE_ENTRIES_MAX - 1)
                | CONTIGUOUS_QUEUES
                | READY_WITHIN_15_SECONDS
                | NVM_COMMAND_SET),
            (property::VERSION, false) => Ok(identify::VERSION.into()),
            (property::CONFIGURATION, false) => Ok(self.configuration.into()),
            (property::STATUS, false) => Ok((self.configuration & ENABLE
                | if self.configuration & SHUT_DOWN != 0 { SHUTDOWN_COMPLETE } else { 0 })
            .into()),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn set_property(&mut self, command: &Command) -> Result<Outcome, Status> {
        if command.dword11 != property::CONFIGURATION {
            return Err(Status::INVALID_FIELD);
        }
        self.configuration = command.dword12.get();
        self.controller.set_enabled(self.configuration & (ENABLE | SHUT_DOWN) == ENABLE);
        Ok(if self.configuration & SHUT_DOWN != 0 { self.flush() } else { Outcome::Done(0) })
    }

    fn flush(&self) -> Outcome {
        // A node that stands by has nothing to flush.
        if self.controller.session.export.is_standby() {
            return Outcome::Done(0);
        }
        Outcome::AdminRequest(AdminRequest::FlushAll(self.controller.session.clone()))
    }

    fn identify(&self, command: &Command) -> Result<Outcome, Status> {
        let (session, id) = (&self.controller.session, command.namespace.get());
        let unit = session.export.unit(command.unit_number());
        if command.sgl.len != IDENTIFY_BYTES as u32 {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let data = match (command.dword10.get() as u8, unit) {
            (structure::CONTROLLER, _) => {
                Ok(ControllerData::of(session, self.has_volatile_cache).as_bytes().into())
            }
            _ if session.export.is_discovery() => Err(Status::INVALID_FIELD),
            (structure::NAMESPACE, Some(unit)) => {
                return Ok(Outcome::AdminRequest(AdminRequest::IdentifyNamespace(session.clone(), unit)));
            }
            // An inactive namespace is all zeros.
            (structure::NAMESPACE, None) if command.unit_number() < UNITS_MAX => Ok(Vec::new()),
            (structure::NAMESPACE_IDENTIFIERS, Some(unit)) => Ok(identify::identifiers(&unit)),
            (structure::ACTIVE_NAMESPACES, _) if id < ALL_NAMESPACES - 1 => {
                let ids = session.export.units().into_iter().map(|unit| unit.number as u32 + 1);
                Ok(ids.filter(|active| *active > id).flat_map(u32::to_le_bytes).collect())
            }
            (..=structure::NAMESPACE_IDENTIFIERS, _) => Err(Status::INVALID_NAMESPACE),
            _ => Err(Status::INVALID_FIELD),
        };
        data.map(Outcome::Data)
    }

    fn log_page(&mut self, command: &Command) -> Result<Outcome, Status> {
        let dwords = u64::from(command.dword10.get() >> 16 | command.dword11.get() << 16) + 1;
        if dwords * 4 != u64::from(command.sgl.len.get()) {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let (log, retains_event) = (command.dword10.get() as u8, command.dword10.get() & 1 << 15 != 0);
        if !retains_event {
            self.notices.note_read(log);
        }
        let session = self.controller.session.clone();
        Ok(Outcome::Log(match (log, session.export.is_discovery()) {
            (LOG_DISCOVERY, true) => {
                session.take_inventory_change();
                return Ok(Outcome::AdminRequest(AdminRequest::Discover(session, self.local)));
            }
            (logs::HEALTH, false) => {
                let unit = Some(command.unit_number()).filter(|number| *number < UNITS_MAX);
                return Ok(Outcome::AdminRequest(AdminRequest::Health(
                    session,
                    unit,
                    self.features.is_past_a_threshold(),
                )));
            }
            // No error of ours has more to say than its status.
            (logs::ERRORS, false) => vec![0; 64],
            (logs::FIRMWARE_SLOTS, false) => logs::firmware_slots(),
            (logs::CHANGED_NAMESPACES, false) => logs::changed_namespaces(&session, retains_event),
            (logs::ANA, false) if session.export.failover_node().is_some() => {
                self.notices.take_ana(&session, command.dword10.get() & 1 << 8 != 0)
            }
            (logs::COMMAND_EFFECTS, false) => logs::command_effects(),
            (logs::RESERVATION_NOTICES, false) => self.notices.take_reservation_notice(&session),
            _ => return Err(Status::INVALID_LOG_PAGE),
        }))
    }

    fn get_feature(&mut self, command: &Command) -> Result<Outcome, Status> {
        let value = match command.dword10.get() as u8 {
            feature::VOLATILE_WRITE_CACHE if self.has_volatile_cache => {
                self.controller.caches_writes().into()
            }
            feature::NUMBER_OF_QUEUES => u32::from(self.controller.queues_granted() - 1) * 0x1_0001,
            feature::ASYNC_EVENT_CONFIGURATION => self.notices.configuration,
            feature::KEEP_ALIVE_TIMER => self.keep_alive_millis,
            feature::HOST_IDENTIFIER if command.sgl.len == 16 => {
                let id = Uuid::parse_str(&self.controller.session.port).unwrap_or_default();
                return Ok(Outcome::Data(id.into_bytes().into()));
            }
            feature::RESERVATION_NOTICE_MASK => (*self
                .notices
                .reservation_masks
                .get(command.unit_number())
                .ok_or(Status::INVALID_NAMESPACE)?)
            .into(),
            feature::RESERVATION_PERSISTENCE => 1,
            other => self.features.get(other, command.dword11.get())?,
        };
        Ok(Outcome::Done(value.into()))
    }

    fn set_feature(&mut self, command: &Command) -> Result<Outcome, Status> {
        let (feature, value) = (command.dword10.get() as u8, command.dword11.get());
        if command.dword10.get() >> 31 != 0 {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        match feature {
            feature::VOLATILE_WRITE_CACHE if self.has_volatile_cache => {
                self.controller.set_caches_writes(value & 1 != 0);
                return Ok(self.flush());
            }
            feature::NUMBER_OF_QUEUES => {
                let wanted =
                    (value as u16).max((value >> 16) as u16).checked_add(1).ok_or(Status::INVALID_FIELD)?;
                if !self.controller.grant_queues(wanted) {
                    return Err(Status::SEQUENCE_ERROR);
                }
                return self.get_feature(command);
            }
            feature::ASYNC_EVENT_CONFIGURATION => self.notices.configuration = value,
            feature::RESERVATION_NOTICE_MASK => {
                match self.notices.reservation_masks.get_mut(command.unit_number()) {
                    Some(mask) => *mask = value as u8 & 0b1110,
                    None if command.namespace == ALL_NAMESPACES => {
                        self.notices.reservation_masks.fill(value as u8 & 0b1110)
                    }
                    None => return Err(Status::INVALID_NAMESPACE),
                }
            }
            feature::RESERVATION_PERSISTENCE if value & 1 != 0 => {}
            feature::RESERVATION_PERSISTENCE => return Err(Status::FEATURE_NOT_CHANGEABLE),
            feature::HOST_IDENTIFIER => return Err(Status::SEQUENCE_ERROR),
            feature::KEEP_ALIVE_TIMER => (self.keep_alive_millis, self.kept_alive) = (value, true),
            other => self.features.set(other, value)?,
        }
        Ok(Outcome::Done(0))
    }
}
