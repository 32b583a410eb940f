//! What a connection's queue is for, and running the commands that suit it.

use std::time::Duration;

use tierline_target::{Connection as _, LOGIN_TIME_MAX, Nexuses};

use super::{Connection, Fusion, Job, Plan, Tag};
use crate::admin::{Admin, EVENT_REQUESTS_MAX, Outcome};
use crate::admin_request::{AdminRequest, Answer};
use crate::authentication::Authentication;
use crate::command::{ALL_NAMESPACES, Command, fabrics, opcode, quad};
use crate::controller::Controller;
use crate::io::{Io, fill_from};
use crate::pdu::Fatal;
use crate::{Status, logs};

/// An I/O queue's place at its controller, given up when dropped.
pub struct Membership {
    pub controller: Controller,
    pub nexuses: Nexuses,
    pub life: u32,
    pub queue: u16,
}

impl Membership {
    fn is_current(&self) -> bool {
        self.controller.life() == Some(self.life)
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
    Admin { admin: Box<Admin>, event_requests: Vec<Tag> },
    Io(Membership),
}

pub struct Queue {
    pub role: Role,
    pub id: u16,
    pub entries: u16,
    pub flow_control: bool,
    pub head: u16,
    /// `None` if the host has no secret, and while it is at work.
    pub authentication: Option<Box<Authentication>>,
    /// Whether the queue is connected, and its host has proved any secret.
    pub is_trusted: bool,
    /// Commands that were refused because it was not.
    pub refusals: u8,
    login_deadline: Duration,
    keep_alive_deadline: Option<Duration>,
}

impl Queue {
    pub fn new(now: Duration) -> Self {
        Self {
            role: Role::Unconnected,
            id: 0,
            entries: 2,
            flow_control: true,
            head: 0,
            authentication: None,
            is_trusted: false,
            refusals: 0,
            login_deadline: now + LOGIN_TIME_MAX,
            keep_alive_deadline: None,
        }
    }

    pub fn advance_head(&mut self) {
        self.head = if self.head + 1 >= self.entries { 0 } else { self.head + 1 };
    }

    /// As a completion reports it.
    pub fn head(&self) -> u16 {
        if self.flow_control { self.head } else { 0xffff }
    }

    pub fn expiry(&mut self, now: Duration) -> Option<Fatal> {
        if !self.is_trusted {
            return (now > self.login_deadline).then_some(Fatal::ConnectTimeout);
        }
        if let Role::Admin { admin, .. } = &mut self.role
            && std::mem::take(&mut admin.kept_alive)
        {
            self.keep_alive_deadline = admin.keep_alive().map(|timeout| now + timeout);
        }
        self.keep_alive_deadline.is_some_and(|deadline| now > deadline).then_some(Fatal::KeepAliveTimeout)
    }
}

impl Connection {
    pub(super) fn plan(&mut self, command: &Command) -> Result<Plan, Status> {
        let is_trusted = self.queue.is_trusted;
        match (&mut self.queue.role, command.fabrics_type()) {
            (Role::Io(member), None) if is_trusted => {
                if command.opcode == opcode::FLUSH
                    && command.namespace == ALL_NAMESPACES
                    && command.fuse() == 0
                {
                    return Ok(Plan::Other);
                }
                Io::of(command, &mut member.nexuses, !member.controller.caches_writes()).map(Plan::Io)
            }
            _ if command.fuse() != 0 && is_trusted => Err(Status::INVALID_FIELD),
            (Role::Unconnected, Some(fabrics::CONNECT)) => Ok(Plan::Other),
            (Role::Unconnected | Role::Connecting, _) => Err(self.refuse_early(Status::SEQUENCE_ERROR)),
            (_, Some(fabrics::AUTHENTICATION_SEND | fabrics::AUTHENTICATION_RECEIVE)) => Ok(Plan::Other),
            _ if !is_trusted => Err(self.refuse_early(Status::AUTHENTICATION_REQUIRED)),
            (Role::Admin { .. }, _) => Ok(Plan::Other),
            (Role::Io(_), _) => Err(Status::SEQUENCE_ERROR),
        }
    }

    pub(super) fn send_notices(&mut self) {
        while let Role::Admin { admin, event_requests } = &mut self.queue.role
            && !event_requests.is_empty()
            && let Some(event) = admin.notices.take_event(&admin.controller.session)
        {
            let request = event_requests.remove(0);
            self.respond(request, Status::SUCCESS, event);
        }
    }

