//! Starting and stopping SPDK, and running code on its application thread.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Once, RwLock, mpsc};
use std::thread::JoinHandle;

use futures::channel::oneshot;
use tierline_reactor::{ALIGNMENT, DmaAllocator};

use crate::{ffi, module};

/// C's `va_list` as a parameter.
#[cfg(target_arch = "x86_64")]
type VaList = *mut ffi::__va_list_tag;
#[cfg(not(target_arch = "x86_64"))]
type VaList = ffi::va_list;

/// Whether SPDK takes messages. Senders hold it, so that it cannot stop under them.
static RUNNING: RwLock<bool> = RwLock::new(false);
/// Whether SPDK's allocator is there.
static HAS_MEMORY: AtomicBool = AtomicBool::new(false);

pub struct AppOptions {
    pub cores: Vec<usize>,
    pub memory_bytes: u64,
    pub hugepages: bool,
    /// The only PCI devices that SPDK may touch, each as domain, bus, device and function.
    pub pci_allowed: Vec<(u32, u8, u8, u8)>,
    pub rpc_socket: PathBuf,
    pub json_config: String,
}

/// SPDK, running on threads of its own. A process can start it once.
pub struct App {
    thread: JoinHandle<c_int>,
}

/// Proof that SPDK was started. Once it has stopped, whatever is asked of it fails.
#[derive(Clone, Copy)]
pub struct Spdk(());

impl App {
    /// Returns once the JSON config is applied and the RPC socket listens.
    pub fn start(options: AppOptions) -> io::Result<Self> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, SeqCst) {
            return Err(io::Error::other("SPDK can be started only once in a process"));
        }
        let rpc_socket = CString::new(options.rpc_socket.as_os_str().as_bytes())?;
        let (report, started) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("spdk".into())
            .spawn(move || run(options, &rpc_socket, &report))?;
        started
            .recv()
            .map_err(|_| io::Error::other("SPDK did not start; the lines that it logged say why"))?;
        Ok(Self { thread })
    }

    pub fn spdk(&self) -> Spdk {
        Spdk(())
    }

    /// Call it after the reactors have ended and every bdev of theirs is closed.
    pub fn stop(self) -> io::Result<()> {
        // SAFETY: this runs on the application thread, after every message sent before it.
        drop(self.spdk().on_app_thread(|| unsafe { ffi::spdk_app_stop(0) }));
        *RUNNING.write().unwrap_or_else(std::sync::PoisonError::into_inner) = false;
        match self.thread.join() {
            Ok(0) => Ok(()),
            _ => Err(io::Error::other("SPDK did not stop cleanly")),
        }
    }
}

impl Spdk {
    /// Runs `work` on the application thread, where bdevs are registered, opened and closed.
    pub fn on_app_thread<T: Send + 'static, W>(
        self,
        work: W,
    ) -> impl Future<Output = io::Result<T>> + Send + use<T, W>
    where
        W: FnOnce() -> T + Send + 'static,
    {
        let ((reply, result), attention) = (oneshot::channel(), crate::Attention::ask());
        let work = move || (work(), attention).0;
        if let Some(_running) = RUNNING.read().ok().filter(|running| **running) {
            // SAFETY: the application thread exists while SPDK is running.
            unsafe { send(ffi::spdk_thread_get_app_thread(), move || _ = reply.send(work())) };
        }
        async { result.await.map_err(|_| io::Error::other("SPDK has stopped")) }
    }

    /// Has the NVMe-oF target leave its connections unread, or go on.
    pub async fn pause_target(self, paused: bool) -> io::Result<()> {
        let (reply, result) = oneshot::channel();
        let change = move || {
            let call =
                if paused { ffi::spdk_nvmf_tgt_pause_polling } else { ffi::spdk_nvmf_tgt_resume_polling };
            // SAFETY: the nvmf subsystem has made its target by now, and `reply_with_code` takes the box.
            crate::check(unsafe {
                call(
                    ffi::spdk_nvmf_get_first_tgt(),
                    Some(reply_with_code),
                    Box::into_raw(Box::new(reply)).cast(),
                )
            })
        };
        self.on_app_thread(change).await??;
        crate::check(result.await.map_err(io::Error::other)?)
    }
}

/// A completion callback whose argument is a boxed `oneshot::Sender<c_int>`.
pub(crate) unsafe extern "C" fn reply_with_code(reply: *mut c_void, code: c_int) {
    // SAFETY: as this function's users promise, and SPDK calls it once.
    let _ = unsafe { Box::from_raw(reply.cast::<oneshot::Sender<c_int>>()) }.send(code);
}

/// Has an SPDK thread run `work`.
///
/// # Safety
/// `thread` must not have exited.
pub(crate) unsafe fn send<W: FnOnce() + Send + 'static>(thread: *mut ffi::spdk_thread, work: W) {
    unsafe extern "C" fn receive<W: FnOnce()>(work: *mut c_void) {
        // SAFETY: boxed below, and delivered once.
        (unsafe { Box::from_raw(work.cast::<W>()) })();
    }
    // SAFETY: the caller vouches for the thread.
    let code = unsafe {
        ffi::spdk_thread_send_msg(thread, Some(receive::<W>), Box::into_raw(Box::new(work)).cast())
    };
    assert_eq!(code, 0, "SPDK has run out of messages");
}

