//! Threads that carry out a reactor's requests with calls that block.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, mpsc};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use slab::Slab;

use super::driver::{Target, TargetRef};
use crate::device::{IoError, Operation, Request};

/// For each reactor. A device that hangs keeps the helpers of its requests.
const HELPERS_MAX: usize = 256;
/// From linux/fs.h. A hole punched in a block device is a write of zeros instead, which SATA SSDs refuse.
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

struct Job {
    tag: usize,
    target: Arc<Target>,
    operation: Operation,
    offset: u64,
    data: *mut u8,
    len: usize,
}

// SAFETY: `data` is lent by a request that the reactor keeps, and does not touch, until the job is done.
unsafe impl Send for Job {}

impl Job {
    fn perform(&self) -> io::Result<()> {
        let (file, &Self { offset, data, len, .. }) = (&self.target.file, self);
        match self.operation {
            Operation::Read => {
                // SAFETY: a read lends `len` bytes for writing.
                file.read_exact_at(unsafe { std::slice::from_raw_parts_mut(data, len) }, offset)
            }
            // SAFETY: a write lends `len` bytes for reading.
            Operation::Write => file.write_all_at(unsafe { std::slice::from_raw_parts(data, len) }, offset),
            Operation::Flush => file.sync_data(),
            Operation::Discard if self.target.is_block_device => {
                // SAFETY: BLKDISCARD reads an offset and a length, of 64 bits each.
                Ok(unsafe { ioctl(file, Setter::<BLKDISCARD, _>::new([offset, len as u64])) }?)
            }
            Operation::Discard => Ok(fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                len as u64,
            )?),
        }
    }
}

type Outcome = (usize, Result<(), IoError>);

/// What the helpers share. Only they take the lock.
struct Desk {
    jobs: Mutex<mpsc::Receiver<Job>>,
    outcomes: mpsc::Sender<Outcome>,
    bell: OwnedFd,
}

impl Desk {
    /// Until the reactor has gone.
    fn help(&self) {
        // It would otherwise share its reactor's core.
        let _ = sched_getaffinity(Some(rustix::process::getpid()))
            .and_then(|cores| sched_setaffinity(None, &cores));
        let next = || self.jobs.lock().ok()?.recv().ok();
        while let Some(job) = next() {
            let explain = |error| job.target.explain(IoError::from_io_error(&error).unwrap_or(IoError::IO));
            let (tag, result) = (job.tag, job.perform().map_err(explain));
            // So that its device can be opened again as soon as the reactor lets go.
            drop(job);
            let _ = self.outcomes.send((tag, result));
            let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        }
    }
}

pub struct Helpers {
    requests: Slab<Request>,
    jobs: mpsc::Sender<Job>,
    outcomes: mpsc::Receiver<Outcome>,
    desk: Arc<Desk>,
}

impl Helpers {
    /// They write to the eventfd `bell` whenever there is something to [`Helpers::reap`].
    pub fn new(bell: OwnedFd) -> io::Result<Self> {
        let ((jobs, queue), (reporter, outcomes)) = (mpsc::channel(), mpsc::channel());
        let desk = Arc::new(Desk { jobs: queue.into(), outcomes: reporter, bell });
        let helpers = Self { requests: Slab::new(), jobs, outcomes, desk };
        helpers.hire().map(|()| helpers)
    }

    fn hire(&self) -> io::Result<()> {
        let desk = self.desk.clone();
        std::thread::Builder::new()
            .name("device-io".into())
            .stack_size(128 << 10)
            .spawn(move || desk.help())
            .map(drop)
    }

    pub fn submit(&mut self, target: TargetRef, mut request: Request) {
        let Some(data) = request.lend() else { return };
        let (operation, offset, len) = (request.operation(), request.offset(), request.size());
        let job = Job {
            tag: self.requests.insert(request),
            target: Arc::clone(&target),
            operation,
            offset,
            data,
            len,
        };
        // The desk has the other end, and at least one helper.
        let _ = self.jobs.send(job);
        if Arc::strong_count(&self.desk) - 1 < self.requests.len().min(HELPERS_MAX) {
            let _ = self.hire();
        }
    }

    /// Completes the requests that are done.
    pub fn reap(&mut self) {
        for (tag, result) in self.outcomes.try_iter() {
            self.requests.remove(tag).complete(result);
        }
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }
}
