//! What a connection's queue is for, and running the commands that suit it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use zerocopy::FromBytes;

use super::{Connection, Event, Tag};
use crate::admin::{Admin, EVENT_REQUESTS_MAX, Outcome, log_from};
use crate::command::{Command, ConnectData, fabrics, quad, unpadded};
use crate::identify::discovery_log;
use crate::io::Plan;
use crate::pdu::Fatal;
use crate::{ConnectRequest, Controller, Io, Listing, QUEUE_ENTRIES_MAX, Refusal, Status};

/// From accepting the connection until its queue is connected.
const CONNECT_TIME_MAX: Duration = Duration::from_secs(15);

/// An I/O queue's place at its controller, given up when dropped.
pub struct Membership {
    controller: Arc<Controller>,
    session: u32,
    queue: u16,
}

impl Membership {
    fn is_current(&self) -> bool {
        self.controller.session() == Some(self.session)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if self.is_current() {
            self.controller.release_queue(self.queue);
        }
    }
}

pub enum Role {
    Unconnected,
    Connecting,
    Admin { admin: Admin, event_requests: Vec<Tag> },
    Io(Membership),
}

pub struct Queue {
    pub role: Role,
    pub id: u16,
    pub entries: u16,
    pub flow_control: bool,
    head: u16,
    /// For connecting, and then for the next keep-alive.
    deadline: Option<Duration>,
}

impl Queue {
    pub fn new(now: Duration) -> Self {
        Self {
            role: Role::Unconnected,
            id: 0,
            entries: 2,
            flow_control: true,
            head: 0,
            deadline: Some(now + CONNECT_TIME_MAX),
        }
    }

    pub fn advance_head(&mut self) {
        self.head = if self.head + 1 >= self.entries { 0 } else { self.head + 1 };
    }

    /// As a completion reports it.
    pub fn head(&self) -> u16 {
        if self.flow_control { self.head } else { 0xffff }
    }

    pub fn plan(&self, command: &Command) -> Result<Option<Plan>, Status> {
        match (&self.role, command.fabrics_type()) {
            (Role::Io(member), None) => {
                Plan::of(command, &member.controller.subsystem, member.controller.write_through.load(Relaxed))
                    .map(Some)
            }
            (Role::Admin { .. }, _) | (Role::Unconnected, Some(fabrics::CONNECT)) => Ok(None),
            _ => Err(Status::SEQUENCE_ERROR),
        }
    }

    fn controller(&self) -> Option<&Controller> {
        match &self.role {
            Role::Admin { admin, .. } => Some(&admin.controller),
            Role::Io(member) => Some(&member.controller),
            _ => None,
        }
    }
}

impl Connection {
    /// Enforces the time limits, and sends notices. Call it about once a second.
    pub fn tick(&mut self, now: Duration) {
        self.check_controller();
        if let Role::Admin { admin, event_requests } = &mut self.queue.role
            && !event_requests.is_empty()
            && let Some(event) = admin.take_event()
        {
            let request = event_requests.remove(0);
            self.respond(request, Status::SUCCESS, event);
        }
        let expiry = match &mut self.queue.role {
            Role::Unconnected | Role::Connecting => Fatal::ConnectTimeout,
            Role::Admin { admin, .. } => {
                if std::mem::take(&mut admin.kept_alive) {
                    self.queue.deadline = admin.keep_alive().map(|timeout| now + timeout);
                }
                Fatal::KeepAliveTimeout
            }
            Role::Io(_) => return,
        };
        if self.queue.deadline.is_some_and(|deadline| now > deadline) {
            self.end(expiry);
        }
    }

    pub(super) fn check_controller(&mut self) {
        match &self.queue.role {
            Role::Admin { admin, .. } if admin.controller.is_removed() => self.end(Fatal::ControllerGone),
            Role::Io(member) if !member.is_current() => self.end(Fatal::ControllerGone),
            _ => {}
        }
    }

    /// Runs a command that has its buffer and all its data.
    pub(super) fn run(&mut self, tag: Tag) {
        let flight = self.flight(tag);
        let (command, plan) = (flight.command, std::mem::replace(&mut flight.plan, Ok(None)));
        let started = match (plan, &mut self.queue.role) {
            (Err(status), _) => Err(status),
            (Ok(Some(plan)), _) => self.start_io(tag, plan),
            (Ok(None), Role::Admin { admin, .. }) => {
                admin.execute(&command).and_then(|outcome| self.conclude(tag, outcome))
            }
            (Ok(None), Role::Unconnected) => self.start_connect(tag, &command),
            (Ok(None), _) => Err(Status::SEQUENCE_ERROR),
        };
        started.unwrap_or_else(|status| self.respond(tag, status, 0));
    }

    fn start_io(&mut self, tag: Tag, Plan { operation, namespaces, zeroes, .. }: Plan) -> Result<(), Status> {
        let io =
            Io { tag, operation, namespaces, payload: std::mem::take(&mut self.flight(tag).payload), zeroes };
        io.check(&self.queue.controller().ok_or(Status::SEQUENCE_ERROR)?.subsystem)?;
        self.events.push_back(Event::Io(io));
        Ok(())
    }

