//! A tierline reactor as a poller on an SPDK thread, which stays on one of SPDK's reactors.
//!
//! SPDK's other threads on that core, the NVMe-oF poll groups among them, share the reactor's thread-local
//! state, since they run on the same kernel thread.

use std::cell::Cell;
use std::ffi::{CString, c_int, c_void};
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc;
use std::time::Duration;

use tierline_reactor::uring::Reactor;
use tierline_reactor::{Doorbell, spawn};

use crate::{Spdk, app, bdev, ffi, host_io};

/// After this long without work the core naps between polls. A nap cannot watch SPDK's sockets and queues,
/// so it is short, and begins later than a sleep on io_uring does.
const POLL_LINGER: Duration = Duration::from_millis(50);
const NAP: Duration = Duration::from_millis(1);
/// Without SPDK's target, hosts wake the reactor. A nap then holds up only SPDK's timers, and its RPC server.
const SHORT_LINGER: Duration = Duration::from_micros(200);
const LONG_NAP: Duration = Duration::from_millis(20);

static MAY_SLEEP: AtomicBool = AtomicBool::new(false);
static ATTENTIONS: AtomicUsize = AtomicUsize::new(0);

/// Keeps the naps short while it lasts, for work that goes back and forth between SPDK's threads.
pub struct Attention(());

impl Attention {
    pub fn ask() -> Self {
        ATTENTIONS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Attention {
    fn drop(&mut self) {
        ATTENTIONS.fetch_sub(1, Relaxed);
    }
}

struct Hosted {
    reactor: Reactor,
    poller: *mut ffi::spdk_poller,
    finished: Rc<Cell<bool>>,
    /// Dropped last, which tells the starter that the reactor has ended.
    _alive: mpsc::Sender<io::Result<()>>,
}

impl Spdk {
    /// For when SPDK has no sockets of hosts to poll.
    pub fn let_reactors_sleep(self) {
        MAY_SLEEP.store(true, Relaxed);
    }

    /// Starts a reactor on one of SPDK's cores, and returns a function that waits for its end. It ends when
    /// the future that `main` makes does.
    pub fn start_reactor<F: Future<Output = ()> + 'static>(
        self,
        core: usize,
        doorbell: Doorbell,
        main: impl FnOnce() -> F + Send + 'static,
    ) -> io::Result<impl FnOnce()> {
        let (report, events) = mpsc::channel();
        let host = move || match Reactor::install(&doorbell) {
            Ok(reactor) => {
                let finished = Rc::new(Cell::new(false));
                let hosted = Hosted {
                    reactor,
                    poller: std::ptr::null_mut(),
                    finished: finished.clone(),
                    _alive: report.clone(),
                };
                spawn(async move {
                    main().await;
                    finished.set(true);
                });
                let hosted = Box::into_raw(Box::new(hosted));
                // SAFETY: this is an SPDK thread, and `poll` owns the box from now on.
                unsafe {
                    (*hosted).poller =
                        ffi::spdk_poller_register_named(Some(poll), hosted.cast(), 0, c"tierline".as_ptr())
                };
                let _ = report.send(Ok(()));
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let name = CString::new(format!("tierline_{core}"))?;
        drop(self.on_app_thread(move || {
            let mut cores = ffi::spdk_cpuset::default();
            // SAFETY: the arguments outlive the calls, and a new thread has not exited.
            unsafe {
                ffi::spdk_cpuset_set_cpu(&raw mut cores, core as u32, true);
                let thread = ffi::spdk_thread_create(name.as_ptr(), &raw const cores);
                if !thread.is_null() {
                    ffi::spdk_thread_bind(thread, true);
                    app::send(thread, host);
                }
            }
        }));
        events
            .recv()
            .map_err(|_| io::Error::other(format!("SPDK cannot start a thread on core {core}")))??;
        Ok(move || _ = events.recv())
    }
}

unsafe extern "C" fn poll(context: *mut c_void) -> c_int {
    // SAFETY: the box from `start_reactor`, which only this poller uses.
    let hosted = unsafe { &mut *context.cast::<Hosted>() };
    let has_bdev_io = bdev::tend();
    let may_sleep = MAY_SLEEP.load(Relaxed) && ATTENTIONS.load(Relaxed) == 0;
    let (linger, nap) = if may_sleep { (SHORT_LINGER, LONG_NAP) } else { (POLL_LINGER, NAP) };
    let worked = hosted.reactor.turn(if has_bdev_io { Duration::MAX } else { linger }, Some(nap));
    host_io::deliver_completions();

    if hosted.finished.get() && !bdev::tend() {
        host_io::stop_serving();
        // SAFETY: the poller is not called again, so the box is ours, and this thread is the one to exit.
        unsafe {
            ffi::spdk_poller_unregister(&raw mut hosted.poller);
            let Hosted { reactor, _alive: alive, .. } = *Box::from_raw(context.cast::<Hosted>());
            drop(reactor);
            host_io::deliver_completions();
            ffi::spdk_thread_exit(ffi::spdk_get_thread());
            drop(alive);
        }
    }
    (if worked { ffi::SPDK_POLLER_BUSY } else { ffi::SPDK_POLLER_IDLE }) as c_int
}
