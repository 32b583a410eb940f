//! This reactor's io_uring, which carries device I/O and tells when sockets are ready.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustix::event::PollFlags;
use rustix::fs::FallocateFlags;
use slab::Slab;

use super::socket::Readiness;
use crate::Doorbell;
use crate::device::{IoError, Operation, Request};

const ENTRIES: u32 = 512;
/// The tag of a submission whose completion nobody needs.
const IGNORED: u64 = u64::MAX;
/// `BLOCK_URING_CMD_DISCARD` in linux/blkdev.h, since Linux 6.12.
const BLOCK_DISCARD: u32 = 0x1200;

pub(crate) struct Target {
    pub file: File,
    pub is_block_device: bool,
}

/// Keeps a file open during a request, with a count that no other core touches.
pub(crate) type TargetRef = Rc<Arc<Target>>;

enum Pending {
    Device { target: TargetRef, request: Request, retried: bool },
    Socket(RawFd, Rc<Readiness>),
    Doorbell(Doorbell),
}

struct Ring {
    uring: IoUring,
    pending: Slab<Pending>,
}

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
}

fn with_ring<T>(work: impl FnOnce(&mut Ring) -> T) -> T {
    RING.with_borrow_mut(|ring| work(ring.as_mut().expect("files and sockets need an io_uring reactor")))
}

pub(super) fn install(doorbell: &Doorbell) -> io::Result<()> {
    // Since Linux 5.19 completions can wait for our next poll instead of interrupting the core.
    let uring = (IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(ENTRIES))
        .or_else(|_| IoUring::new(ENTRIES))
        .map_err(|error| {
            let advice = "it needs Linux 5.13 or later, the sysctl kernel.io_uring_disabled at 0 and, in a \
                          container, a seccomp profile that allows it";
            io::Error::new(error.kind(), format!("io_uring is not available ({error}); {advice}"))
        })?;
    let mut ring = Ring { uring, pending: Slab::with_capacity(ENTRIES as usize) };
    ring.start(Pending::Doorbell(doorbell.clone()));
    RING.set(Some(ring));
    Ok(())
}

pub(super) fn uninstall() {
    RING.take();
}

pub(crate) fn submit(target: TargetRef, request: Request) {
    with_ring(|ring| ring.start(Pending::Device { target, request, retried: false }));
}

/// Reports each change of the socket's readiness until [`unwatch`].
pub(super) fn watch(socket: RawFd, readiness: Rc<Readiness>) {
    with_ring(|ring| ring.start(Pending::Socket(socket, readiness)));
}

pub(super) fn unwatch(readiness: &Readiness) {
    if let Some(tag) = readiness.tag.take() {
        with_ring(|ring| {
            ring.push(&opcode::AsyncCancel::new(tag).build().user_data(IGNORED));
            // The watch may itself still be queued, and must reach the kernel while its socket is open.
            ring.enter(|uring| uring.submit());
        });
    }
}

/// Submits what is queued and reaps what is done, with a system call only if either needs one.
pub(super) fn poll() {
    with_ring(|ring| {
        let queue = ring.uring.submission();
        let (queued, kernel_has_work) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
        drop(queue);
        if queued > 0 || kernel_has_work {
            let flags = io_uring::EnterFlags::GETEVENTS.bits();
            // SAFETY: no argument is passed, and the queued entries were vouched for in `push`.
            ring.enter(|uring| unsafe { uring.submitter().enter::<()>(queued, 0, flags, None) });
        }
        ring.reap();
    });
}

/// Sleeps until a completion, or for at most `limit`.
pub(super) fn wait(limit: Option<Duration>) {
    with_ring(|ring| {
        match limit.map(Timespec::from) {
            Some(limit) => {
                ring.enter(|uring| uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit)))
            }
            None => ring.enter(|uring| uring.submit_and_wait(1)),
        }
        ring.reap();
    });
}

/// Waits until the kernel holds no memory of ours.
pub(super) fn drain() {
    while with_ring(|ring| ring.pending.iter().any(|(_, pending)| matches!(pending, Pending::Device { .. })))
    {
        wait(None);
    }
}

