//! One TCP connection, which carries one queue. This file moves commands and their data; `queue.rs` decides
//! what they mean.
//!
//! A command waits for buffer space, gets its data (in its capsule, or after an R2T), runs, and is answered.
//! What a host can make us hold is bounded by its queue's size and by [`BUFFERED_BYTES_MAX`].

mod connect;
mod fused;
mod queue;

use std::collections::VecDeque;
use std::mem::offset_of;
use std::time::Duration;

use slab::Slab;
use tierline_reactor::Payload;
use tierline_target::{BUFFERED_BYTES_MAX, Backend, Endpoints, Fault, Outbox, TlsProof};

use self::queue::{Queue, Role};
use crate::admin_request::{AdminRequest, Answer};
use crate::command::{Command, Completion, Sgl};
use crate::decoder::{Decoder, Piece};
use crate::io::Io;
use crate::output::Output;
use crate::pdu::{CommonHeader, FLAG_LAST, FLAG_SUCCESS, Fatal, Initialize, Pdu, Transfer};
use crate::{IN_CAPSULE_BYTES_MAX, Status, TRANSFER_BYTES_MAX};

/// Names a command in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Tag(u16);

pub struct Work(Tag, Job);

enum Job {
    Io(Io, Payload, Result<(), Status>),
    AdminRequest(Box<AdminRequest>),
    Answered(Result<Box<Answer>, Fault>),
}

enum Plan {
    Io(Io),
    /// It is decoded when it runs.
    Other,
}

#[derive(Clone, Copy)]
enum Fusion {
    Alone,
    /// With the second, once that has come.
    First(Option<Tag>),
    Second(Tag),
}

struct InFlight {
    command: Command,
    plan: Result<Plan, Status>,
    payload: Payload,
    /// The bytes that count against [`BUFFERED_BYTES_MAX`].
    buffered: usize,
    /// How much of the payload is still to come from the host.
    missing: usize,
    solicited: bool,
    fusion: Fusion,
    /// Whether it has its buffer and all its data.
    is_whole: bool,
}

impl InFlight {
    fn take_work(&mut self) -> (Result<Plan, Status>, Payload) {
        (std::mem::replace(&mut self.plan, Ok(Plan::Other)), std::mem::take(&mut self.payload))
    }
}

pub struct Connection {
    endpoints: Endpoints,
    tls: Option<TlsProof>,
    decoder: Decoder,
    output: Output,
    initialized: bool,
    queue: Queue,
    commands: Slab<InFlight>,
    /// The command whose data is arriving.
    receiving: Option<Tag>,
    waiting: VecDeque<Tag>,
    buffered: usize,
    /// The first of two fused commands, until the next command comes.
    unpaired: Option<Tag>,
    work: VecDeque<Work>,
    ended: Option<Fatal>,
}

impl tierline_target::Connection for Connection {
    type Work = Work;

    fn new(endpoints: Endpoints, now: Duration) -> Self {
        Self {
            endpoints,
            tls: None,
            decoder: Decoder::default(),
            output: Output::default(),
            initialized: false,
            queue: Queue::new(now),
            commands: Slab::new(),
            receiving: None,
            waiting: VecDeque::new(),
            buffered: 0,
            unpaired: None,
            work: VecDeque::new(),
            ended: None,
        }
    }

    fn wants_input(&self) -> bool {
        self.ended.is_none() && !self.output.outbox.is_backed_up()
    }

    fn receive(&mut self, mut input: &[u8]) {
        self.check_controller();
        while self.ended.is_none() {
            let handled = match self.decoder.next(&mut input) {
                Ok(None) => break,
                Ok(Some(Piece::Header { pdu, flags, data_len })) => self.on_header(pdu, flags, data_len),
                Ok(Some(Piece::Data(data))) => self.on_data(data),
                Ok(Some(Piece::End { intact })) => self.on_data_end(intact),
                Err(fatal) => Err(fatal),
            };
            handled.unwrap_or_else(|fatal| self.end(fatal));
        }
        self.admit_waiting();
    }

    fn outbox(&self) -> &Outbox {
        &self.output.outbox
    }

    fn sent(&mut self, bytes: usize) {
        self.output.outbox.advance(bytes);
        self.admit_waiting();
    }

    fn next_work(&mut self) -> Option<Work> {
        self.work.pop_front()
    }

    async fn perform(Work(_, job): &mut Work, backend: &impl Backend) {
        if let Job::Io(io, payload, result) = job {
            *result = io.perform(backend, payload).await;
        } else if let Job::AdminRequest(admin_request) =
            std::mem::replace(job, Job::Answered(Err(Fault::Gone)))
        {
            *job = Job::Answered(Box::pin(admin_request.perform(backend)).await.map(Box::new));
        }
    }

