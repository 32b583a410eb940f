//! SCSI commands and their data.
//!
//! A command waits for buffer space and its turn, gets its data (unasked, and then after each R2T), runs, and
//! is answered. What a host can make us hold is bounded by the window and by [`BUFFERED_BYTES_MAX`].

use std::collections::VecDeque;

use slab::Slab;
use tierline_reactor::Payload;
use tierline_scsi::{Failure, Sense, Task, Transfer};
use tierline_target::BUFFERED_BYTES_MAX;
use zerocopy::big_endian::U32;

use super::{Connection, Job, Sink, reason};
use crate::COMMANDS_MAX;
use crate::pdu::{Fatal, Header, NO_TAG, flag, opcode};

/// Beyond the window.
const IMMEDIATE_COMMANDS_MAX: usize = 16;
/// Task attributes (11.3.1).
const ORDERED: u8 = 2;
const HEAD_OF_QUEUE: u8 = 3;

/// The Data-Out PDUs that are due.
#[derive(Clone, Copy)]
struct Burst {
    tag: U32,
    end: usize,
    next_number: u32,
}

struct Command {
    request: Header,
    /// `None` while it runs.
    task: Option<Task>,
    /// How much of the host's data the task takes.
    needed: usize,
    received: usize,
    burst: Option<Burst>,
    r2ts_sent: u32,
    /// The bytes that count against [`BUFFERED_BYTES_MAX`], once it has its turn.
    admitted: Option<usize>,
    is_aborted: bool,
}

impl Command {
    fn is_ordered(&self) -> bool {
        self.request.flags & 7 == ORDERED
    }

    fn lose_data(&mut self) {
        self.task.iter_mut().for_each(|task| task.result = Err(Sense::DATA_LOST_IN_TRANSIT.into()));
    }

    /// Makes room for the first `len` bytes of the data.
    fn make_room(&mut self, len: usize) {
        if let Some(task) = self.task.as_mut().filter(|task| task.payload.bytes().len() < len) {
            let old = std::mem::replace(&mut task.payload, Payload::recycled(task.offset, len));
            let kept = self.received.min(old.bytes().len());
            task.payload.bytes_mut()[..kept].copy_from_slice(&old.bytes()[..kept]);
        }
    }
}

#[derive(Default)]
pub(super) struct Commands {
    all: Slab<Command>,
    waiting: VecDeque<usize>,
    buffered: usize,
    /// Whether an ordered command has its turn.
    is_exclusive: bool,
    /// Tells an R2T from the earlier ones of its slot.
    r2ts_sent: u16,
}

