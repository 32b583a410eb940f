//! Any bdev as a device.
//!
//! A descriptor stays open while the device or any channel holds it. When SPDK removes the bdev they all let
//! go, each channel once its I/O has ended, and later requests fail.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::{CStr, CString, c_void};
use std::io;
use std::ptr::null_mut;
use std::rc::{self, Rc};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use slab::Slab;
use tierline_reactor::ALIGNMENT;
use tierline_reactor::device::{Channel, Device, IoError, Operation, Request};

use crate::{Sendable, Spdk, check, ffi, module};

/// Counts removals, so that a reactor notices one with a single load.
static REMOVALS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static IN_FLIGHT: RefCell<Slab<(Request, Rc<Link>)>> = const { RefCell::new(Slab::new()) };
    /// Requests for which SPDK had no memory, to be tried again in order.
    static STARVED: RefCell<VecDeque<(Request, Rc<Link>)>> = const { RefCell::new(VecDeque::new()) };
    static CHANNELS: RefCell<Vec<rc::Weak<BdevChannel>>> = const { RefCell::new(Vec::new()) };
    static REMOVALS_SEEN: Cell<u64> = const { Cell::new(0) };
}

struct Descriptor {
    spdk: Spdk,
    raw: Sendable<ffi::spdk_bdev_desc>,
    /// What SPDK's events point to.
    device: Box<Weak<Bdev>>,
    bytes: u64,
    can_flush: bool,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let (raw, device) = (Sendable(self.raw.get()), std::mem::take(&mut self.device));
        drop(self.spdk.on_app_thread(move || {
            // SAFETY: it was opened on this thread, and no channel is left. No event follows the close.
            unsafe { ffi::spdk_bdev_close(raw.get()) };
            drop(device);
        }));
    }
}

struct Bdev {
    name: String,
    bytes: u64,
    /// `None` once removed. I/O never takes this lock.
    descriptor: Mutex<Option<Arc<Descriptor>>>,
}

