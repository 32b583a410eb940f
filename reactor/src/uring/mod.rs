//! The io_uring runtime: a pinned thread that polls while there is work and sleeps when there is none.

mod driver;
mod fallback;
mod helpers;
mod ring;
mod socket;

use std::io;
use std::marker::PhantomData;
use std::thread::JoinHandle;
use std::time::Duration;

pub use driver::check;
pub(crate) use driver::{Target, TargetRef, submit};
pub use socket::Socket;

use crate::{Doorbell, executor, time};

/// How long a reactor goes on polling after its last work. Waking costs tens of microseconds, and a host
/// that waits for each I/O is back well within this.
const POLL_LINGER: Duration = Duration::from_micros(200);

/// The cores that this process may run on.
pub fn available_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}

/// Starts a reactor, pinned to `core` if given. It ends when the future that `main` makes does.
pub fn start<F: Future<Output = ()> + 'static>(
    core: Option<usize>,
    doorbell: Doorbell,
    main: impl FnOnce() -> F + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let (report, started) = std::sync::mpsc::channel();
    let name = core.map_or("reactor".into(), |core| format!("reactor-{core}"));
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        let reactor = match core {
            Some(id) if !core_affinity::set_for_current(core_affinity::CoreId { id }) => {
                Err(io::Error::other(format!("cannot pin a thread to core {id}")))
            }
            _ => Reactor::install(&doorbell),
        };
        match reactor {
            Ok(reactor) => {
                let _ = report.send(Ok(()));
                reactor.run(async move { main().await });
            }
            Err(error) => _ = report.send(Err(error)),
        }
    })?;
    started.recv().map_err(io::Error::other)??;
    Ok(thread)
}

/// The calling thread's executor, timers and ring. Dropping it drops every task.
///
/// Another event loop can drive it by calling [`Reactor::turn`].
pub struct Reactor {
    doorbell: Doorbell,
    worked_at: time::Instant,
    /// When the last turn ran its tasks, or woke.
    turned_at: time::Instant,
    thread_bound: PhantomData<*const ()>,
}

impl Reactor {
    pub fn install(doorbell: &Doorbell) -> io::Result<Self> {
        driver::install(doorbell)?;
        Ok(Self {
            doorbell: doorbell.clone(),
            worked_at: time::now(),
            turned_at: time::now(),
            thread_bound: PhantomData,
        })
    }

    pub fn run<T: 'static>(mut self, main: impl Future<Output = T> + 'static) -> T {
        let output = executor::spawn_main(main);
        loop {
            self.turn(POLL_LINGER, None);
            if let Some(output) = output() {
                return output;
            }
        }
    }

    /// Runs the ready tasks, and says whether there were any. If there have been none for `linger`, it
    /// sleeps until there is one, or for at most `sleep_max`.
    pub fn turn(&mut self, linger: Duration, sleep_max: Option<Duration>) -> bool {
        let worked = executor::run_turn(|_| 0);
        let now = time::now();
        // What the tasks of one turn submit is carried out before the next.
        if worked || self.worked_at == self.turned_at {
            time::add_busy(now - self.turned_at);
        }
        self.turned_at = now;
        if worked {
            self.worked_at = now;
        }
        if now - self.worked_at > linger && self.doorbell.doze() {
            driver::wait(
                time::next_deadline().map(|deadline| deadline - now).into_iter().chain(sleep_max).min(),
            );
            self.turned_at = time::now();
            time::fire_timers(self.turned_at);
        } else {
            driver::poll();
            time::fire_timers(now);
            std::hint::spin_loop();
        }
        self.doorbell.answer();
        worked
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        driver::drain();
        executor::drop_tasks();
        time::drop_timers();
        driver::uninstall();
    }
}
