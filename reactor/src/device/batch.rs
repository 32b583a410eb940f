//! Requests to devices, and waiting for several at once without allocating.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::rc::Rc;
use std::task::{Poll, Waker};

use super::encrypted::{Ciphertexts, Pages};
use super::meter::Meter;
use super::with_timeout::Relay;
use super::{Channel, IoError, Operation};
use crate::loans::{self, Loan};
use crate::time::Instant;
use crate::{PageCipher, SharedBytes};

#[derive(Default)]
struct Completion {
    pending: Cell<u32>,
    /// Requests whose memory the kernel may be using.
    lent: Cell<u32>,
    /// The batch is gone, and with it the right to touch its memory.
    abandoned: Cell<bool>,
    error: Cell<Option<IoError>>,
    waiter: Cell<Option<Waker>>,
    /// Reads and writes that no device has seen yet.
    queued: RefCell<Vec<Transfer>>,
    /// Memory that its writes may come from.
    shared: RefCell<Option<SharedBytes>>,
    ciphertexts: RefCell<Ciphertexts>,
}

enum Route {
    /// The batch borrows it, and its lifetime is erased so that the queue can be used again.
    Borrowed(NonNull<dyn Channel>),
    Shared(Rc<dyn Channel>),
}

struct Transfer {
    route: Route,
    operation: Operation,
    offset: u64,
    data: *mut u8,
    len: usize,
}

impl Route {
    fn borrowed(channel: &dyn Channel) -> Self {
        // SAFETY: only the lifetime changes, and `Batch::start` uses the pointer while the borrow lasts.
        Self::Borrowed(unsafe {
            std::mem::transmute::<NonNull<dyn Channel + '_>, NonNull<dyn Channel>>(channel.into())
        })
    }
}

thread_local! {
    static SPARE: RefCell<Vec<Rc<Completion>>> = const { RefCell::new(Vec::new()) };
    static UNAWAITED: Rc<Completion> = Rc::default();
}

/// Requests that run concurrently, on memory borrowed for `'a`.
///
/// No device sees that memory before [`Batch::finish`] is polled, so dropping or leaking a batch is harmless. From then
/// on the future must be awaited to its end, as the kernel cannot be made to give memory back at once. Two assertions
/// stop the process if it is not: one when the future is dropped, and one when a [`Buffer`](crate::Buffer) is freed
/// that a leaked future has lent.
#[must_use]
pub struct Batch<'a> {
    completion: Rc<Completion>,
    memory: PhantomData<&'a mut [u8]>,
}

