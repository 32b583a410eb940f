//! Fused compare-and-write (NVMe 4.12 and 6.2.1). The two commands come one after the other, but their data
//! may come in either order.

use super::{Connection, Fusion, Job, Plan, Tag};
use crate::Status;
use crate::command::fuse;

impl Connection {
    /// Pairs a new command with the one before it, or fails whichever is left alone.
    pub(super) fn pair(&mut self, tag: Tag) {
        let half = self.flight(tag).command.fuse();
        match self.unpaired.take() {
            Some(first) if half == fuse::SECOND => {
                self.flight(first).fusion = Fusion::First(Some(tag));
                self.flight(tag).fusion = Fusion::Second(first);
                return;
            }
            Some(first) => {
                let flight = self.flight(first);
                (flight.plan, flight.fusion) = (Err(Status::FUSED_COMMAND_MISSING), Fusion::Alone);
                if flight.is_whole {
                    self.run(first);
                }
            }
            None => {}
        }
        match half {
            fuse::FIRST => (self.flight(tag).fusion, self.unpaired) = (Fusion::First(None), Some(tag)),
            fuse::SECOND => self.flight(tag).plan = Err(Status::FUSED_COMMAND_MISSING),
            _ => {}
        }
    }

    pub(super) fn run_pair(&mut self, first: Tag, second: Tag) {
        if !self.flight(first).is_whole || !self.flight(second).is_whole {
            return;
        }
        let [(compare, expected), (write, payload)] = [first, second].map(|tag| self.flight(tag).take_work());
        let statuses = match (compare, write) {
            (Ok(Plan::Io(compare)), Ok(Plan::Io(write))) => match compare.fuse(expected, write) {
                Ok(io) => return self.start(second, Job::Io(io, payload, Ok(()))),
                Err(status) => [status; 2],
            },
            (compare, write) => {
                [compare, write].map(|plan| plan.err().unwrap_or(Status::FUSED_COMMAND_FAILED))
            }
        };
        self.respond(first, statuses[0], 0);
        self.respond(second, statuses[1], 0);
    }

    pub(super) fn answer_pair(&mut self, first: Tag, second: Tag, status: Status) {
        let is_shared = [Status::SUCCESS, Status::RESERVATION_CONFLICT].contains(&status);
        let statuses = match status {
            _ if is_shared => [status; 2],
            Status::COMPARE_FAILURE | Status::UNRECOVERED_READ_ERROR => {
                [status, Status::FUSED_COMMAND_FAILED]
            }
            _ => [Status::FUSED_COMMAND_FAILED, status],
        };
        self.respond(first, statuses[0], 0);
        self.respond(second, statuses[1], 0);
    }
}