impl Commands {
    pub fn reserve(&mut self) {
        self.all.reserve(COMMANDS_MAX);
        self.waiting.reserve(COMMANDS_MAX);
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn store(&mut self, slot: usize, data: &[u8]) {
        let command = &mut self.all[slot];
        if let Some(room) =
            command.task.as_mut().and_then(|task| task.payload.bytes_mut().get_mut(command.received..))
        {
            let len = room.len().min(data.len());
            room[..len].copy_from_slice(&data[..len]);
        }
        command.received += data.len();
    }

    /// Ends the chosen commands without an answer, and says whether there were any. Those that are running
    /// cannot be called back.
    pub fn abort(&mut self, is_chosen: impl Fn(&Header) -> bool) -> bool {
        let chosen: Vec<_> = self
            .all
            .iter()
            .filter(|(_, command)| is_chosen(&command.request))
            .map(|(slot, _)| slot)
            .collect();
        self.waiting.retain(|slot| !chosen.contains(slot));
        for slot in &chosen {
            self.all[*slot].is_aborted = true;
            if self.all[*slot].task.is_some() {
                self.remove(*slot);
            }
        }
        !chosen.is_empty()
    }

    pub fn has_aborted(&self) -> bool {
        self.all.iter().any(|(_, command)| command.is_aborted)
    }

    fn remove(&mut self, slot: usize) -> Command {
        let command = self.all.remove(slot);
        self.buffered -= command.admitted.unwrap_or(0);
        self.is_exclusive &= command.admitted.is_none();
        command
    }

    fn next_in_turn(&mut self) -> Option<usize> {
        let (is_alone, is_exclusive) = (self.all.len() == self.waiting.len(), self.is_exclusive);
        let slot =
            self.waiting.pop_front_if(|slot| is_alone || !is_exclusive && !self.all[*slot].is_ordered())?;
        let command = &mut self.all[slot];
        let bytes = match command.task.as_ref()?.transfer {
            Transfer::In(len) => len,
            Transfer::Out(_) | Transfer::None => command.needed,
        };
        (command.admitted, self.is_exclusive) = (Some(bytes), command.is_ordered());
        self.buffered += bytes;
        command.make_room(command.needed);
        Some(slot)
    }
}

impl Connection {
    pub(super) fn on_command(&mut self) -> Result<Sink, Fatal> {
        let (request, port) = (self.header, self.port.as_ref().ok_or(Fatal::NotLoggedIn)?);
        if request.opcode & opcode::IMMEDIATE != 0
            && self.commands.len() + self.window as usize >= COMMANDS_MAX + IMMEDIATE_COMMANDS_MAX
        {
            self.reject(reason::TOO_MANY_IMMEDIATE);
            return Ok(Sink::Nowhere);
        }
        let offered = if request.has(flag::WRITE) { request.transfer.get() as usize } else { 0 };
        let first_burst = offered.min(self.parameters.first_burst_bytes);
        if request.data_bytes() > if self.parameters.immediate_data { first_burst } else { 0 } {
            return Err(Fatal::Sequence);
        }
        let unasked = if request.has(flag::FINAL) || self.parameters.initial_r2t {
            request.data_bytes()
        } else {
            first_burst
        };

        let task = Task::new(port, request.lun.get(), request.cdb(), offered);
        let needed = if let Transfer::Out(wanted) = task.transfer { wanted.min(offered) } else { 0 };
        let burst = Some(Burst { tag: NO_TAG, end: unasked, next_number: 0 });
        let command = Command {
            request,
            task: Some(task),
            needed,
            received: 0,
            burst,
            r2ts_sent: 0,
            admitted: None,
            is_aborted: false,
        };
        let slot = self.commands.all.insert(command);
        if request.flags & 7 == HEAD_OF_QUEUE {
            self.commands.waiting.push_front(slot);
        } else {
            self.commands.waiting.push_back(slot);
        }
        self.admit_waiting();
        self.commands.all[slot].make_room(unasked.min(needed));
        Ok(Sink::Command(slot))
    }

    /// Data for no command is ignored, since that may have been aborted.
    pub(super) fn on_data_out(&mut self) -> Sink {
        let header = self.header;
        let is_meant = |command: &Command| {
            command.request.task == header.task
                && command.burst.is_some_and(|burst| burst.tag == header.transfer)
        };
        let slot = match header.transfer {
            NO_TAG => self.commands.all.iter().find_map(|(slot, command)| is_meant(command).then_some(slot)),
            tag => Some(usize::from(tag.get() as u16))
                .filter(|slot| self.commands.all.get(*slot).is_some_and(is_meant)),
        };
        let Some((slot, command)) = slot.map(|slot| (slot, &mut self.commands.all[slot])) else {
            return Sink::Nowhere;
        };
        let is_next = command.burst.as_mut().is_some_and(|burst| {
            burst.next_number = burst.next_number.wrapping_add(1);
            header.data_sequence == burst.next_number.wrapping_sub(1)
                && header.offset.get() as usize == command.received
                && command.received + header.data_bytes() <= burst.end
        });
        if !is_next {
            command.lose_data();
        }
        Sink::Command(slot)
    }

    pub(super) fn on_command_data_end(&mut self, slot: usize) {
        let command = &mut self.commands.all[slot];
        let is_last = self.header.kind() == opcode::DATA_OUT && self.header.has(flag::FINAL);
        if let Some(burst) = command.burst.take_if(|burst| is_last || command.received >= burst.end) {
            if burst.tag != NO_TAG && command.received < burst.end {
                command.lose_data();
            }
            self.advance(slot);
        }
    }