impl Default for Batch<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> Batch<'a> {
    pub fn new() -> Self {
        Self { completion: SPARE.with_borrow_mut(Vec::pop).unwrap_or_default(), memory: PhantomData }
    }

    pub fn read(&mut self, channel: &'a dyn Channel, offset: u64, into: &'a mut [u8]) {
        self.queue(Route::borrowed(channel), Operation::Read, offset, into.as_mut_ptr(), into.len());
    }

    /// The same for a channel that the batch is to keep alive.
    pub fn read_shared(&mut self, channel: Rc<dyn Channel>, offset: u64, into: &'a mut [u8]) {
        self.queue(Route::Shared(channel), Operation::Read, offset, into.as_mut_ptr(), into.len());
    }

    pub fn write(&mut self, channel: &'a dyn Channel, offset: u64, data: &'a [u8]) {
        self.queue(Route::borrowed(channel), Operation::Write, offset, data.as_ptr().cast_mut(), data.len());
    }

    /// The same for a channel that the batch is to keep alive.
    pub fn write_shared(&mut self, channel: Rc<dyn Channel>, offset: u64, data: &'a [u8]) {
        self.queue(Route::Shared(channel), Operation::Write, offset, data.as_ptr().cast_mut(), data.len());
    }

    /// Spares a copy of each write from `bytes` to whoever needs it for longer than the batch.
    pub fn share(&mut self, bytes: SharedBytes) {
        self.completion.shared.replace(Some(bytes));
    }

    pub fn flush(&mut self, channel: &dyn Channel) {
        self.submit(channel, Operation::Flush, 0, std::ptr::null_mut(), 0);
    }

    pub fn discard(&mut self, channel: &dyn Channel, offset: u64, len: usize) {
        self.submit(channel, Operation::Discard, offset, std::ptr::null_mut(), len);
    }

    fn queue(&mut self, route: Route, operation: Operation, offset: u64, data: *mut u8, len: usize) {
        self.completion.queued.borrow_mut().push(Transfer { route, operation, offset, data, len });
    }

    fn start(&self) {
        for Transfer { route, operation, offset, data, len } in self.completion.queued.borrow_mut().drain(..)
        {
            let channel = match &route {
                // SAFETY: it was borrowed for `'a`, which lasts for as long as this batch can be used.
                Route::Borrowed(channel) => unsafe { channel.as_ref() },
                Route::Shared(channel) => &**channel,
            };
            self.submit(channel, operation, offset, data, len);
        }
    }

    fn submit(&self, channel: &dyn Channel, operation: Operation, offset: u64, data: *mut u8, len: usize) {
        let completion = self.completion.clone();
        completion.pending.set(completion.pending.get() + 1);
        channel.submit(Request {
            operation,
            offset,
            len,
            data,
            completion,
            lent: None,
            result: Err(IoError::CANCELED),
            meter: None,
            relay: None,
        });
    }

    /// Starts the reads and writes, waits for every request, and returns the first error.
    pub async fn finish(self) -> Result<(), IoError> {
        self.start();
        poll_fn(|context| {
            if self.completion.pending.get() > 0 {
                self.completion.waiter.set(Some(context.waker().clone()));
                return Poll::Pending;
            }
            // SAFETY: no request is pending, and the memory is borrowed for as long as this batch lives.
            unsafe { self.completion.ciphertexts.borrow_mut().decrypt_reads() };
            Poll::Ready(self.completion.error.take().map_or(Ok(()), Err))
        })
        .await
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        if self.completion.lent.get() > 0 {
            loans::violated(
                "an I/O future was dropped while the kernel held its memory; await it, or spawn it as a task",
            );
        }
        self.completion.queued.borrow_mut().clear();
        self.completion.shared.take();
        self.completion.ciphertexts.borrow_mut().clear();
        if self.completion.pending.get() > 0 {
            self.completion.abandoned.set(true);
        } else {
            self.completion.error.set(None);
            let _ = SPARE.try_with(|spare| spare.borrow_mut().push(self.completion.clone()));
        }
    }
}

/// One operation on a device. Dropping it without [`Request::complete`] fails it.
pub struct Request {
    operation: Operation,
    offset: u64,
    len: usize,
    data: *mut u8,
    completion: Rc<Completion>,
    /// Once the kernel has got its memory.
    lent: Option<Loan>,
    result: Result<(), IoError>,
    /// With when the request began.
    pub(super) meter: Option<(Rc<RefCell<Meter>>, Instant)>,
    relay: Option<Relay>,
}

impl Request {
    /// A request that owns its memory, and that no batch waits for.
    pub(super) fn relayed(operation: Operation, offset: u64, len: usize, mut relay: Relay) -> Self {
        let completion = UNAWAITED.with(Rc::clone);
        completion.pending.set(completion.pending.get() + 1);
        let (data, result) = (relay.memory(), Err(IoError::CANCELED));
        Self { operation, offset, len, data, completion, lent: None, result, meter: None, relay: Some(relay) }
    }

