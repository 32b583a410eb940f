//! The slower way, without io_uring: epoll for sockets, and helper threads for the calls that block.

use std::io;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use slab::Slab;

use super::driver::{Target, TargetRef};
use super::socket::Readiness;
use crate::Doorbell;
use crate::device::{IoError, Operation, Request};

/// For each reactor. A device that hangs keeps the helpers of its requests.
const HELPERS_MAX: usize = 256;
const EVENTS_MAX: usize = 256;
/// The tag of what only has to wake the reactor.
const WAKE: u64 = u64::MAX;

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
            let (tag, result) = (
                job.tag,
                job.perform().map_err(|error| IoError::from_io_error(&error).unwrap_or(IoError::IO)),
            );
            // So that its device can be opened again as soon as the reactor lets go.
            drop(job);
            let _ = self.outcomes.send((tag, result));
            let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        }
    }
}

pub struct Fallback {
    epoll: OwnedFd,
    events: Vec<Event>,
    sockets: Slab<Rc<Readiness>>,
    requests: Slab<Request>,
    jobs: mpsc::Sender<Job>,
    outcomes: mpsc::Receiver<Outcome>,
    desk: Arc<Desk>,
}

impl Fallback {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        let (epoll, bell) = (
            epoll::create(CreateFlags::CLOEXEC)?,
            eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        );
        let (wake, on_each_write) = (EventData::new_u64(WAKE), EventFlags::IN | EventFlags::ET);
        epoll::add(&epoll, doorbell.event(), wake, on_each_write)?;
        epoll::add(&epoll, &bell, wake, on_each_write)?;
        let ((jobs, queue), (reporter, outcomes)) = (mpsc::channel(), mpsc::channel());
        let desk = Arc::new(Desk { jobs: queue.into(), outcomes: reporter, bell });
        let (events, sockets, requests) = (Vec::with_capacity(EVENTS_MAX), Slab::new(), Slab::new());
        let fallback = Self { epoll, events, sockets, requests, jobs, outcomes, desk };
        fallback.hire().map(|()| fallback)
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

    pub fn watch(&mut self, socket: &TcpStream, readiness: Rc<Readiness>) -> io::Result<()> {
        let (tag, events) = (
            self.sockets.vacant_key() as u64,
            EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET,
        );
        epoll::add(&self.epoll, socket, EventData::new_u64(tag), events)?;
        readiness.tag.set(Some(tag));
        self.sockets.insert(readiness);
        Ok(())
    }

    /// Closing the socket takes it out of the set.
    pub fn unwatch(&mut self, tag: u64) {
        self.sockets.remove(tag as usize);
    }

    pub fn poll(&mut self) {
        self.wait(Some(Duration::ZERO));
    }

    pub fn wait(&mut self, limit: Option<Duration>) {
        let limit = limit.and_then(|limit| limit.min(Duration::from_secs(3600)).try_into().ok());
        let waited = epoll::wait(&self.epoll, spare_capacity(&mut self.events), limit.as_ref());
        assert!(matches!(waited, Ok(_) | Err(IoError::INTR)), "epoll_wait failed: {waited:?}");
        for Event { flags, data, .. } in self.events.drain(..) {
            // The bits of epoll's events are those of poll's.
            let events = PollFlags::from_bits_truncate(flags.bits() as u16);
            self.sockets.get(data.u64() as usize).inspect(|readiness| readiness.report(events));
        }
        for (tag, result) in self.outcomes.try_iter() {
            self.requests.remove(tag).complete(result);
        }
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }
}