    fn finish(&mut self, Work(tag, job): Work) {
        match job {
            _ if self.ended.is_some() => {}
            // The daemon is stopping. Without an answer, the host sends the command again later.
            Job::Io(_, _, Err(Status::ABORTED)) | Job::Answered(Err(Fault::Gone)) | Job::AdminRequest(_) => {
                self.close()
            }
            Job::Io(io, payload, Ok(())) if io.returns_data() => self.respond_with_data(tag, payload),
            Job::Io(_, _, result) => match (self.flight(tag).fusion, result.err().unwrap_or(Status::SUCCESS))
            {
                (Fusion::Second(first), status) => self.answer_pair(first, tag, status),
                (_, status) => self.respond(tag, status, 0),
            },
            Job::Answered(answer) => {
                let concluded =
                    answer.map_err(Status::from).and_then(|answer| self.conclude_admin_request(tag, *answer));
                concluded.unwrap_or_else(|status| self.respond(tag, status, 0));
            }
        }
        self.admit_waiting();
    }

    fn tick(&mut self, now: Duration) {
        self.check_controller();
        self.send_notices();
        if let Some(fatal) = self.queue.expiry(now) {
            self.end(fatal);
        }
    }

    fn is_logged_in(&self) -> bool {
        self.queue.is_trusted
    }

    fn has_ended(&self) -> bool {
        self.ended.is_some()
    }

    fn close(&mut self) {
        self.ended.get_or_insert(Fatal::ControllerGone);
        self.waiting.clear();
        self.work.clear();
        self.queue.role = Role::Unconnected;
    }
}

impl Connection {
    /// For a connection whose bytes pass through TLS.
    pub fn over_tls(self, proof: TlsProof) -> Self {
        Self { tls: Some(proof), ..self }
    }

    /// Why the connection is over.
    pub fn ended(&self) -> Option<Fatal> {
        self.ended
    }

    fn end(&mut self, fatal: Fatal) {
        if self.ended.is_none() {
            if let Some(report) = fatal.report() {
                self.output.push(&Pdu::ControllerTerminate(report), 0, self.decoder.last_header());
            }
            tracing::warn!("ended the connection from {}: {fatal}", self.endpoints.peer);
            self.ended = Some(fatal);
            tierline_target::Connection::close(self);
        }
    }

    fn start(&mut self, tag: Tag, job: Job) {
        self.work.push_back(Work(tag, job));
    }

    fn on_header(&mut self, pdu: Pdu, flags: u8, data_len: usize) -> Result<(), Fatal> {
        match pdu {
            Pdu::HostTerminate(report) => Err(Fatal::Terminated(report.status.get())),
            Pdu::InitializeRequest(request) if !self.initialized => self.initialize(&request, data_len),
            Pdu::Command(command) if self.initialized => self.on_command(command, data_len),
            Pdu::HostData(transfer) if self.initialized => self.on_transfer(&transfer, flags, data_len),
            Pdu::InitializeRequest(_) | Pdu::Command(_) | Pdu::HostData(_) => Err(Fatal::Sequence),
            _ => Err(Fatal::InvalidField(offset_of!(CommonHeader, kind) as u32)),
        }
    }

    fn initialize(&mut self, request: &Initialize, data_len: usize) -> Result<(), Fatal> {
        if data_len > 0 {
            return Err(Fatal::InvalidField(offset_of!(CommonHeader, pdu_len) as u32));
        }
        if request.version != 0 {
            return Err(Fatal::Unsupported(specific(offset_of!(Initialize, version))));
        }
        if request.alignment > 31 {
            return Err(Fatal::InvalidField(specific(offset_of!(Initialize, alignment))));
        }
        let digests = request.digests();
        self.output.push(
            &Pdu::InitializeResponse(Initialize::new(digests, TRANSFER_BYTES_MAX as u32)),
            0,
            &[],
        );
        (self.decoder.digests, self.output.digests) = (digests, digests);
        (self.output.alignment, self.initialized) = ((usize::from(request.alignment) + 1) * 4, true);
        Ok(())
    }

    fn on_command(&mut self, command: Command, in_capsule: usize) -> Result<(), Fatal> {
        if in_capsule > IN_CAPSULE_BYTES_MAX {
            return Err(Fatal::LimitExceeded);
        }
        if self.commands.len() >= usize::from(self.queue.entries) {
            return Err(Fatal::Sequence);
        }
        let plan = check_transfer(&command, in_capsule).and_then(|()| self.plan(&command));
        let flight = InFlight {
            command,
            plan,
            payload: Payload::default(),
            buffered: 0,
            missing: 0,
            solicited: false,
            fusion: Fusion::Alone,
            is_whole: false,
        };
        let tag = Tag(self.commands.insert(flight) as u16);
        self.queue.advance_head();
        self.pair(tag);
        if in_capsule > 0 {
            self.give_buffer(tag, in_capsule);
            self.receiving = Some(tag);
        } else if self.flight(tag).plan.is_err() || command.sgl.len == 0 {
            self.run(tag);
        } else {
            self.waiting.push_back(tag);
        }
        Ok(())
    }

    fn flight(&mut self, tag: Tag) -> &mut InFlight {
        &mut self.commands[tag.0.into()]
    }

    fn give_buffer(&mut self, tag: Tag, len: usize) {
        let flight = self.flight(tag);
        let offset = if let Ok(Plan::Io(io)) = &flight.plan { io.offset } else { 0 };
        (flight.payload, flight.buffered, flight.missing) = (Payload::recycled(offset, len), len, len);
        self.buffered += len;
    }