    fn conclude(&mut self, tag: Tag, outcome: Outcome) -> Result<(), Status> {
        let Role::Admin { admin, event_requests } = &mut self.queue.role else {
            return Err(Status::SEQUENCE_ERROR);
        };
        match outcome {
            Outcome::Done(result) => self.respond(tag, Status::SUCCESS, result),
            Outcome::Data(data) => self.respond_with_padded(tag, &data),
            Outcome::Discover => {
                self.events.push_back(Event::Discover(tag, admin.controller.host_nqn.clone()))
            }
            Outcome::Flush => {
                let plan = Plan::flush_all(&admin.controller.subsystem);
                return self.start_io(tag, plan);
            }
            Outcome::AwaitEvent if event_requests.len() == EVENT_REQUESTS_MAX => {
                return Err(Status::EVENT_LIMIT_EXCEEDED);
            }
            Outcome::AwaitEvent => event_requests.push(tag),
            Outcome::Abort(id) => {
                let aborted = event_requests
                    .extract_if(.., |request| self.commands[request.0.into()].command.id == id)
                    .next();
                aborted.inspect(|request| self.respond(*request, Status::ABORTED, 0));
                self.respond(tag, Status::SUCCESS, aborted.is_none().into());
            }
        }
        Ok(())
    }

    fn respond_with_padded(&mut self, tag: Tag, data: &[u8]) {
        let mut payload = std::mem::take(&mut self.flight(tag).payload);
        let bytes = payload.bytes_mut();
        let len = data.len().min(bytes.len());
        bytes[..len].copy_from_slice(&data[..len]);
        bytes[len..].fill(0);
        self.respond_with_data(tag, payload);
    }

    pub fn discovered(&mut self, tag: Tag, listing: &Listing) {
        let command = self.flight(tag).command;
        match log_from(discovery_log(listing, self.local), quad(command.dword12, command.dword13)) {
            Ok(log) => self.respond_with_padded(tag, &log),
            Err(status) => self.respond(tag, status, 0),
        }
        self.admit_waiting();
    }

    fn start_connect(&mut self, tag: Tag, command: &Command) -> Result<(), Status> {
        let (format, queue, size) = (
            command.dword10.get() as u16,
            (command.dword10.get() >> 16) as u16,
            command.dword11.get() as u16,
        );
        let data = ConnectData::ref_from_bytes(self.flight(tag).payload.bytes())
            .map_err(|_| Status::SGL_LENGTH_INVALID)?;
        let request = ConnectRequest {
            subsystem_nqn: unpadded(&data.subsystem_nqn),
            host_nqn: unpadded(&data.host_nqn),
            host_id: data.host_id,
            controller: data.controller.get(),
            queue,
        };
        if format != 0 {
            return Err(Status::CONNECT_INCOMPATIBLE_FORMAT);
        }
        if (1..QUEUE_ENTRIES_MAX).contains(&size) {
            self.queue.role = Role::Connecting;
            self.events.push_back(Event::Connect(tag, request));
        } else {
            self.respond(
                tag,
                Status::CONNECT_INVALID_PARAMETERS,
                std::mem::offset_of!(Command, dword11) as u64,
            );
        }
        Ok(())
    }

    /// Completes a Connect with the directory's answer.
    pub fn connected(&mut self, tag: Tag, answer: Result<Arc<Controller>, Refusal>) {
        const NO_FLOW_CONTROL: u32 = 1 << 18;
        let command = self.flight(tag).command;
        let queue = (command.dword10.get() >> 16) as u16;
        let role = answer.map_err(Refusal::completion).and_then(|controller| match controller.session() {
            _ if queue == 0 => Ok(Role::Admin {
                admin: Admin::new(controller, command.dword12.get()),
                event_requests: Vec::new(),
            }),
            Some(session) if controller.claim_queue(queue) => {
                Ok(Role::Io(Membership { controller, session, queue }))
            }
            Some(_) => {
                Err((Status::CONNECT_INVALID_PARAMETERS, std::mem::offset_of!(Command, dword10) as u64 + 2))
            }
            None => Err((Status::SEQUENCE_ERROR, 0)),
        });
        self.queue.role = Role::Unconnected;
        match role {
            Ok(role) if self.ended.is_none() => {
                let (entries, flow_control) =
                    (command.dword11.get() as u16 + 1, command.dword11.get() & NO_FLOW_CONTROL == 0);
                self.queue = Queue { role, id: queue, entries, flow_control, head: 1, deadline: None };
                self.commands.reserve(entries.into());
                self.waiting.reserve(entries.into());
                self.events.reserve(entries.into());
                self.output.reserve(entries.into());
                let id = self.queue.controller().map_or(0, |controller| controller.id);
                self.respond(tag, Status::SUCCESS, id.into());
            }
            Ok(_) => self.respond(tag, Status::ABORTED, 0),
            Err((status, result)) => self.respond(tag, status, result),
        }
    }
}
