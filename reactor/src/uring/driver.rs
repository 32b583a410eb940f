//! What carries this reactor's device I/O and watches its sockets: io_uring or, where that is forbidden, the fallback.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{SeekFrom, seek};

use super::fallback::Fallback;
use super::ring::Ring;
use super::socket::Readiness;
use crate::Doorbell;
use crate::device::{IoError, Request};

pub(crate) struct Target {
    pub file: File,
    pub is_block_device: bool,
}

impl Target {
    /// Linux gives a disk that was unplugged a size of zero, and so fails its writes as if it were full.
    pub fn explain(&self, error: IoError) -> IoError {
        let is_unplugged = || self.is_block_device && seek(&self.file, SeekFrom::End(0)) == Ok(0);
        if error == IoError::NOSPC && is_unplugged() { IoError::NODEV } else { error }
    }
}

/// Keeps a file open during a request, with a count that no other core touches.
pub(crate) type TargetRef = Rc<Arc<Target>>;

enum Driver {
    Ring(Box<Ring>),
    Fallback(Fallback),
}

thread_local! {
    static DRIVER: RefCell<Option<Driver>> = const { RefCell::new(None) };
}

fn with_driver<T>(work: impl FnOnce(&mut Driver) -> T) -> T {
    DRIVER.with_borrow_mut(|driver| work(driver.as_mut().expect("files and sockets need a real reactor")))
}

/// Calls a method that both have.
macro_rules! either {
    ($($call:tt)*) => {
        with_driver(|driver| match driver {
            Driver::Ring(ring) => ring.$($call)*,
            Driver::Fallback(fallback) => fallback.$($call)*,
        })
    };
}

/// Says why this process cannot have io_uring, and so runs slower.
pub fn check() -> io::Result<()> {
    Ring::new(&Doorbell::new()?).map(drop)
}

pub(super) fn install(doorbell: &Doorbell) -> io::Result<()> {
    let ring = Ring::new(doorbell).map(|ring| Driver::Ring(ring.into()));
    DRIVER.set(Some(ring.or_else(|_| Fallback::new(doorbell).map(Driver::Fallback))?));
    Ok(())
}

pub(super) fn uninstall() {
    DRIVER.take();
}

pub(crate) fn submit(target: TargetRef, request: Request) {
    either!(submit(target, request));
}

/// Reports each change of the socket's readiness until [`unwatch`].
pub(super) fn watch(socket: &TcpStream, readiness: Rc<Readiness>) -> io::Result<()> {
    with_driver(|driver| match driver {
        Driver::Ring(ring) => {
            ring.watch(socket.as_raw_fd(), readiness);
            Ok(())
        }
        Driver::Fallback(fallback) => fallback.watch(socket, readiness),
    })
}

/// The socket is closed next.
pub(super) fn unwatch(readiness: &Readiness) {
    if let Some(tag) = readiness.tag.take() {
        either!(unwatch(tag));
    }
}

/// Submits what is queued, and reaps what is done.
pub(super) fn poll() {
    either!(poll());
}

/// Sleeps until a completion, or for at most `limit`.
pub(super) fn wait(limit: Option<Duration>) {
    either!(wait(limit));
}

/// Waits until nothing else holds memory of ours.
pub(super) fn drain() {
    while either!(has_requests()) {
        wait(None);
    }
}