    fn admit_waiting(&mut self) {
        while self.buffered + self.output.outbox.payload_bytes() < BUFFERED_BYTES_MAX
            && let Some(tag) = self.waiting.pop_front()
        {
            let command = self.flight(tag).command;
            self.give_buffer(tag, command.sgl.len.get() as usize);
            if command.sends_data() {
                self.flight(tag).solicited = true;
                let transfer = Transfer {
                    command: command.id,
                    tag: tag.0.into(),
                    len: command.sgl.len,
                    ..Transfer::default()
                };
                self.output.push(&Pdu::ReadyToTransfer(transfer), 0, &[]);
            } else {
                self.run(tag);
            }
        }
    }

    fn on_transfer(&mut self, transfer: &Transfer, flags: u8, data_len: usize) -> Result<(), Fatal> {
        let invalid = |offset| Err(Fatal::InvalidField(specific(offset)));
        let Some(flight) = self.commands.get(transfer.tag.get().into()).filter(|flight| flight.solicited)
        else {
            return invalid(offset_of!(Transfer, tag));
        };
        if flight.command.id != transfer.command {
            return invalid(offset_of!(Transfer, command));
        }
        if data_len == 0 || transfer.len.get() as usize != data_len {
            return invalid(offset_of!(Transfer, len));
        }
        if transfer.offset.get() as usize != flight.buffered - flight.missing || data_len > flight.missing {
            return Err(Fatal::OutOfRange);
        }
        if flags & FLAG_LAST != 0 && data_len < flight.missing {
            return Err(Fatal::InvalidField(offset_of!(CommonHeader, flags) as u32));
        }
        self.receiving = Some(Tag(transfer.tag.get()));
        Ok(())
    }

    fn on_data(&mut self, data: &[u8]) -> Result<(), Fatal> {
        let flight = self.flight(self.receiving.ok_or(Fatal::Sequence)?);
        flight.payload.bytes_mut()[flight.buffered - flight.missing..][..data.len()].copy_from_slice(data);
        flight.missing -= data.len();
        Ok(())
    }

    fn on_data_end(&mut self, intact: bool) -> Result<(), Fatal> {
        let tag = self.receiving.take().ok_or(Fatal::Sequence)?;
        let flight = self.flight(tag);
        if !intact {
            // The header was sound, so only this command is lost (NVMe/TCP 3.5.1).
            flight.plan = Err(Status::TRANSIENT_TRANSPORT_ERROR);
        }
        if flight.missing == 0 {
            flight.solicited = false;
            self.run(tag);
        }
        Ok(())
    }

    /// Ends a command, and returns its identifier unless there is nobody left to tell.
    fn retire(&mut self, tag: Tag) -> Option<zerocopy::little_endian::U16> {
        let flight = self.commands.remove(tag.0.into());
        self.buffered -= flight.buffered;
        self.ended.is_none().then_some(flight.command.id)
    }

    fn respond(&mut self, tag: Tag, status: Status, result: u64) {
        if let Some(id) = self.retire(tag) {
            let (queue_head, queue) = (self.queue.head().into(), self.queue.id.into());
            let completion =
                Completion { result: result.into(), queue_head, queue, id, status: status.field().into() };
            self.output.push(&Pdu::Response(completion), 0, &[]);
        }
    }

    fn respond_with_data(&mut self, tag: Tag, data: Payload) {
        // Without flow control there is no queue head to report, and the data can stand for the response.
        let success = if self.queue.flow_control { 0 } else { FLAG_SUCCESS };
        if self.ended.is_none() {
            let transfer = Transfer {
                command: self.flight(tag).command.id,
                len: (data.bytes().len() as u32).into(),
                ..Transfer::default()
            };
            self.output.push_payload(&Pdu::ControllerData(transfer), FLAG_LAST | success, data);
        }
        if success == 0 { self.respond(tag, Status::SUCCESS, 0) } else { _ = self.retire(tag) }
    }
}

/// The offset in a PDU of a field of its specific header.
fn specific(offset: usize) -> u32 {
    (size_of::<CommonHeader>() + offset) as u32
}

/// Checks how a command says that its data moves.
fn check_transfer(command: &Command, in_capsule: usize) -> Result<(), Status> {
    let (sgl, len) = (command.sgl, command.sgl.len.get() as usize);
    match sgl.kind {
        _ if len > TRANSFER_BYTES_MAX => Err(Status::INVALID_FIELD),
        _ if len == 0 && in_capsule == 0 => Ok(()),
        Sgl::IN_CAPSULE if sgl.offset != 0 => Err(Status::SGL_OFFSET_INVALID),
        Sgl::IN_CAPSULE if len != in_capsule => Err(Status::SGL_LENGTH_INVALID),
        Sgl::IN_CAPSULE if command.sends_data() => Ok(()),
        Sgl::TRANSPORT if in_capsule == 0 => Ok(()),
        _ => Err(Status::SGL_TYPE_INVALID),
    }
}
