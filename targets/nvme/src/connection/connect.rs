//! Connecting a queue (NVMe-oF 3.3), and authenticating its host.

use std::mem::offset_of;

use tierline_target::{Admission, Applicant, Nexuses, Protocol, Refusal};
use uuid::Uuid;
use zerocopy::FromBytes;

use super::queue::{Membership, Role};
use super::{Connection, Tag};
use crate::admin::{Admin, Outcome};
use crate::admin_request::AdminRequest;
use crate::authentication::{Authentication, SECURITY_PROTOCOL};
use crate::command::{ANY_CONTROLLER, Command, ConnectData, unpadded};
use crate::controller::Controller;
use crate::pdu::Fatal;
use crate::{DISCOVERY_NQN, QUEUE_ENTRIES_MAX, Status};

/// This bounds what one connection can put in the log.
const REFUSALS_MAX: u8 = 8;
const MESSAGE_BYTES_MAX: u32 = 16 << 10;

/// The status, and the result that points at the offending field of the Connect data.
pub(super) fn completion_of(refusal: Refusal) -> (Status, u64) {
    let in_data = |offset: usize| (Status::CONNECT_INVALID_PARAMETERS, 1 << 16 | offset as u64);
    match refusal {
        Refusal::UnknownExport => in_data(offset_of!(ConnectData, subsystem_nqn)),
        Refusal::UnknownSession => in_data(offset_of!(ConnectData, controller)),
        Refusal::HostNotAdmitted
        | Refusal::TlsRequired
        | Refusal::UnknownTlsKey
        | Refusal::OtherTlsIdentity
        | Refusal::MixedQueues => (Status::CONNECT_INVALID_HOST, 0),
        Refusal::Busy => (Status::CONNECT_CONTROLLER_BUSY, 0),
    }
}

fn queue_of(connect: &Command) -> u16 {
    (connect.dword10.get() >> 16) as u16
}

impl Connection {
    /// For a command that needs a trusted queue.
    pub(super) fn refuse_early(&mut self, status: Status) -> Status {
        match &self.queue.authentication {
            _ if self.queue.refusals >= REFUSALS_MAX => return status,
            Some(authentication) => authentication.applicant.log_refusal("it skipped authentication"),
            None => {
                tracing::warn!("refused {}: it sent a command before it had logged in", self.endpoints.peer)
            }
        }
        self.queue.refusals += 1;
        status
    }

    pub(super) fn start_connect(&mut self, tag: Tag, command: &Command) -> Result<(), Status> {
        let (peer, tls) = (self.endpoints.peer, self.tls.clone());
        let data = ConnectData::ref_from_bytes(self.flight(tag).payload.bytes())
            .map_err(|_| Status::SGL_LENGTH_INVALID)?;
        let applicant = Applicant {
            protocol: Protocol::Nvme,
            export: Some(unpadded(&data.subsystem_nqn)).filter(|nqn| nqn != DISCOVERY_NQN),
            host: unpadded(&data.host_nqn),
            port: Uuid::from_bytes(data.host_id).to_string(),
            peer,
            tls,
        };
        let (controller, is_admin) = (data.controller.get(), queue_of(command) == 0);
        if command.dword10.get() as u16 != 0 {
            return Err(Status::CONNECT_INCOMPATIBLE_FORMAT);
        }
        let refusal = if !(1..QUEUE_ENTRIES_MAX).contains(&(command.dword11.get() as u16)) {
            (Status::CONNECT_INVALID_PARAMETERS, offset_of!(Command, dword11) as u64)
        } else if is_admin != (controller == ANY_CONTROLLER) || !is_admin && applicant.export.is_none() {
            completion_of(Refusal::UnknownSession)
        } else {
            self.queue.role = Role::Connecting;
            return self.conclude(
                tag,
                Outcome::AdminRequest(AdminRequest::Connect(applicant, (!is_admin).then_some(controller))),
            );
        };
        self.refuse_connect(tag, refusal);
        Ok(())
    }

    pub(super) fn refuse_connect(&mut self, tag: Tag, (status, result): (Status, u64)) {
        self.queue.role = Role::Unconnected;
        self.respond(tag, status, result);
        self.queue.refusals += 1;
        if self.queue.refusals >= REFUSALS_MAX {
            self.end(Fatal::Refused);
        }
    }

    pub(super) fn connected(
        &mut self,
        tag: Tag,
        applicant: Applicant,
        Admission { session, credentials }: Admission,
    ) {
        const NO_FLOW_CONTROL: u32 = 1 << 18;
        const MUST_AUTHENTICATE: u64 = 1 << 17;
        let (command, id) = (self.flight(tag).command, session.id);
        let (queue, nexuses) = (queue_of(&command), Nexuses::new(session.clone()));
        self.queue.role = match Controller::of(session).map(|controller| (controller.life(), controller)) {
            Some((_, controller)) if queue == 0 => {
                let admin = Box::new(Admin::new(controller, self.endpoints.local, command.dword12.get()));
                Role::Admin { admin, event_requests: Vec::new() }
            }
            Some((Some(life), controller)) if controller.claim_queue(queue) => {
                Role::Io(Membership { controller, nexuses, life, queue })
            }
            Some((Some(_), _)) => {
                return self.refuse_connect(
                    tag,
                    (Status::CONNECT_INVALID_PARAMETERS, offset_of!(Command, dword10) as u64 + 2),
                );
            }
            _ => return self.refuse_connect(tag, (Status::SEQUENCE_ERROR, 0)),
        };
        let entries = command.dword11.get() as u16 + 1;
        (self.queue.id, self.queue.entries, self.queue.head) = (queue, entries, 1);
        self.queue.flow_control = command.dword11.get() & NO_FLOW_CONTROL == 0;
        self.queue.is_trusted = credentials.is_empty();
        self.queue.authentication =
            (!self.queue.is_trusted).then(|| Box::new(Authentication::new(applicant, id)));
        self.commands.reserve(entries.into());
        self.waiting.reserve(entries.into());
        self.work.reserve(entries.into());
        self.output.outbox.reserve(entries.into());
        self.respond(
            tag,
            Status::SUCCESS,
            u64::from(id) | if self.queue.is_trusted { 0 } else { MUST_AUTHENTICATE },
        );
    }

    pub(super) fn authenticate(&mut self, tag: Tag, command: &Command) -> Result<(), Status> {
        let len = command.dword11.get();
        if command.dword10.get() >> 8 != SECURITY_PROTOCOL
            || command.sgl.len != len
            || !(1..=MESSAGE_BYTES_MAX).contains(&len)
        {
            return Err(Status::INVALID_FIELD);
        }
        let mut authentication = self.queue.authentication.take().ok_or(Status::SEQUENCE_ERROR)?;
        if command.sends_data() {
            let session = match &self.queue.role {
                Role::Admin { admin, .. } if !self.queue.is_trusted => Some(admin.controller.session.clone()),
                _ => None,
            };
            let message = self.flight(tag).payload.bytes().into();
            return self.conclude(
                tag,
                Outcome::AdminRequest(AdminRequest::Authenticate(authentication, message, session)),
            );
        }
        self.conclude(tag, Outcome::Data(authentication.fetch()))?;
        if authentication.has_failed() {
            self.end(Fatal::Refused);
        }
        self.queue.authentication = Some(authentication);
        Ok(())
    }
}