    pub(super) fn admit_waiting(&mut self) {
        while !self.has_ended
            && self.commands.buffered + self.output.outbox.payload_bytes() < BUFFERED_BYTES_MAX
            && let Some(slot) = self.commands.next_in_turn()
        {
            self.advance(slot);
        }
    }

    /// Asks for a command's next burst, or runs it, unless it has to wait.
    fn advance(&mut self, slot: usize) {
        let command = &mut self.commands.all[slot];
        if command.admitted.is_none() || command.burst.is_some() {
            return;
        }
        if let Some(task) =
            command.task.take_if(|task| command.received >= command.needed || task.result.is_err())
        {
            return self.jobs.push_back(Job::Task(slot, task));
        }
        self.commands.r2ts_sent = self.commands.r2ts_sent.wrapping_add(1);
        let tag = (u32::from(self.commands.r2ts_sent) << 16 | slot as u32).into();
        let len = (command.needed - command.received).min(self.parameters.burst_bytes);
        let request = Header {
            lun: command.request.lun,
            transfer: tag,
            sequence: self.status_sequence.into(),
            data_sequence: command.r2ts_sent.into(),
            offset: (command.received as u32).into(),
            count: (len as u32).into(),
            ..Header::answering(&command.request, opcode::READY_TO_TRANSFER)
        };
        command.burst = Some(Burst { tag, end: command.received + len, next_number: 0 });
        command.r2ts_sent += 1;
        let request = self.with_window(request);
        self.output.push(request, &[]);
    }

    pub(super) fn complete(&mut self, slot: usize, task: Task) {
        let command = self.commands.remove(slot);
        if task.result == Err(Failure::Gone) {
            return self.close();
        }
        if command.is_aborted {
            self.answer_pending();
        } else {
            self.answer(&command, task);
        }
        self.admit_waiting();
    }

    fn answer(&mut self, Command { request, r2ts_sent, .. }: &Command, task: Task) {
        let expected_if = |flag| if request.has(flag) { request.transfer.get() as usize } else { 0 };
        let (wanted, expected) = match task.transfer {
            Transfer::Out(len @ 1..) => (len, expected_if(flag::WRITE)),
            Transfer::In(_) if !task.payload.bytes().is_empty() => {
                (task.payload.bytes().len(), expected_if(flag::READ))
            }
            _ => (0, request.transfer.get() as usize),
        };
        // 11.4.5.
        let residual = if wanted > expected {
            flag::OVERFLOW
        } else if wanted < expected {
            flag::UNDERFLOW
        } else {
            0
        };
        let ending = Header {
            flags: flag::FINAL | residual,
            status: task.result.map_or_else(Failure::status, |()| 0),
            count: (wanted.abs_diff(expected) as u32).into(),
            ..Header::answering(request, opcode::RESPONSE)
        };
        match task.payload.bytes().len().min(expected) {
            0 => {
                let sense = task.sense_data();
                let data = if sense.is_empty() {
                    sense
                } else {
                    [&(sense.len() as u16).to_be_bytes()[..], &sense].concat()
                };
                self.respond(Header { data_sequence: (*r2ts_sent).into(), ..ending }, &data);
            }
            len => self.send_data(ending, task.payload, len),
        }
    }

    /// The last PDU has the status.
    fn send_data(&mut self, ending: Header, data: Payload, len: usize) {
        let (mut start, mut number) = (0, 0);
        while start < len {
            let burst_end = len.min((start + 1).next_multiple_of(self.parameters.burst_bytes));
            let end = burst_end.min(start + self.parameters.segment_bytes);
            let header = Header {
                opcode: opcode::DATA_IN,
                transfer: NO_TAG,
                data_sequence: number.into(),
                offset: (start as u32).into(),
                ..ending
            };
            let header = if end == len {
                self.numbered(Header { flags: ending.flags | flag::STATUS, ..header })
            } else {
                self.with_window(Header {
                    flags: if end == burst_end { flag::FINAL } else { 0 },
                    count: U32::ZERO,
                    ..header
                })
            };
            self.output.push_part(header, &data, start..end);
            (start, number) = (end, number + 1);
        }
        self.output.outbox.keep(data);
    }
}
