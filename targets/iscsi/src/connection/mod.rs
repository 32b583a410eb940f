//! One TCP connection, which is one session. This file takes PDUs apart and numbers the answers; the others
//! each handle one kind of request.

mod commands;
mod discovery;
mod management;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use tierline_scsi::{Port, Task};
use tierline_target::{Backend, Endpoints, LOGIN_TIME_MAX, Outbox};
use zerocopy::IntoBytes;

use self::commands::Commands;
use self::discovery::{Conversation, SendTargets};
use self::management::{Pending, Reset};
use crate::COMMANDS_MAX;
use crate::decoder::{Decoder, Piece};
use crate::login::{Login, Progress, status};
use crate::negotiation::Parameters;
use crate::output::Output;
use crate::pdu::{Fatal, Header, NO_TAG, opcode};
use crate::text::TEXT_BYTES_MAX;

const DISCOVERY_TIME_MAX: Duration = Duration::from_secs(60);

/// Why a PDU is rejected (11.17.1).
mod reason {
    pub const DATA_DIGEST: u8 = 0x02;
    pub const PROTOCOL_ERROR: u8 = 0x04;
    pub const NOT_SUPPORTED: u8 = 0x05;
    pub const TOO_MANY_IMMEDIATE: u8 = 0x06;
}

pub struct Work(Job);

enum Job {
    Task(usize, Task),
    Login(Box<Login>),
    SendTargets(Box<SendTargets>),
    Reset(Box<Reset>),
}

/// Where the data of the PDU that is arriving goes.
#[derive(Clone, Copy)]
enum Sink {
    /// The PDU is ignored.
    Nowhere,
    /// The PDU is handled once it is whole.
    Buffer,
    Command(usize),
}

pub struct Connection {
    endpoints: Endpoints,
    opened: Duration,
    decoder: Decoder,
    output: Output,
    /// Of the PDU that is arriving.
    header: Header,
    sink: Sink,
    buffer: Vec<u8>,
    /// `None` while it is at work, and after it.
    login: Option<Box<Login>>,
    /// `None` until the host has logged in.
    port: Option<Rc<Port>>,
    parameters: Parameters,
    status_sequence: u32,
    /// The command numbers that the host may use are this and the `window` after it.
    next_command: u32,
    window: u32,
    commands: Commands,
    conversation: Conversation,
    pending: Vec<Pending>,
    jobs: VecDeque<Job>,
    has_ended: bool,
}

impl tierline_target::Connection for Connection {
    type Work = Work;

    fn new(endpoints: Endpoints, now: Duration) -> Self {
        Self {
            endpoints,
            opened: now,
            decoder: Decoder::default(),
            output: Output::default(),
            header: Header::default(),
            sink: Sink::Nowhere,
            buffer: Vec::new(),
            login: Some(Box::new(Login::new(endpoints))),
            port: None,
            parameters: Parameters::default(),
            status_sequence: 0,
            next_command: 0,
            window: 0,
            commands: Commands::default(),
            conversation: Conversation::default(),
            pending: Vec::new(),
            jobs: VecDeque::new(),
            has_ended: false,
        }
    }

    fn wants_input(&self) -> bool {
        !self.has_ended && !self.output.outbox.is_backed_up()
    }

    fn receive(&mut self, mut input: &[u8]) {
        self.check_session();
        while !self.has_ended {
            let handled = match self.decoder.next(&mut input) {
                Ok(None) => break,
                Ok(Some(Piece::Header(header))) => self.on_header(header).map(|sink| self.sink = sink),
                Ok(Some(Piece::Data(data))) => {
                    self.on_data(data);
                    Ok(())
                }
                Ok(Some(Piece::End)) => self.on_end(),
                Err(fatal) => Err(fatal),
            };
            handled.unwrap_or_else(|fatal| self.end(fatal));
        }
    }

    fn outbox(&self) -> &Outbox {
        &self.output.outbox
    }

    fn sent(&mut self, bytes: usize) {
        self.output.outbox.advance(bytes);
        self.admit_waiting();
    }

    fn next_work(&mut self) -> Option<Work> {
        self.jobs.pop_front().map(Work)
    }

    async fn perform(Work(job): &mut Work, backend: &impl Backend) {
        match job {
            Job::Task(_, task) => task.execute(backend).await,
            Job::Login(login) => Box::pin(login.respond(backend)).await,
            Job::SendTargets(request) => Box::pin(request.perform(backend)).await,
            Job::Reset(reset) => Box::pin(reset.perform(backend)).await,
        }
    }

    fn finish(&mut self, Work(job): Work) {
        match job {
            _ if self.has_ended => {}
            Job::Task(slot, task) => self.complete(slot, task),
            Job::Login(login) => self.answer_login(login),
            Job::SendTargets(request) => self.answer_send_targets(*request),
            Job::Reset(reset) => self.finish_reset(&reset),
        }
    }

    fn tick(&mut self, now: Duration) {
        self.check_session();
        let limit = match &self.port {
            None => LOGIN_TIME_MAX,
            Some(port) if port.session.export.is_discovery() => DISCOVERY_TIME_MAX,
            Some(_) => return,
        };
        if now > self.opened + limit {
            self.end(Fatal::Timeout);
        }
    }

    fn is_logged_in(&self) -> bool {
        self.port.is_some()
    }

    fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn close(&mut self) {
        self.has_ended = true;
        self.jobs.clear();
        self.port.iter().for_each(|port| port.session.end());
    }
}

impl Connection {
    fn close(&mut self) {
        tierline_target::Connection::close(self);
    }

