//! The admin queue: properties (NVMe-oF 3.5) and admin commands (NVMe 5).

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use zerocopy::IntoBytes;

use crate::command::{
    ALL_NAMESPACES, Command, LOG_DISCOVERY, fabrics, feature, opcode, padded, property, quad,
};
use crate::identify::{self, ControllerData, FIRMWARE, IDENTIFY_BYTES, NamespaceData, structure};
use crate::{Controller, Namespace, QUEUE_ENTRIES_MAX, Status};

pub const EVENT_REQUESTS_MAX: usize = 4;
pub const ABORTS_MAX: u8 = 4;
/// For a discovery controller whose host names no timeout.
const DISCOVERY_KEEP_ALIVE: Duration = Duration::from_secs(120);

/// Among the optional events, and in their configuration.
pub const NAMESPACE_NOTICES: u32 = 1 << 8;
const LOG_CHANGED_NAMESPACES: u8 = 4;

const ENABLE: u32 = 1;
const SHUT_DOWN: u32 = 0b11 << 14;

/// How a command goes on.
pub enum Outcome {
    Done(u64),
    /// The start of the command's data. The rest is zeros.
    Data(Vec<u8>),
    /// It needs the discovery log.
    Discover,
    /// It completes once every namespace is flushed.
    Flush,
    /// It stays outstanding until there is an event.
    AwaitEvent,
    /// Abort the event request with this command identifier, if there is one.
    Abort(u16),
}

pub struct Admin {
    pub controller: Arc<Controller>,
    configuration: u32,
    event_configuration: u32,
    /// The size of each namespace when the host last read the log of changes.
    known_sizes: Vec<u64>,
    /// No further notice is sent until the host reads that log.
    notice_sent: bool,
    keep_alive_millis: u32,
    /// Whether the host has shown life since the last tick.
    pub kept_alive: bool,
}

impl Drop for Admin {
    fn drop(&mut self) {
        self.controller.remove();
    }
}

impl Admin {
    pub fn new(controller: Arc<Controller>, keep_alive_millis: u32) -> Self {
        let known_sizes = controller.subsystem.namespaces.iter().map(Namespace::bytes).collect();
        Self {
            controller,
            known_sizes,
            notice_sent: false,
            configuration: 0,
            event_configuration: 0,
            keep_alive_millis,
            kept_alive: true,
        }
    }

    /// `None` if the host has turned keep-alive off.
    pub fn keep_alive(&self) -> Option<Duration> {
        match self.keep_alive_millis {
            0 => self.controller.subsystem.is_discovery().then_some(DISCOVERY_KEEP_ALIVE),
            millis => Some(Duration::from_secs(millis.div_ceil(1000).into())),
        }
    }

    fn changed_namespaces(&self) -> impl Iterator<Item = u32> {
        let sizes = self.controller.subsystem.namespaces.iter().map(Namespace::bytes).zip(&self.known_sizes);
        (1..).zip(sizes).filter_map(|(id, (size, known))| (size != *known).then_some(id))
    }

    /// The result for an event request, if there is something to tell (NVMe 5.2).
    pub fn take_event(&mut self) -> Option<u64> {
        const NOTICE: u64 = 2;
        let is_due = !self.notice_sent
            && self.event_configuration & NAMESPACE_NOTICES != 0
            && self.changed_namespaces().next().is_some();
        self.notice_sent |= is_due;
        is_due.then_some(NOTICE | u64::from(LOG_CHANGED_NAMESPACES) << 16)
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
            opcode::IDENTIFY => self.identify(command).map(Outcome::Data),
            opcode::GET_LOG_PAGE => self.log_page(command),
            opcode::GET_FEATURES => {
                self.get_feature(command.dword10.get() as u8).map(|value| Outcome::Done(value.into()))
            }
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
        Ok(if self.configuration & SHUT_DOWN != 0 { Outcome::Flush } else { Outcome::Done(0) })
    }