impl Bdev {
    fn descriptor(&self) -> MutexGuard<'_, Option<Arc<Descriptor>>> {
        self.descriptor.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl Spdk {
    /// Opens a bdev for this pool alone. One that something else has claimed gives
    /// [`io::ErrorKind::ResourceBusy`].
    pub async fn open_bdev(self, name: &str) -> io::Result<Arc<dyn Device>> {
        let name = CString::new(name)?;
        self.on_app_thread(move || {
            let mut failure = None;
            let device = Arc::new_cyclic(|device| {
                let descriptor = open(self, &name, device).map_err(|error| failure = Some(error)).ok();
                let bytes = descriptor.as_ref().map_or(0, |descriptor| descriptor.bytes);
                Bdev {
                    name: format!("spdk:{}", name.to_string_lossy()),
                    bytes,
                    descriptor: Mutex::new(descriptor.map(Arc::new)),
                }
            });
            failure.map_or(Ok(Arc::new(BdevDevice(device)) as Arc<dyn Device>), Err)
        })
        .await?
    }

    /// The bdevs that nothing has claimed, apart from our own volumes.
    pub async fn free_bdevs(self) -> io::Result<Vec<String>> {
        // SAFETY: the list of bdevs changes only on this thread.
        self.on_app_thread(|| unsafe {
            let all = std::iter::successors(ffi::spdk_bdev_first_leaf().as_mut(), |bdev| {
                ffi::spdk_bdev_next_leaf(std::ptr::from_ref(*bdev).cast_mut()).as_mut()
            });
            all.filter(|bdev| bdev.module != module::get())
                .map(|bdev| CStr::from_ptr(bdev.name).to_string_lossy().into())
                .collect()
        })
        .await
    }
}

/// Runs on the application thread.
fn open(spdk: Spdk, name: &CStr, device: &Weak<Bdev>) -> io::Result<Descriptor> {
    let (mut device, mut raw) = (Box::new(device.clone()), null_mut());
    let busy = |error: io::Error| {
        if error.kind() == io::ErrorKind::PermissionDenied {
            io::ErrorKind::ResourceBusy.into()
        } else {
            error
        }
    };
    // SAFETY: the box lives until the descriptor is closed, and an open descriptor keeps its bdev.
    unsafe {
        check(ffi::spdk_bdev_open_ext(
            name.as_ptr(),
            true,
            Some(on_event),
            (&raw mut *device).cast(),
            &raw mut raw,
        ))
        .map_err(busy)?;
        let bdev = ffi::spdk_bdev_desc_get_bdev(raw);
        let sector = ffi::spdk_bdev_get_block_size(bdev);
        let can_flush = ffi::spdk_bdev_io_type_supported(bdev, ffi::SPDK_BDEV_IO_TYPE_FLUSH);
        let descriptor = Descriptor {
            spdk,
            raw: Sendable(raw),
            device,
            bytes: ffi::spdk_bdev_get_num_blocks(bdev) * u64::from(sector),
            can_flush,
        };
        if (*bdev).module == module::get() {
            return Err(io::Error::other("it is one of tierline's own volumes"));
        }
        if !ALIGNMENT.is_multiple_of(sector as usize)
            || ffi::spdk_bdev_get_md_size(bdev) != 0
            || ffi::spdk_bdev_is_zoned(bdev)
        {
            return Err(io::Error::other(
                "a device needs sectors of at most 4 KiB, without metadata or zones",
            ));
        }
        if ffi::spdk_bdev_has_write_cache(bdev) && !can_flush {
            return Err(io::Error::other("it has a volatile cache that cannot be flushed"));
        }
        check(ffi::spdk_bdev_module_claim_bdev_desc(
            raw,
            ffi::SPDK_BDEV_CLAIM_READ_MANY_WRITE_ONE,
            null_mut(),
            module::get(),
        ))
        .map_err(busy)?;
        Ok(descriptor)
    }
}

unsafe extern "C" fn on_event(event: ffi::spdk_bdev_event_type, _: *mut ffi::spdk_bdev, device: *mut c_void) {
    // SAFETY: the descriptor's box.
    let Some(device) = unsafe { &*device.cast::<Weak<Bdev>>() }.upgrade() else { return };
    if event == ffi::SPDK_BDEV_EVENT_REMOVE {
        tracing::error!("the device {:?} was removed", device.name);
        let descriptor = device.descriptor().take();
        REMOVALS.fetch_add(1, SeqCst);
        drop(descriptor);
    } else if event == ffi::SPDK_BDEV_EVENT_RESIZE {
        tracing::info!("the device {:?} has changed size; its pool goes on using what it did", device.name);
    }
}

struct BdevDevice(Arc<Bdev>);

impl Device for BdevDevice {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn size(&self) -> u64 {
        self.0.bytes
    }