    pub(super) fn check_controller(&mut self) {
        match &self.queue.role {
            Role::Admin { admin, .. } if admin.controller.session.has_ended() => self.close(),
            Role::Io(member) if !member.is_current() => self.close(),
            _ => {}
        }
    }

    /// Runs a command that has its buffer and all its data.
    pub(super) fn run(&mut self, tag: Tag) {
        let flight = self.flight(tag);
        flight.is_whole = true;
        let (plan, payload) = match flight.fusion {
            Fusion::Alone => flight.take_work(),
            Fusion::First(None) => return,
            Fusion::First(Some(second)) => return self.run_pair(tag, second),
            Fusion::Second(first) => return self.run_pair(first, tag),
        };
        let started = plan.and_then(|plan| match plan {
            Plan::Io(io) => {
                self.start(tag, Job::Io(io, payload, Ok(())));
                Ok(())
            }
            Plan::Other => {
                self.flight(tag).payload = payload;
                self.run_other(tag)
            }
        });
        started.unwrap_or_else(|status| self.respond(tag, status, 0));
    }

    fn run_other(&mut self, tag: Tag) -> Result<(), Status> {
        let command = self.flight(tag).command;
        let outcome = match (&mut self.queue.role, command.fabrics_type()) {
            (Role::Unconnected, Some(fabrics::CONNECT)) => return self.start_connect(tag, &command),
            (_, Some(fabrics::AUTHENTICATION_SEND | fabrics::AUTHENTICATION_RECEIVE)) => {
                return self.authenticate(tag, &command);
            }
            (Role::Admin { admin, .. }, _) => admin.execute(&command)?,
            (Role::Io(member), None) => {
                Outcome::AdminRequest(AdminRequest::FlushAll(member.controller.session.clone()))
            }
            _ => return Err(Status::SEQUENCE_ERROR),
        };
        self.conclude(tag, outcome)
    }

    pub(super) fn conclude(&mut self, tag: Tag, outcome: Outcome) -> Result<(), Status> {
        match (outcome, &mut self.queue.role) {
            (Outcome::Done(result), _) => self.respond(tag, Status::SUCCESS, result),
            (Outcome::Data(data), _) => {
                let mut payload = std::mem::take(&mut self.flight(tag).payload);
                fill_from(&mut payload, &data);
                self.respond_with_data(tag, payload);
            }
            (Outcome::Log(log), _) => {
                let command = self.flight(tag).command;
                return self.conclude(
                    tag,
                    Outcome::Data(logs::from_offset(log, quad(command.dword12, command.dword13))?),
                );
            }
            (Outcome::AdminRequest(admin_request), _) => {
                self.start(tag, Job::AdminRequest(Box::new(admin_request)))
            }
            (Outcome::AwaitEvent, Role::Admin { event_requests, .. })
                if event_requests.len() < EVENT_REQUESTS_MAX =>
            {
                event_requests.push(tag)
            }
            (Outcome::Abort(id), Role::Admin { event_requests, .. }) => {
                let aborted = event_requests
                    .extract_if(.., |request| self.commands[request.0.into()].command.id == id)
                    .next();
                aborted.inspect(|request| self.respond(*request, Status::ABORTED, 0));
                self.respond(tag, Status::SUCCESS, aborted.is_none().into());
            }
            (Outcome::AwaitEvent | Outcome::Abort(_), _) => return Err(Status::EVENT_LIMIT_EXCEEDED),
        }
        Ok(())
    }

    pub(super) fn conclude_admin_request(&mut self, tag: Tag, answer: Answer) -> Result<(), Status> {
        match answer {
            Answer::Admitted(applicant, admission) => self.connected(tag, applicant, admission),
            Answer::Refused(refusal) => self.refuse_connect(tag, super::connect::completion_of(refusal)),
            Answer::Authentication(authentication) => {
                self.queue.is_trusted = authentication.is_proved;
                self.queue.authentication = Some(authentication);
                self.respond(tag, Status::SUCCESS, 0);
            }
            Answer::Log(log) => return self.conclude(tag, Outcome::Log(log)),
            Answer::Data(data) => return self.conclude(tag, Outcome::Data(data)),
            Answer::OnStandby => return Err(Status::PATH_INACCESSIBLE),
            Answer::Done => self.respond(tag, Status::SUCCESS, 0),
        }
        Ok(())
    }
}