    fn identify(&self, command: &Command) -> Result<Vec<u8>, Status> {
        let (subsystem, id) = (&self.controller.subsystem, command.namespace.get());
        let namespace =
            subsystem.namespaces.get((id as usize).wrapping_sub(1)).ok_or(Status::INVALID_NAMESPACE);
        if command.sgl.len != IDENTIFY_BYTES as u32 {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        match command.dword10.get() as u8 {
            structure::CONTROLLER => Ok(ControllerData::of(&self.controller).as_bytes().into()),
            _ if subsystem.is_discovery() => Err(Status::INVALID_FIELD),
            structure::NAMESPACE => Ok(NamespaceData::of(namespace?).as_bytes().into()),
            structure::NAMESPACE_IDENTIFIERS => Ok(identify::identifiers(namespace?)),
            structure::ACTIVE_NAMESPACES if id >= ALL_NAMESPACES - 1 => Err(Status::INVALID_NAMESPACE),
            structure::ACTIVE_NAMESPACES => {
                Ok((id + 1..=subsystem.namespaces.len() as u32).flat_map(u32::to_le_bytes).collect())
            }
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn log_page(&mut self, command: &Command) -> Result<Outcome, Status> {
        const ERRORS: u8 = 1;
        const HEALTH: u8 = 2;
        const FIRMWARE_SLOTS: u8 = 3;
        let dwords = u64::from(command.dword10.get() >> 16 | command.dword11.get() << 16) + 1;
        let offset = quad(command.dword12, command.dword13);
        if dwords * 4 != u64::from(command.sgl.len.get()) {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let mut log = vec![0; 512];
        match (command.dword10.get() as u8, self.controller.subsystem.is_discovery()) {
            (LOG_DISCOVERY, true) => return Ok(Outcome::Discover),
            // No error of ours has more to say than its status.
            (ERRORS, false) => log.truncate(64),
            // No warning, and all spare capacity left. A volume has no temperature or wear.
            (HEALTH, false) => log[3] = 100,
            (LOG_CHANGED_NAMESPACES, false) => {
                const RETAIN_EVENT: u32 = 1 << 15;
                let sizes = self.controller.subsystem.namespaces.iter().map(Namespace::bytes).collect();
                log = self.changed_namespaces().flat_map(u32::to_le_bytes).collect();
                log.resize(4096, 0);
                if command.dword10.get() & RETAIN_EVENT == 0 {
                    (self.known_sizes, self.notice_sent) = (sizes, false);
                }
            }
            (FIRMWARE_SLOTS, false) => {
                log[0] = 1;
                log[8..16].copy_from_slice(&padded::<8>(FIRMWARE, b' '));
            }
            _ => return Err(Status::INVALID_LOG_PAGE),
        }
        log_from(log, offset).map(Outcome::Data)
    }

    fn has_volatile_cache(&self) -> bool {
        self.controller.subsystem.namespaces.iter().any(|namespace| namespace.volatile)
    }

    fn get_feature(&self, feature: u8) -> Result<u32, Status> {
        match feature {
            feature::VOLATILE_WRITE_CACHE if self.has_volatile_cache() => {
                Ok((!self.controller.write_through.load(SeqCst)).into())
            }
            feature::NUMBER_OF_QUEUES => Ok(u32::from(self.controller.queues_granted() - 1) * 0x1_0001),
            feature::ASYNC_EVENT_CONFIGURATION => Ok(self.event_configuration),
            feature::KEEP_ALIVE_TIMER => Ok(self.keep_alive_millis),
            // Arbitration, power state, temperature threshold, error recovery and write atomicity.
            0x01 | 0x02 | 0x04 | 0x05 | 0x0a => Ok(0),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn set_feature(&mut self, command: &Command) -> Result<Outcome, Status> {
        let (feature, value) = (command.dword10.get() as u8, command.dword11.get());
        if command.dword10.get() >> 31 != 0 {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        match feature {
            feature::VOLATILE_WRITE_CACHE if self.has_volatile_cache() => {
                self.controller.write_through.store(value & 1 == 0, SeqCst);
                return Ok(Outcome::Flush);
            }
            feature::NUMBER_OF_QUEUES => {
                let wanted =
                    (value as u16).max((value >> 16) as u16).checked_add(1).ok_or(Status::INVALID_FIELD)?;
                if !self.controller.grant_queues(wanted) {
                    return Err(Status::SEQUENCE_ERROR);
                }
                return self.get_feature(feature).map(|granted| Outcome::Done(granted.into()));
            }
            feature::ASYNC_EVENT_CONFIGURATION => self.event_configuration = value,
            feature::KEEP_ALIVE_TIMER => (self.keep_alive_millis, self.kept_alive) = (value, true),
            _ => return Err(Status::INVALID_FIELD),
        }
        Ok(Outcome::Done(0))
    }
}

/// The part of a log page from `offset` on.
pub fn log_from(mut log: Vec<u8>, offset: u64) -> Result<Vec<u8>, Status> {
    if !offset.is_multiple_of(4) || offset > log.len() as u64 {
        return Err(Status::INVALID_FIELD);
    }
    Ok(log.split_off(offset as usize))
}