fn run(mut options: AppOptions, rpc_socket: &CStr, report: &mpsc::Sender<()>) -> c_int {
    let cores = options.cores.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
    let cores = CString::new(format!("[{cores}]")).unwrap_or_default();
    let mut app = ffi::spdk_app_opts::default();
    // SAFETY: the size is that of the structure.
    unsafe { ffi::spdk_app_opts_init(&raw mut app, size_of_val(&app)) };
    app.name = c"tierline".as_ptr();
    app.reactor_mask = cores.as_ptr();
    app.rpc_addr = rpc_socket.as_ptr();
    app.mem_size = (options.memory_bytes >> 20).try_into().unwrap_or(c_int::MAX);
    app.no_huge = !options.hugepages;
    app.unlink_hugepage = options.hugepages;
    (app.json_data, app.json_data_size) =
        (options.json_config.as_mut_ptr().cast(), options.json_config.len());
    app.log = Some(log);
    // A core dump would hold hosts' data, the daemon has its own signal handling, and tracing needs a file.
    (app.enable_coredump, app.disable_signal_handlers, app.disable_cpumask_locks, app.num_entries) =
        (false, true, true, 0);

    // An empty list would allow every device.
    app.no_pci = options.pci_allowed.is_empty();
    if !app.no_pci {
        app.num_pci_addr = options.pci_allowed.len();
        // SAFETY: a plain allocation, from C's heap because SPDK frees it.
        app.pci_allowed =
            unsafe { ffi::calloc(app.num_pci_addr as _, size_of::<ffi::spdk_pci_addr>() as _) }.cast();
        assert!(!{ app.pci_allowed }.is_null());
        for (index, (domain, bus, dev, func)) in options.pci_allowed.into_iter().enumerate() {
            // SAFETY: within that allocation.
            unsafe { app.pci_allowed.add(index).write(ffi::spdk_pci_addr { domain, bus, dev, func }) };
        }
    }

    module::add();
    crate::reservations::install();
    // SAFETY: everything that `app` points to, and `report`, outlive the call, which lasts until SPDK stops.
    unsafe {
        let code =
            ffi::spdk_app_start(&raw mut app, Some(started), std::ptr::from_ref(report).cast_mut().cast());
        if HAS_MEMORY.swap(false, SeqCst) {
            ffi::spdk_app_fini();
        }
        code
    }
}

unsafe extern "C" fn started(report: *mut c_void) {
    HAS_MEMORY.store(true, SeqCst);
    *RUNNING.write().unwrap_or_else(std::sync::PoisonError::into_inner) = true;
    // SAFETY: `allocate` and `free` are SPDK's, which any thread may call. `report` is from `run`.
    unsafe {
        DmaAllocator { allocate, free }.install();
        let _ = (*report.cast::<mpsc::Sender<()>>()).send(());
    }
}

fn allocate(size: usize) -> *mut u8 {
    static WARNING: Once = Once::new();
    if !HAS_MEMORY.load(SeqCst) {
        return null_mut();
    }
    // SAFETY: SPDK's environment is up.
    let start = unsafe {
        ffi::spdk_zmalloc(size, ALIGNMENT, null_mut(), ffi::SPDK_ENV_NUMA_ID_ANY, ffi::SPDK_MALLOC_DMA)
    };
    if start.is_null() {
        WARNING.call_once(|| {
            tracing::error!(
                "SPDK's memory is used up, so I/O on PCIe and RDMA devices may fail; raise `memory` in [spdk]"
            )
        });
    }
    start.cast()
}

unsafe fn free(start: *mut u8) {
    // A thread's spare buffers go when it ends, which may be after SPDK has given all its memory back.
    if HAS_MEMORY.load(SeqCst) {
        // SAFETY: the caller got it from `allocate`.
        unsafe { ffi::spdk_free(start.cast()) };
    }
}

unsafe extern "C" fn log(
    level: c_int,
    _: *const c_char,
    _: c_int,
    _: *const c_char,
    format: *const c_char,
    arguments: VaList,
) {
    if level > ffi::SPDK_LOG_NOTICE {
        return;
    }
    let mut line = [0u8; 1024];
    // SAFETY: SPDK passes a format with its arguments, and the length is the buffer's.
    unsafe { ffi::vsnprintf(line.as_mut_ptr().cast(), line.len() as _, format, arguments) };
    // Its lines can quote what hosts sent.
    let line = CStr::from_bytes_until_nul(&line).unwrap_or_default().to_string_lossy();
    let line = line.trim_end();
    // SPDK also warns of deprecated features that only its own parts use.
    if level == ffi::SPDK_LOG_NOTICE || line.contains(": deprecat") {
        tracing::debug!("SPDK: {line:?}")
    } else {
        tracing::warn!("SPDK: {line:?}")
    }
}
