//! The bdev module whose bdevs are tierline's volumes.

use std::ffi::{CString, c_int, c_void};
use std::io;
use std::sync::LazyLock;

use futures::channel::oneshot;

use tierline_policies::reservation::Reservations;

use crate::app::reply_with_code;
use crate::{HostOperation, Sendable, Spdk, check, ffi, host_io};

/// A reset waits this long for the I/O in flight, which cannot be called back, and fails if any is left.
const RESET_WAIT_SECONDS: u16 = 30;

static MODULE: LazyLock<Sendable<ffi::spdk_bdev_module>> = LazyLock::new(|| {
    let module = ffi::spdk_bdev_module {
        name: c"tierline".as_ptr(),
        module_init: Some(init),
        module_fini: Some(fini),
        get_ctx_size: Some(context_size),
        ..Default::default()
    };
    Sendable(Box::into_raw(Box::new(module)))
});

pub(crate) fn get() -> *mut ffi::spdk_bdev_module {
    MODULE.get()
}

/// Call it once, before SPDK starts.
pub(crate) fn add() {
    // SAFETY: the module is never freed, and no SPDK thread runs yet.
    unsafe { ffi::spdk_bdev_module_list_add(get()) };
}

unsafe extern "C" fn init() -> c_int {
    extern "C" fn create(_: *mut c_void, _: *mut c_void) -> c_int {
        0
    }
    extern "C" fn destroy(_: *mut c_void, _: *mut c_void) {}
    // SAFETY: the module's address only serves as a key. Channels carry nothing: the state is the reactor's.
    unsafe {
        ffi::spdk_io_device_register(get().cast(), Some(create), Some(destroy), 0, c"tierline".as_ptr())
    };
    0
}

unsafe extern "C" fn fini() {
    // SAFETY: registered in `init`.
    unsafe { ffi::spdk_io_device_unregister(get().cast(), None) };
}

extern "C" fn context_size() -> c_int {
    size_of::<host_io::Context>() as c_int
}

/// Knows what hosts may do with a volume. It is called on SPDK's threads, and must not block.
pub trait Keeper: Send + Sync {
    /// The NVMe status to fail the operation with, if it is not allowed.
    fn refusal(&self, operation: &HostOperation) -> Option<u16>;
    fn load_reservations(&self) -> Reservations;
    /// Says whether they are accepted.
    fn store_reservations(&self, reservations: Reservations) -> bool;
}

pub struct VolumeDescription {
    pub name: String,
    /// What [`crate::HostIo::volume`] returns.
    pub key: u64,
    pub uuid: [u8; 16],
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub volatile: bool,
    pub keeper: Box<dyn Keeper>,
}

/// SPDK owns this from registration until `destruct`.
pub(crate) struct Registered {
    bdev: ffi::spdk_bdev,
    functions: ffi::spdk_bdev_fn_table,
    name: CString,
    pub key: u64,
    pub keeper: Box<dyn Keeper>,
}

/// A volume that SPDK knows as a bdev, until [`VolumeBdev::unregister`].
pub struct VolumeBdev {
    spdk: Spdk,
    name: CString,
}

impl Spdk {
    pub async fn register_volume(self, volume: VolumeDescription) -> io::Result<VolumeBdev> {
        let name = CString::new(volume.name.clone())?;
        let bdev = VolumeBdev { spdk: self, name: name.clone() };
        self.on_app_thread(move || register(name, volume)).await?.map(|()| bdev)
    }
}

fn register(name: CString, volume: VolumeDescription) -> io::Result<()> {
    let functions = ffi::spdk_bdev_fn_table {
        destruct: Some(destruct),
        submit_request: Some(host_io::submit),
        io_type_supported: Some(supports),
        get_io_channel: Some(get_channel),
        ..Default::default()
    };
    let per_block = 4096 / volume.sector_bytes;
    let mut bdev = ffi::spdk_bdev {
        product_name: c"tierline volume".as_ptr().cast_mut(),
        write_cache: volume.volatile.into(),
        blocklen: volume.sector_bytes,
        phys_blocklen: volume.sector_bytes,
        blockcnt: volume.size_bytes / u64::from(volume.sector_bytes),
        // SPDK's target reports the write granularity as what is atomic in a power cut, and that is a sector.
        preferred_write_granularity: 1,
        preferred_write_alignment: per_block,
        preferred_unmap_granularity: per_block,
        preferred_unmap_alignment: per_block,
        reset_io_drain_timeout: RESET_WAIT_SECONDS,
        module: get(),
        ..Default::default()
    };
    bdev.uuid.u.raw = volume.uuid;
    let registered =
        Box::into_raw(Box::new(Registered { bdev, functions, name, key: volume.key, keeper: volume.keeper }));
    // SAFETY: the bdev points only into its own box, which `destruct` frees, or we do if SPDK refuses it.
    unsafe {
        (*registered).bdev.name = (*registered).name.as_ptr().cast_mut();
        (*registered).bdev.fn_table = &raw const (*registered).functions;
        (*registered).bdev.ctxt = registered.cast();
        check(ffi::spdk_bdev_register(&raw mut (*registered).bdev))
            .inspect_err(|_| drop(Box::from_raw(registered)))
    }
}

impl VolumeBdev {
    /// Tells the bdev's users, and so the hosts, of the new size.
    pub async fn grow(&self, size_bytes: u64) -> io::Result<()> {
        let name = self.name.clone();
        // SAFETY: bdevs come and go only on this thread.
        let grow = move || unsafe {
            let bdev = ffi::spdk_bdev_get_by_name(name.as_ptr());
            if bdev.is_null() {
                return Err(io::ErrorKind::NotFound.into());
            }
            check(ffi::spdk_bdev_notify_blockcnt_change(bdev, size_bytes / u64::from((*bdev).blocklen)))
        };
        self.spdk.on_app_thread(grow).await?
    }

    /// Waits until every user of the bdev has let go.
    pub async fn unregister(self) -> io::Result<()> {
        let (reply, result) = oneshot::channel::<c_int>();
        let unregister = move || {
            let reply = Box::into_raw(Box::new(reply));
            // SAFETY: `reply_with_code` takes the box, unless SPDK refuses at once.
            unsafe {
                check(ffi::spdk_bdev_unregister_by_name(
                    self.name.as_ptr(),
                    get(),
                    Some(reply_with_code),
                    reply.cast(),
                ))
                .inspect_err(|_| drop(Box::from_raw(reply)))
            }
        };
        self.spdk.on_app_thread(unregister).await??;
        check(result.await.map_err(io::Error::other)?)
    }
}

unsafe extern "C" fn destruct(registered: *mut c_void) -> c_int {
    // SAFETY: SPDK is done with the bdev, and says so once.
    drop(unsafe { Box::from_raw(registered.cast::<Registered>()) });
    0
}

extern "C" fn supports(_: *mut c_void, kind: ffi::spdk_bdev_io_type) -> bool {
    kind == ffi::SPDK_BDEV_IO_TYPE_RESET || host_io::KINDS.contains(&kind)
}

unsafe extern "C" fn get_channel(_: *mut c_void) -> *mut ffi::spdk_io_channel {
    // SAFETY: registered in `init`.
    unsafe { ffi::spdk_get_io_channel(get().cast()) }
}