    fn check_session(&mut self) {
        if self.port.as_ref().is_some_and(|port| port.session.has_ended()) {
            self.close();
        }
    }

    fn end(&mut self, fatal: Fatal) {
        match fatal {
            _ if self.has_ended => return,
            Fatal::DataDigest => self.reject(reason::DATA_DIGEST),
            Fatal::Sequence if self.port.is_some() => self.reject(reason::PROTOCOL_ERROR),
            Fatal::NotLoggedIn if self.login.as_ref().is_some_and(|login| login.has_begun()) => {
                self.respond(Login::failure(&self.header, status::INVALID_DURING_LOGIN), &[]);
            }
            _ => {}
        }
        tracing::warn!("ended the connection from {}: {fatal}", self.endpoints.peer);
        self.close();
    }

    fn on_header(&mut self, header: Header) -> Result<Sink, Fatal> {
        self.header = header;
        self.buffer.clear();
        let Some(is_discovery) = self.port.as_ref().map(|port| port.session.export.is_discovery()) else {
            return match header.kind() {
                opcode::LOGIN if header.data_bytes() > TEXT_BYTES_MAX => Err(Fatal::TooLong),
                opcode::LOGIN if self.login.is_none() => Err(Fatal::Sequence),
                opcode::LOGIN => Ok(Sink::Buffer),
                _ => Err(Fatal::NotLoggedIn),
            };
        };
        match header.kind() {
            opcode::COMMAND | opcode::DATA_OUT | opcode::MANAGE if is_discovery => Err(Fatal::NotLoggedIn),
            opcode::LOGIN => Err(Fatal::Sequence),
            opcode::DATA_OUT => Ok(self.on_data_out()),
            ..=opcode::LOGOUT if !self.take_number(&header) => Ok(Sink::Nowhere),
            opcode::COMMAND => self.on_command(),
            _ => Ok(Sink::Buffer),
        }
    }

    fn on_data(&mut self, data: &[u8]) {
        match self.sink {
            Sink::Nowhere => {}
            Sink::Buffer => self.buffer.extend_from_slice(data),
            Sink::Command(slot) => self.commands.store(slot, data),
        }
    }

    fn on_end(&mut self) -> Result<(), Fatal> {
        match (self.sink, self.header.kind()) {
            (Sink::Nowhere, _) => {}
            (Sink::Command(slot), _) => self.on_command_data_end(slot),
            (_, opcode::LOGIN) => {
                let mut login = self.login.take().ok_or(Fatal::Sequence)?;
                login.request = self.header;
                login.text.extend(&self.buffer);
                self.next_command = self.header.sequence.get();
                self.jobs.push_back(Job::Login(login));
            }
            (_, opcode::NOP_OUT) if self.header.task == NO_TAG => {}
            (_, opcode::NOP_OUT) => {
                let mut echo = std::mem::take(&mut self.buffer);
                echo.truncate(self.parameters.segment_bytes);
                let answer = Header::answering(&self.header, opcode::NOP_IN);
                self.respond(Header { lun: self.header.lun, transfer: NO_TAG, ..answer }, &echo);
            }
            (_, opcode::TEXT) => self.on_text(),
            (_, opcode::MANAGE) => self.on_management(),
            (_, opcode::LOGOUT) => self.on_logout(),
            _ => self.reject(reason::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn answer_login(&mut self, mut login: Box<Login>) {
        let (header, text) = std::mem::take(&mut login.response);
        self.respond(header, &text.0);
        match login.progress {
            Progress::Continuing => self.login = Some(login),
            Progress::Denied => self.close(),
            Progress::Complete(session) => {
                self.parameters = login.parameters;
                (self.decoder.digests, self.output.digests) =
                    (self.parameters.digests, self.parameters.digests);
                self.commands.reserve();
                self.jobs.reserve(COMMANDS_MAX);
                self.output.outbox.reserve(COMMANDS_MAX);
                self.port = Some(Port::new(session));
            }
        }
    }

    /// Says whether a request is inside the command window. One that is not is ignored (4.2.2.1).
    fn take_number(&mut self, request: &Header) -> bool {
        request.opcode & opcode::IMMEDIATE != 0 || self.pass_number(request.sequence.get())
    }

    fn pass_number(&mut self, number: u32) -> bool {
        let skipped = number.wrapping_sub(self.next_command);
        let is_inside = skipped < self.window;
        if is_inside {
            (self.next_command, self.window) = (number.wrapping_add(1), self.window - skipped - 1);
        }
        is_inside
    }

    /// Fills in the command window, which opens as far as there is room and never shrinks.
    fn with_window(&mut self, header: Header) -> Header {
        self.window = self.window.max(COMMANDS_MAX.saturating_sub(self.commands.len()) as u32);
        let window_end = self.next_command.wrapping_add(self.window).wrapping_sub(1).into();
        Header { expected: self.next_command.into(), window_end, ..header }
    }

    /// For a PDU that ends a request.
    fn numbered(&mut self, header: Header) -> Header {
        let sequence = self.status_sequence.into();
        self.status_sequence = self.status_sequence.wrapping_add(1);
        self.with_window(Header { sequence, ..header })
    }

    fn respond(&mut self, header: Header, data: &[u8]) {
        let header = self.numbered(header);
        self.output.push(header, data);
    }

    /// Rejects the latest PDU.
    fn reject(&mut self, reason: u8) {
        let rejected = self.header;
        let header =
            Header { response: reason, task: NO_TAG, ..Header::answering(&rejected, opcode::REJECT) };
        self.respond(header, rejected.as_bytes());
    }
}
