//! Task management (11.5) and logout (11.14). Each is answered only once no command that it ended can still
//! change the volume.

use std::rc::Rc;

use tierline_scsi::{Port, unit_number};
use tierline_target::{Backend, Fault, Protocol};

use super::{Connection, Job, reason};
use crate::pdu::{Header, opcode};

const PENDING_MAX: usize = 16;

mod function {
    pub const ABORT_TASK: u8 = 1;
    pub const ABORT_TASK_SET: u8 = 2;
    pub const CLEAR_TASK_SET: u8 = 4;
    pub const UNIT_RESET: u8 = 5;
    pub const WARM_RESET: u8 = 6;
    pub const COLD_RESET: u8 = 7;
    pub const REASSIGN: u8 = 8;
}

mod response {
    pub const COMPLETE: u8 = 0;
    pub const NO_SUCH_TASK: u8 = 1;
    pub const NO_SUCH_UNIT: u8 = 2;
    pub const NO_REASSIGNMENT: u8 = 4;
    pub const NOT_SUPPORTED: u8 = 5;
    pub const REJECTED: u8 = 255;
}

pub(super) struct Pending {
    answer: Header,
    is_at_work: bool,
    ends_session: bool,
}

/// A function that reaches other sessions.
pub(super) struct Reset {
    request: Header,
    port: Rc<Port>,
    result: Result<(), Fault>,
}

impl Reset {
    pub async fn perform(&mut self, backend: &impl Backend) {
        let (function, unit, session) =
            (self.request.flags & 0x7f, unit_number(self.request.lun.get()), self.port.session.clone());
        if function == function::COLD_RESET {
            // If management is gone, so are the sessions.
            let _ = backend
                .ask(move |directory| {
                    let sessions = directory.sessions(&session.export.serial).into_iter();
                    sessions
                        .filter(|other| other.protocol == Protocol::Iscsi && other.id != session.id)
                        .for_each(|other| other.end());
                })
                .await;
        }
        self.result = match (function, unit) {
            (function::CLEAR_TASK_SET, Some(unit)) => self.port.clear_tasks(backend, unit).await,
            (function::UNIT_RESET, Some(unit)) => self.port.reset(backend, Some(unit)).await,
            _ => self.port.reset(backend, None).await,
        };
    }
}

impl Connection {
    pub(super) fn on_management(&mut self) {
        let (request, function, Some(port)) = (self.header, self.header.flags & 0x7f, self.port.clone())
        else {
            return;
        };
        let answer = |response| Header { response, ..Header::answering(&request, opcode::MANAGE_RESPONSE) };
        let unit = unit_number(request.lun.get()).filter(|unit| port.session.export.unit(*unit).is_some());
        let refusal = match function {
            _ if self.pending.len() >= PENDING_MAX => Some(response::REJECTED),
            function::ABORT_TASK => (!self.abort_task(&request)).then_some(response::NO_SUCH_TASK),
            function::ABORT_TASK_SET | function::CLEAR_TASK_SET | function::UNIT_RESET => {
                self.commands.abort(|command| unit.is_some() && unit_number(command.lun.get()) == unit);
                unit.is_none().then_some(response::NO_SUCH_UNIT)
            }
            function::WARM_RESET | function::COLD_RESET => {
                self.commands.abort(|_| true);
                None
            }
            function::REASSIGN => Some(response::NO_REASSIGNMENT),
            _ => Some(response::NOT_SUPPORTED),
        };
        if let Some(refusal) = refusal {
            return self.respond(answer(refusal), &[]);
        }
        let is_at_work = function >= function::CLEAR_TASK_SET;
        if is_at_work {
            self.jobs.push_back(Job::Reset(Box::new(Reset { request, port, result: Ok(()) })));
        }
        self.pending.push(Pending {
            answer: answer(response::COMPLETE),
            is_at_work,
            ends_session: function == function::COLD_RESET,
        });
        self.answer_pending();
        self.admit_waiting();
    }

    /// A command that has yet to arrive counts as aborted, and will be ignored (11.5.1).
    fn abort_task(&mut self, request: &Header) -> bool {
        let victim = request.window_end.get();
        let was_sent_before = (request.sequence.get().wrapping_sub(victim) as i32) > 0;
        self.commands.abort(|command| command.task == request.transfer)
            || was_sent_before && self.pass_number(victim)
    }

    pub(super) fn finish_reset(&mut self, reset: &Reset) {
        let is_its_own =
            |pending: &&mut Pending| pending.is_at_work && pending.answer.task == reset.request.task;
        if let Some(pending) = self.pending.iter_mut().find(is_its_own) {
            pending.is_at_work = false;
            pending.answer.response = reset.result.map_or(response::REJECTED, |()| response::COMPLETE);
        }
        self.answer_pending();
    }

    pub(super) fn on_logout(&mut self) {
        const FOR_RECOVERY: u8 = 2;
        const NO_RECOVERY: u8 = 2;
        let answer = Header::answering(&self.header, opcode::LOGOUT_RESPONSE);
        if self.header.flags & 0x7f == FOR_RECOVERY {
            self.respond(Header { response: NO_RECOVERY, ..answer }, &[]);
        } else if self.pending.iter().any(|pending| pending.ends_session) {
            self.reject(reason::PROTOCOL_ERROR);
        } else {
            self.commands.abort(|_| true);
            self.pending.push(Pending { answer, is_at_work: false, ends_session: true });
            self.answer_pending();
        }
    }

    pub(super) fn answer_pending(&mut self) {
        while !self.has_ended
            && !self.commands.has_aborted()
            && self.pending.first().is_some_and(|first| !first.is_at_work)
        {
            let pending = self.pending.remove(0);
            self.respond(pending.answer, &[]);
            if pending.ends_session {
                self.close();
            }
        }
    }
}