impl Ring {
    fn enter(&mut self, call: impl FnOnce(&IoUring) -> io::Result<usize>) {
        const PASSING: [IoError; 5] =
            [IoError::INTR, IoError::TIME, IoError::BUSY, IoError::AGAIN, IoError::NOMEM];
        if let Err(error) = call(&self.uring) {
            let passing = IoError::from_io_error(&error).is_some_and(|errno| PASSING.contains(&errno));
            assert!(passing, "io_uring_enter failed: {error}");
        }
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: an entry's memory and file belong to its `Pending`, which lives until it completes.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.enter(|uring| uring.submit());
        }
    }

    fn start(&mut self, mut pending: Pending) {
        let tag = self.pending.vacant_key() as u64;
        let watch = |file, events: PollFlags| {
            opcode::PollAdd::new(Fd(file), events.bits().into()).multi(true).build()
        };
        let entry = match &mut pending {
            Pending::Device { target, request, retried } => {
                let Some(data) = request.lend() else { return };
                device_entry(target, request, data, *retried)
            }
            Pending::Socket(socket, readiness) => {
                readiness.tag.set(Some(tag));
                watch(*socket, PollFlags::IN | PollFlags::OUT | PollFlags::RDHUP)
            }
            Pending::Doorbell(doorbell) => watch(doorbell.event().as_raw_fd(), PollFlags::IN),
        };
        self.pending.insert(pending);
        self.push(&entry.user_data(tag));
    }

    fn reap(&mut self) {
        loop {
            let Some(entry) = self.uring.completion().next() else { return };
            let (tag, result) = (entry.user_data() as usize, entry.result());
            if let Some(Pending::Socket(_, readiness)) = self.pending.get(tag) {
                readiness.report(u16::try_from(result).map_or(PollFlags::all(), PollFlags::from_bits_retain));
            }
            if cqueue::more(entry.flags()) {
                continue;
            }
            match self.pending.try_remove(tag) {
                Some(Pending::Device { target, request, retried }) => {
                    self.finish(target, request, retried, result)
                }
                Some(Pending::Socket(_, readiness)) if readiness.tag.get().is_none() => {}
                // The kernel may end a watch at any time.
                Some(watch) => self.start(watch),
                None => {}
            }
        }
    }

    fn finish(&mut self, target: TargetRef, mut request: Request, retried: bool, result: i32) {
        let transfers = matches!(request.operation(), Operation::Read | Operation::Write);
        let Ok(done) = usize::try_from(result) else {
            let error = IoError::from_raw_os_error(-result);
            let again =
                [IoError::AGAIN, IoError::INTR].contains(&error) || request.operation() == Operation::Discard;
            if again && !retried {
                return self.start(Pending::Device { target, request, retried: true });
            }
            return request.complete(Err(error));
        };
        if !transfers || done == request.size() {
            request.complete(Ok(()));
        } else if done == 0 {
            request.complete(Err(IoError::IO));
        } else {
            request.advance(done);
            self.start(Pending::Device { target, request, retried });
        }
    }
}

fn device_entry(target: &Target, request: &Request, data: *mut u8, retried: bool) -> squeue::Entry {
    let (file, offset, len) = (Fd(target.file.as_raw_fd()), request.offset(), request.size());
    let entry = match request.operation() {
        Operation::Read => opcode::Read::new(file, data, len as u32).offset(offset).build(),
        Operation::Write => opcode::Write::new(file, data, len as u32).offset(offset).build(),
        Operation::Flush => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
        Operation::Discard if target.is_block_device && !retried => {
            let mut command = [0; 16];
            command[..8].copy_from_slice(&(len as u64).to_ne_bytes());
            opcode::UringCmd16::new(file, BLOCK_DISCARD).addr(Some(offset)).cmd(command).build()
        }
        Operation::Discard => {
            let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            opcode::Fallocate::new(file, len as u64).offset(offset).mode(mode.bits() as i32).build()
        }
    };
    // Writing a file can wait on the filesystem's journal or allocator, so a kernel worker does it.
    let may_block = retried || (!target.is_block_device && request.operation() == Operation::Write);
    if may_block { entry.flags(squeue::Flags::ASYNC) } else { entry }
}
