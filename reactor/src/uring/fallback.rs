//! The slower way, without io_uring: epoll for sockets, and helper threads for the calls that block.

use std::io;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use slab::Slab;

use super::driver::TargetRef;
use super::helpers::Helpers;
use super::socket::Readiness;
use crate::Doorbell;
use crate::device::{IoError, Request};

const EVENTS_MAX: usize = 256;
/// The tag of what only has to wake the reactor.
const WAKE: u64 = u64::MAX;

pub struct Fallback {
    epoll: OwnedFd,
    events: Vec<Event>,
    sockets: Slab<Rc<Readiness>>,
    helpers: Helpers,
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
        let (events, sockets) = (Vec::with_capacity(EVENTS_MAX), Slab::new());
        Ok(Self { epoll, events, sockets, helpers: Helpers::new(bell)? })
    }

    pub fn submit(&mut self, target: TargetRef, request: Request) {
        self.helpers.submit(target, request);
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
        self.helpers.reap();
    }

    pub fn has_requests(&self) -> bool {
        self.helpers.has_requests()
    }
}