    fn is_removed(&self) -> bool {
        self.0.descriptor().is_none()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        let link = self.0.descriptor().clone().and_then(|descriptor| {
            // SAFETY: the descriptor is open, and SPDK refuses if this is not one of its threads.
            let raw = unsafe { ffi::spdk_bdev_get_io_channel(descriptor.raw.get()) };
            (!raw.is_null()).then(|| Rc::new(Link { raw, descriptor }))
        });
        let channel = Rc::new(BdevChannel { device: self.0.clone(), link: RefCell::new(link) });
        CHANNELS.with_borrow_mut(|channels| {
            channels.retain(|channel| channel.strong_count() > 0);
            channels.push(Rc::downgrade(&channel));
        });
        channel
    }
}

/// SPDK's channel, which each request in flight keeps open.
struct Link {
    raw: *mut ffi::spdk_io_channel,
    descriptor: Arc<Descriptor>,
}

impl Drop for Link {
    fn drop(&mut self) {
        // SAFETY: it is ours, no I/O is in flight on it, and only the reactor that got it drops it.
        unsafe { ffi::spdk_put_io_channel(self.raw) };
    }
}

struct BdevChannel {
    device: Arc<Bdev>,
    link: RefCell<Option<Rc<Link>>>,
}

impl Channel for BdevChannel {
    fn submit(&self, request: Request) {
        let Some(request) = request.checked(self.device.bytes) else { return };
        match self.link.borrow().clone() {
            None => request.complete(Err(IoError::NODEV)),
            Some(link)
                if request.size() == 0
                    && !(request.operation() == Operation::Flush && link.descriptor.can_flush) =>
            {
                request.complete(Ok(()))
            }
            Some(link) => {
                let starved = if STARVED.with_borrow(VecDeque::is_empty) {
                    start(request, link)
                } else {
                    Some((request, link))
                };
                STARVED.with_borrow_mut(|queue| queue.extend(starved));
            }
        }
    }
}

/// Gives the request back if SPDK has no memory for it now.
fn start(mut request: Request, link: Rc<Link>) -> Option<(Request, Rc<Link>)> {
    let (data, offset, len, operation) =
        (request.lend()?.cast(), request.offset(), request.size() as u64, request.operation());
    let (descriptor, channel, whole) = (link.descriptor.raw.get(), link.raw, link.descriptor.bytes);
    let key = IN_FLIGHT.with_borrow_mut(|requests| requests.insert((request, link)));
    let (done, tag) = (Some(finish as _), std::ptr::without_provenance_mut(key));
    // SAFETY: `IN_FLIGHT` keeps the request's memory, the channel and the descriptor until `finish`.
    let code = unsafe {
        match operation {
            Operation::Read => ffi::spdk_bdev_read(descriptor, channel, data, offset, len, done, tag),
            Operation::Write => ffi::spdk_bdev_write(descriptor, channel, data, offset, len, done, tag),
            Operation::Flush => ffi::spdk_bdev_flush(descriptor, channel, 0, whole, done, tag),
            Operation::Discard => ffi::spdk_bdev_unmap(descriptor, channel, offset, len, done, tag),
        }
    };
    let (request, link) = (code != 0).then(|| IN_FLIGHT.with_borrow_mut(|requests| requests.remove(key)))?;
    match IoError::from_raw_os_error(-code) {
        IoError::NOMEM => return Some((request, link)),
        error => request.complete(Err(error)),
    }
    None
}

unsafe extern "C" fn finish(io: *mut ffi::spdk_bdev_io, succeeded: bool, tag: *mut c_void) {
    // SAFETY: SPDK hands the I/O to its completion callback.
    let result = unsafe {
        let result = if succeeded { Ok(()) } else { Err(error_of(io)) };
        ffi::spdk_bdev_free_io(io);
        result
    };
    let (request, _link) = IN_FLIGHT.with_borrow_mut(|requests| requests.remove(tag.addr()));
    request.complete(result);
}

/// The errno that Linux would give. A bdev reports either that, or a status that SPDK can translate to NVMe's.
///
/// # Safety
/// `io` has failed, and has not been freed.
unsafe fn error_of(io: *const ffi::spdk_bdev_io) -> IoError {
    let (mut errno, mut dword, mut kind, mut code) = (0, 0, 0, 0);
    // SAFETY: they only read the I/O's status.
    unsafe {
        ffi::spdk_bdev_io_get_aio_status(io, &raw mut errno);
        ffi::spdk_bdev_io_get_nvme_status(io, &raw mut dword, &raw mut kind, &raw mut code);
    }
    match (kind as u32, code as u32) {
        (ffi::SPDK_NVME_SCT_MEDIA_ERROR, ffi::SPDK_NVME_SC_UNRECOVERED_READ_ERROR) => IoError::NODATA,
        (ffi::SPDK_NVME_SCT_GENERIC, ffi::SPDK_NVME_SC_CAPACITY_EXCEEDED) => IoError::NOSPC,
        _ if (-4095..0).contains(&errno) => IoError::from_raw_os_error(-errno),
        _ => IoError::IO,
    }
}

/// Retries starved requests and lets go of removed bdevs. Says whether any request is unfinished.
pub(crate) fn tend() -> bool {
    let removals = REMOVALS.load(SeqCst);
    if REMOVALS_SEEN.replace(removals) != removals {
        let channels: Vec<_> =
            CHANNELS.with_borrow(|channels| channels.iter().filter_map(rc::Weak::upgrade).collect());
        channels
            .iter()
            .filter(|channel| channel.device.descriptor().is_none())
            .for_each(|channel| drop(channel.link.take()));
    }
    while let Some((request, link)) = STARVED.with_borrow_mut(VecDeque::pop_front) {
        if let Some(starved) = start(request, link) {
            STARVED.with_borrow_mut(|queue| queue.push_front(starved));
            return true;
        }
    }
    !IN_FLIGHT.with_borrow(Slab::is_empty)
}