    pub fn operation(&self) -> Operation {
        self.operation
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// How many bytes of the device it covers.
    pub fn size(&self) -> usize {
        self.len
    }

    pub fn complete(mut self, result: Result<(), IoError>) {
        self.result = result;
    }

    /// Passes the request on if it is aligned and within a device of `size` bytes, and fails it otherwise.
    pub fn checked(self, size: u64) -> Option<Self> {
        let aligned = (self.offset | self.len as u64).is_multiple_of(crate::ALIGNMENT as u64);
        if aligned && self.offset.checked_add(self.len as u64).is_some_and(|end| end <= size) {
            return Some(self);
        }
        self.complete(Err(IoError::INVAL));
        None
    }

    /// What a write writes, unless nobody waits for it any more.
    pub(crate) fn source(&self) -> Option<&[u8]> {
        // SAFETY: the request's relay owns this memory, or else the batch borrows it until it is dropped, which
        // marks it abandoned. Callers are done with the slice before any task runs.
        self.is_live(Operation::Write).then(|| unsafe { std::slice::from_raw_parts(self.data, self.len) })
    }

    /// The same, to keep.
    pub(super) fn kept_source(&self) -> Option<SharedBytes> {
        let (ciphertexts, shared) = (self.completion.ciphertexts.borrow(), self.completion.shared.borrow());
        Some(SharedBytes::keep(self.source()?, ciphertexts.last_written().or(shared.as_ref())))
    }

    fn pages(&self, cipher: &Rc<PageCipher>) -> Option<Pages> {
        assert!(self.relay.is_none(), "no batch would decrypt this request, or keep its ciphertext");
        let pages = Pages { cipher: cipher.clone(), offset: self.offset, data: self.data, len: self.len };
        (!self.completion.abandoned.get()).then_some(pages)
    }

    /// Has a write take its data from a ciphertext, which its batch keeps.
    pub(super) fn encrypt(&mut self, cipher: &Rc<PageCipher>) {
        if let Some((pages, plaintext)) = self.pages(cipher).zip(self.source()) {
            let ciphertext = self.completion.ciphertexts.borrow_mut().of_write(pages, plaintext);
            self.data = ciphertext.as_ptr().cast_mut();
        }
    }

    /// Has the batch of a read decrypt its data in place, whether or not it succeeds.
    pub(super) fn decrypt_later(&self, cipher: &Rc<PageCipher>) {
        self.completion.ciphertexts.borrow_mut().read.extend(self.pages(cipher));
    }

    /// Where a read puts its data, unless nobody waits for it any more.
    pub(crate) fn destination(&mut self) -> Option<&mut [u8]> {
        // SAFETY: as in `source`, and a read's memory is borrowed exclusively.
        self.is_live(Operation::Read).then(|| unsafe { std::slice::from_raw_parts_mut(self.data, self.len) })
    }

    /// The request's memory, which stays valid until the request is dropped. `None` if nobody waits for it.
    pub fn lend(&mut self) -> Option<*mut u8> {
        if self.completion.abandoned.get() {
            return None;
        }
        if self.lent.is_none() {
            self.lent = Some(loans::begin(self.data.addr()));
            self.completion.lent.set(self.completion.lent.get() + 1);
        }
        Some(self.data)
    }

    pub(super) fn moved_by(mut self, bytes: u64) -> Self {
        self.offset += bytes;
        self
    }

    /// Drops the first `bytes` of a read or write, which are done.
    pub(crate) fn advance(&mut self, bytes: usize) {
        assert!(bytes <= self.len);
        self.data = self.data.wrapping_add(bytes);
        self.offset += bytes as u64;
        self.len -= bytes;
    }

    fn is_live(&self, operation: Operation) -> bool {
        self.operation == operation && !self.completion.abandoned.get()
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if let Some((meter, began)) = &self.meter {
            meter.borrow_mut().end(self.operation, *began, self.result.err());
        }
        if let Some(loan) = self.lent {
            loans::end(loan);
            self.completion.lent.update(|lent| lent - 1);
        }
        if let Some(relay) = self.relay.take() {
            relay.finish(self.result);
        }
        let completion = &self.completion;

        completion.error.set(completion.error.get().or(self.result.err()));
        completion.pending.set(completion.pending.get() - 1);
        if completion.pending.get() == 0
            && let Some(waiter) = completion.waiter.take()
            && !completion.abandoned.get()
        {
            waiter.wake();
        }
    }
}
