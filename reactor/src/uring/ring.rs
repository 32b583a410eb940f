//! This reactor's io_uring, which carries device I/O and tells when sockets are ready.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustix::event::PollFlags;
use rustix::fs::FallocateFlags;
use slab::Slab;

use super::driver::{Target, TargetRef};
use super::helpers::Helpers;
use super::socket::Readiness;
use crate::Doorbell;
use crate::device::{IoError, Operation, Request};

const ENTRIES: u32 = 512;
/// The tag of a submission whose completion nobody needs.
const IGNORED: u64 = u64::MAX;
/// `BLOCK_URING_CMD_DISCARD` in linux/blkdev.h, since Linux 6.12.
const BLOCK_DISCARD: u32 = 0x1200;

enum Pending {
    Device { target: TargetRef, request: Request, retried: bool },
    Socket(RawFd, Rc<Readiness>),
    Doorbell(Doorbell),
}

pub struct Ring {
    uring: IoUring,
    pending: Slab<Pending>,
    doorbell: Doorbell,
    /// For the discards that io_uring cannot do. Made when the first is refused.
    helpers: Option<Helpers>,
}

impl Ring {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        // Since Linux 5.19 completions can wait for our next poll instead of interrupting the core.
        let uring = (IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(ENTRIES))
            .or_else(|_| IoUring::new(ENTRIES))?;
        // This came in Linux 5.13, as did the watches that last.
        if !uring.params().is_feature_resource_tagging() {
            return Err(io::Error::other("Linux is older than 5.13"));
        }
        let pending = Slab::with_capacity(ENTRIES as usize);
        let mut ring = Self { uring, pending, doorbell: doorbell.clone(), helpers: None };
        ring.start(Pending::Doorbell(doorbell.clone()));
        Ok(ring)
    }

    pub fn submit(&mut self, target: TargetRef, request: Request) {
        self.start(Pending::Device { target, request, retried: false });
    }

    pub fn watch(&mut self, socket: RawFd, readiness: Rc<Readiness>) {
        self.start(Pending::Socket(socket, readiness));
    }

    pub fn unwatch(&mut self, tag: u64) {
        self.push(&opcode::AsyncCancel::new(tag).build().user_data(IGNORED));
        // The watch may itself still be queued, and must reach the kernel while its socket is open.
        self.enter(|uring| uring.submit());
    }

    /// It makes a system call only if there is something to submit, or to run.
    pub fn poll(&mut self) {
        let queue = self.uring.submission();
        let (queued, kernel_has_work) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
        drop(queue);
        if queued > 0 || kernel_has_work {
            let flags = io_uring::EnterFlags::GETEVENTS.bits();
            // SAFETY: no argument is passed, and the queued entries were vouched for in `push`.
            self.enter(|uring| unsafe { uring.submitter().enter::<()>(queued, 0, flags, None) });
        }
        self.reap();
    }

    pub fn wait(&mut self, limit: Option<Duration>) {
        match limit.map(Timespec::from) {
            Some(limit) => {
                self.enter(|uring| uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit)))
            }
            None => self.enter(|uring| uring.submit_and_wait(1)),
        }
        self.reap();
    }

    pub fn has_requests(&self) -> bool {
        self.pending.iter().any(|(_, pending)| matches!(pending, Pending::Device { .. }))
            || self.helpers.as_ref().is_some_and(Helpers::has_requests)
    }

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
            let Some(entry) = self.uring.completion().next() else { break };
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
        // This comes last, as the doorbell's completion may be the only sign that a helper is done.
        if let Some(helpers) = self.helpers.as_mut().filter(|helpers| helpers.has_requests()) {
            helpers.reap();
        }
    }

    fn discard_by_helper(&mut self, target: TargetRef, request: Request) {
        if self.helpers.is_none() {
            self.helpers = self.doorbell.event().try_clone_to_owned().and_then(Helpers::new).ok();
        }
        match &mut self.helpers {
            Some(helpers) => helpers.submit(target, request),
            None => request.complete(Err(IoError::NOMEM)),
        }
    }

    fn finish(&mut self, target: TargetRef, mut request: Request, retried: bool, result: i32) {
        let transfers = matches!(request.operation(), Operation::Read | Operation::Write);
        let Ok(done) = usize::try_from(result) else {
            let error = IoError::from_raw_os_error(-result);
            if request.operation() == Operation::Discard && target.is_block_device {
                return self.discard_by_helper(target, request);
            } else if [IoError::AGAIN, IoError::INTR].contains(&error) && !retried {
                return self.start(Pending::Device { target, request, retried: true });
            }
            return request.complete(Err(target.explain(error)));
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
        Operation::Discard if target.is_block_device => {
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
