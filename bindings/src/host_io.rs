//! I/O on a volume's bdev: from the SPDK thread that submits it to the reactor on that core, and back.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ops::Range;
use std::ptr::{NonNull, null_mut};

use tierline_reactor::{ALIGNMENT, Buffer, Payload};

use crate::ffi;
use crate::module::Registered;

pub(crate) const KINDS: [ffi::spdk_bdev_io_type; 6] = [
    ffi::SPDK_BDEV_IO_TYPE_COMPARE_AND_WRITE,
    ffi::SPDK_BDEV_IO_TYPE_READ,
    ffi::SPDK_BDEV_IO_TYPE_WRITE,
    ffi::SPDK_BDEV_IO_TYPE_FLUSH,
    ffi::SPDK_BDEV_IO_TYPE_UNMAP,
    ffi::SPDK_BDEV_IO_TYPE_WRITE_ZEROES,
];
/// In dword 12 of an NVMe write, which SPDK's target passes down.
const FORCE_UNIT_ACCESS: u32 = 1 << 30;
const INTERNAL_ERROR: u16 = 6;

/// Our part of each `spdk_bdev_io`, which links finished ones.
pub(crate) struct Context {
    next: *mut ffi::spdk_bdev_io,
    status: u16,
}

/// Finished I/O of one SPDK thread. It goes back in one message, since a thread takes only a few each poll.
struct Finished {
    thread: *mut ffi::spdk_thread,
    first: *mut ffi::spdk_bdev_io,
    last: *mut ffi::spdk_bdev_io,
}

type Handler = Box<dyn Fn(HostIo)>;

thread_local! {
    static HANDLER: RefCell<Option<Handler>> = const { RefCell::new(None) };
    static FINISHED: RefCell<Vec<Finished>> = const { RefCell::new(Vec::new()) };
}

/// Has `handler` get the volume I/O that is submitted on this reactor's core. It runs outside any task, and
/// must only hand the I/O to one.
pub fn serve_host_io(handler: impl Fn(HostIo) + 'static) {
    HANDLER.set(Some(Box::new(handler)));
}

