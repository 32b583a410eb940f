//! The node's subsystems and their controllers. One thread owns this, and connections ask it by message.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::command::ANY_CONTROLLER;
use crate::{Controller, DISCOVERY_NQN, Status, Subsystem};

const NQN_BYTES_MAX: usize = 223;
const CONTROLLER_ID_MAX: u16 = 0xffef;

/// Checks an NVMe Qualified Name (NVMe 7.9) that an administrator gives. It is as strict as SPDK's target,
/// so that every export works on both runtimes.
pub fn check_nqn(nqn: &str) -> Result<(), String> {
    let fits = |text: &str, pattern: &str, is_digit: fn(&u8) -> bool| {
        let pairs = || text.bytes().zip(pattern.bytes());
        text.len() == pattern.len()
            && pairs().all(|(byte, wanted)| if wanted == b'#' { is_digit(&byte) } else { byte == wanted })
    };
    let is_label = |label: &str| {
        label.len() <= 63
            && label.starts_with(|first: char| first.is_ascii_alphabetic())
            && !label.ends_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let has_form = match (nqn.strip_prefix("nqn.2014-08.org.nvmexpress:uuid:"), nqn.split_at_checked(12)) {
        (Some(uuid), _) => fits(uuid, "########-####-####-####-############", u8::is_ascii_hexdigit),
        (None, Some((date, rest))) => {
            fits(date, "nqn.####-##.", u8::is_ascii_digit)
                && rest
                    .split_once(':')
                    .is_some_and(|(domain, name)| !name.is_empty() && domain.split('.').all(is_label))
        }
        _ => false,
    };
    if nqn.len() > NQN_BYTES_MAX {
        Err(format!("an NQN has at most {NQN_BYTES_MAX} bytes"))
    } else if !has_form || nqn.chars().any(|letter| letter.is_control() || letter.is_whitespace()) {
        Err(format!(
            "{nqn:?} is not an NQN, which looks like nqn.2026-12.com.example:name; a Linux host has its own in \
             /etc/nvme/hostnqn"
        ))
    } else {
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub struct ConnectRequest {
    pub subsystem_nqn: String,
    pub host_nqn: String,
    pub host_id: [u8; 16],
    pub controller: u16,
    pub queue: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such export")]
    UnknownSubsystem,
    #[error("the export does not admit this host")]
    HostNotAdmitted,
    #[error("the host has no such controller")]
    UnknownController,
    #[error("the target is starting, or has no controller free")]
    Busy,
}

impl Refusal {
    /// The status, and the result that points at the offending field of the Connect data.
    pub(crate) fn completion(self) -> (Status, u64) {
        const IN_DATA: u64 = 1 << 16;
        match self {
            Self::UnknownSubsystem => (Status::CONNECT_INVALID_PARAMETERS, IN_DATA | 256),
            Self::UnknownController => (Status::CONNECT_INVALID_PARAMETERS, IN_DATA | 16),
            Self::HostNotAdmitted => (Status::CONNECT_INVALID_HOST, 0),
            Self::Busy => (Status::CONNECT_CONTROLLER_BUSY, 0),
        }
    }
}

/// What discovery shows one host.
#[derive(Clone, Debug)]
pub struct Listing {
    pub generation: u64,
    pub nqns: Vec<String>,
}

struct Entry {
    subsystem: Arc<Subsystem>,
    controllers: BTreeMap<u16, Weak<Controller>>,
    last_id: u16,
}

impl Entry {
    fn live(&self) -> impl Iterator<Item = Arc<Controller>> {
        self.controllers.values().filter_map(Weak::upgrade).filter(|controller| !controller.is_removed())
    }
}

pub struct Directory {
    entries: BTreeMap<String, Entry>,
    generation: u64,
    /// While some pool has yet to open, a host that asks for an unknown subsystem is told to try again.
    /// Linux gives a controller up for good if told that its subsystem does not exist.
    pub incomplete: bool,
}

impl Default for Directory {
    fn default() -> Self {
        let mut directory = Self { entries: BTreeMap::new(), generation: 0, incomplete: false };
        directory.insert(Subsystem { nqn: DISCOVERY_NQN.into(), any_host: true, ..Subsystem::default() });
        directory
    }
}

impl Directory {
    pub fn get(&self, nqn: &str) -> Option<&Subsystem> {
        self.entries.get(nqn).map(|entry| &*entry.subsystem)
    }

    pub fn insert(&mut self, subsystem: Subsystem) {
        self.remove(&subsystem.nqn);
        let entry = Entry { subsystem: Arc::new(subsystem), controllers: BTreeMap::new(), last_id: 0 };
        self.entries.insert(entry.subsystem.nqn.clone(), entry);
    }

    /// The subsystem's hosts are cut off before their next command.
    pub fn remove(&mut self, nqn: &str) {
        self.generation += 1;
        self.entries.remove(nqn).iter().flat_map(Entry::live).for_each(|controller| controller.remove());
    }

    /// The NQN of the host of each of a subsystem's controllers.
    pub fn hosts_connected(&self, nqn: &str) -> Vec<String> {
        self.entries
            .get(nqn)
            .into_iter()
            .flat_map(Entry::live)
            .map(|controller| controller.host_nqn.clone())
            .collect()
    }

    pub fn list(&self, host_nqn: &str) -> Listing {
        let usable = self
            .entries
            .values()
            .map(|entry| &entry.subsystem)
            .filter(|subsystem| !subsystem.is_discovery() && subsystem.admits(host_nqn));
        Listing { generation: self.generation, nqns: usable.map(|subsystem| subsystem.nqn.clone()).collect() }
    }

    /// Makes a controller for an admin queue, or finds the one for an I/O queue.
    pub fn connect(&mut self, request: &ConnectRequest) -> Result<Arc<Controller>, Refusal> {
        let unknown = if self.incomplete { Refusal::Busy } else { Refusal::UnknownSubsystem };
        let entry = self.entries.get_mut(&request.subsystem_nqn).ok_or(unknown)?;
        if !entry.subsystem.admits(&request.host_nqn) {
            return Err(Refusal::HostNotAdmitted);
        }
        if request.queue != 0 {
            let controller = entry.controllers.get(&request.controller).and_then(Weak::upgrade);
            let is_its_own = |controller: &Arc<Controller>| {
                controller.host_nqn == request.host_nqn && controller.host_id == request.host_id
            };
            return controller
                .filter(is_its_own)
                .filter(|_| !entry.subsystem.is_discovery())
                .ok_or(Refusal::UnknownController);
        }
        if request.controller != ANY_CONTROLLER {
            return Err(Refusal::UnknownController);
        }
        entry.controllers.retain(|_, controller| controller.strong_count() > 0);
        let mut ids = (entry.last_id + 1..=CONTROLLER_ID_MAX).chain(1..=entry.last_id);
        entry.last_id = ids.find(|id| !entry.controllers.contains_key(id)).ok_or(Refusal::Busy)?;
        let controller = Arc::new(Controller::new(
            entry.last_id,
            entry.subsystem.clone(),
            request.host_nqn.clone(),
            request.host_id,
        ));
        entry.controllers.insert(controller.id, Arc::downgrade(&controller));
        Ok(controller)
    }
}
