//! The io_uring runtime: a pinned thread that polls while there is work and sleeps when there is none.

mod ring;
mod socket;

use std::io;
use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use ring::{Target, TargetRef, submit};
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
        let ready = match core {
            Some(id) if !core_affinity::set_for_current(core_affinity::CoreId { id }) => {
                Err(io::Error::other(format!("cannot pin a thread to core {id}")))
            }
            _ => ring::install(&doorbell),
        };
        let is_ready = ready.is_ok();
        let _ = report.send(ready);
        if is_ready {
            poll_until_done(&doorbell, async move { main().await });
        }
    })?;
    started.recv().map_err(io::Error::other)??;
    Ok(thread)
}

/// Makes the calling thread a reactor until `main` ends.
pub fn run<T: 'static>(doorbell: &Doorbell, main: impl Future<Output = T> + 'static) -> io::Result<T> {
    ring::install(doorbell)?;
    Ok(poll_until_done(doorbell, main))
}

fn poll_until_done<T: 'static>(doorbell: &Doorbell, main: impl Future<Output = T> + 'static) -> T {
    let output = executor::spawn_main(main);
    let mut worked_at = time::now();
    loop {
        let worked = executor::run_turn(|_| 0);
        if let Some(output) = output() {
            ring::drain();
            executor::drop_tasks();
            time::drop_timers();
            ring::uninstall();
            return output;
        }
        let now = time::now();
        if worked {
            worked_at = now;
        }
        if now - worked_at > POLL_LINGER && doorbell.doze() {
            ring::wait(time::next_deadline().map(|deadline| deadline - now));
            time::fire_timers(time::now());
        } else {
            ring::poll();
            time::fire_timers(now);
            std::hint::spin_loop();
        }
        doorbell.answer();
    }
}