pub(crate) fn stop_serving() {
    HANDLER.take();
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostOperation {
    /// Into the payload.
    Read,
    Write {
        force: bool,
    },
    /// The payload is one sector as it is expected to be, followed by what is to replace it.
    CompareAndWrite {
        offset: u64,
    },
    Flush,
    /// These bytes are to read as zeros.
    Zero(Range<u64>),
}

/// Dropping it without [`HostIo::complete`] fails it.
pub struct HostIo {
    raw: *mut ffi::spdk_bdev_io,
    pub volume: u64,
    operation: HostOperation,
    /// The host's own buffer if that is whole, aligned pages, and otherwise a copy. Its pages may be taken
    /// for a while, but must be back when the I/O completes.
    pub payload: Payload,
    borrowed: Option<NonNull<u8>>,
    status: u16,
}

impl HostIo {
    pub fn operation(&self) -> HostOperation {
        self.operation.clone()
    }

    /// See [`crate::Keeper::refusal`].
    pub fn refusal(&self) -> Option<u16> {
        // SAFETY: a bdev stays registered while it has I/O in flight.
        unsafe { &*(*(*self.raw).bdev).ctxt.cast::<Registered>() }.keeper.refusal(&self.operation)
    }

    /// `status` is an NVMe status code type in the high byte and a status code in the low; 0 is success.
    pub fn complete(mut self, status: u16) {
        if status == 0 && self.operation == HostOperation::Read && self.borrowed.is_none() {
            let mut data = self.payload.bytes();
            // SAFETY: the I/O is ours until it is finished, and so are its buffers.
            unsafe {
                for vector in vectors(self.raw) {
                    let part;
                    (part, data) = data.split_at(vector.iov_len.min(data.len()));
                    vector.iov_base.cast::<u8>().copy_from_nonoverlapping(part.as_ptr(), part.len());
                }
            }
        }
        self.status = status;
    }
}

impl Drop for HostIo {
    fn drop(&mut self) {
        if self.borrowed.is_some_and(|start| start.as_ptr().cast_const() != self.payload.pages.as_ptr()) {
            eprintln!("a host's I/O ended while its buffer was still in use");
            std::process::abort();
        }
        // SAFETY: the I/O, and those already on the list, are ours until `deliver_completions`.
        FINISHED.with_borrow_mut(|lists| unsafe {
            context(self.raw).write(Context { next: null_mut(), status: self.status });
            let thread = ffi::spdk_bdev_io_get_thread(self.raw);
            match lists.iter_mut().find(|list| list.thread == thread) {
                Some(list) => (*context(std::mem::replace(&mut list.last, self.raw))).next = self.raw,
                None => lists.push(Finished { thread, first: self.raw, last: self.raw }),
            }
        });
    }
}

/// # Safety
/// `io` must be one of our module's that has not completed.
unsafe fn context(io: *mut ffi::spdk_bdev_io) -> *mut Context {
    // SAFETY: SPDK puts the module's context there.
    unsafe { &raw mut (*io).driver_ctx }.cast()
}

/// # Safety
/// `io` must be a read or write with its buffers, and must not complete while the result is in use.
unsafe fn vectors<'a>(io: *mut ffi::spdk_bdev_io) -> &'a [ffi::iovec] {
    // SAFETY: as the caller promises.
    unsafe { std::slice::from_raw_parts((*io).u.bdev.iovs, (*io).u.bdev.iovcnt as usize) }
}

pub(crate) unsafe extern "C" fn submit(channel: *mut ffi::spdk_io_channel, io: *mut ffi::spdk_bdev_io) {
    // SAFETY: SPDK hands us the I/O until we complete it.
    unsafe {
        match (*io).type_.into() {
            // A reader may leave it to us to find the buffer.
            ffi::SPDK_BDEV_IO_TYPE_READ => ffi::spdk_bdev_io_get_buf(
                io,
                Some(accept),
                (*io).u.bdev.num_blocks * u64::from((*(*io).bdev).blocklen),
            ),
            // A reset comes this far only if the I/O in flight has not ended in time.
            kind => accept(channel, io, KINDS.contains(&kind)),
        }
    }
}

unsafe extern "C" fn accept(_: *mut ffi::spdk_io_channel, raw: *mut ffi::spdk_bdev_io, is_sound: bool) {
    HANDLER.with_borrow(|handler| match handler.as_ref().filter(|_| is_sound) {
        // SAFETY: the I/O is ours, is of one of `KINDS`, and has its buffers.
        Some(handler) => handler(unsafe { wrap(raw) }),
        // SAFETY: the I/O is ours, and this is the thread that submitted it.
        None => unsafe { ffi::spdk_bdev_io_complete(raw, ffi::SPDK_BDEV_IO_STATUS_FAILED) },
    });
}

/// # Safety
/// `raw` must be ours, be of one of [`KINDS`], and have its buffers.
unsafe fn wrap(raw: *mut ffi::spdk_bdev_io) -> HostIo {
    // SAFETY: as the caller promises. The bdev layer has checked the range against the bdev and the buffers.
    unsafe {
        let (bdev, blocks) = ((*raw).bdev, &(*raw).u.bdev);
        let (offset, len) = (
            blocks.offset_blocks * u64::from((*bdev).blocklen),
            blocks.num_blocks * u64::from((*bdev).blocklen),
        );
        let operation = match (*raw).type_.into() {
            ffi::SPDK_BDEV_IO_TYPE_READ => HostOperation::Read,
            ffi::SPDK_BDEV_IO_TYPE_WRITE => {
                HostOperation::Write { force: blocks.nvme_cdw12.raw & FORCE_UNIT_ACCESS != 0 }
            }
            ffi::SPDK_BDEV_IO_TYPE_COMPARE_AND_WRITE => HostOperation::CompareAndWrite { offset },
            ffi::SPDK_BDEV_IO_TYPE_FLUSH => HostOperation::Flush,
            _ => HostOperation::Zero(offset..offset + len),
        };
        let volume = (*(*bdev).ctxt.cast::<Registered>()).key;
        let mut io = HostIo {
            raw,
            volume,
            operation,
            payload: Payload::default(),
            borrowed: None,
            status: INTERNAL_ERROR,
        };
        if matches!(io.operation, HostOperation::Flush | HostOperation::Zero(_)) {
            return io;
        }

        if matches!(io.operation, HostOperation::CompareAndWrite { .. }) {
            io.payload = Payload::recycled(0, 2 * len as usize);
            let (expected, new) = io.payload.bytes_mut().split_at_mut(len as usize);
            gather(vectors(raw), expected);
            gather(std::slice::from_raw_parts(blocks.fused_iovs, blocks.fused_iovcnt as usize), new);
            return io;
        }

        if let [whole] = vectors(raw)
            && (whole.iov_base.addr() as u64 | offset | len).is_multiple_of(ALIGNMENT as u64)
        {
            io.borrowed = NonNull::new(whole.iov_base.cast());
        }
        io.payload = match io.borrowed {
            Some(start) => Payload::of_pages(offset, Buffer::borrowed(start, len as usize)),
            None => Payload::recycled(offset, len as usize),
        };
        if io.borrowed.is_none() && io.operation != HostOperation::Read {
            gather(vectors(raw), io.payload.bytes_mut());
        }
        io
    }
}

/// # Safety
/// The vectors must point to readable memory.
unsafe fn gather(vectors: &[ffi::iovec], mut into: &mut [u8]) {
    for vector in vectors {
        let part;
        (part, into) = into.split_at_mut(vector.iov_len.min(into.len()));
        // SAFETY: as the caller promises.
        unsafe { part.as_mut_ptr().copy_from_nonoverlapping(vector.iov_base.cast(), part.len()) };
    }
}

/// Sends finished I/O back to the threads that submitted it.
pub(crate) fn deliver_completions() {
    unsafe extern "C" fn complete_all(first: *mut c_void) {
        let mut io = first.cast::<ffi::spdk_bdev_io>();
        while !io.is_null() {
            // SAFETY: a list from `HostIo::drop`, on its thread. Each link is read before its I/O completes.
            unsafe {
                let Context { next, status } = context(io).read();
                ffi::spdk_bdev_io_complete_nvme_status(io, 0, (status >> 8).into(), (status & 0xff).into());
                io = next;
            }
        }
    }
    FINISHED.with_borrow_mut(|lists| {
        // SAFETY: a thread cannot exit while it has I/O in flight. A list that cannot be sent is tried again.
        lists.retain(|list| unsafe { ffi::spdk_thread_send_msg(list.thread, Some(complete_all), list.first.cast()) } != 0);
    });
}
