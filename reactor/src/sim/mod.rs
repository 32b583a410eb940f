//! A deterministic runtime: one thread, virtual time, and every choice drawn from a seed.
//!
//! Several reactors are simulated as tasks of one executor, which runs them in a shuffled order.

mod disk;
pub(crate) mod process;

pub use disk::{BadSector, DiskCounts, Faults, Outage, SimDisk};
pub use process::Process;

use std::time::Duration;

use crate::time::{self, Instant};
use crate::{Doorbell, executor, random};

const LIFE_MAX: Duration = Duration::from_secs(30 * 24 * 3600);

/// Runs the future that `main` makes, then drops every task where it stands, as a crash would.
///
/// # Panics
/// If `main` waits for something that can no longer happen.
pub fn run<T: 'static, F: Future<Output = T> + 'static>(seed: u64, main: impl FnOnce(Doorbell) -> F) -> T {
    let mut rng = fastrand::Rng::with_seed(seed);
    let _session = Session::begin(rng.u64(..));
    let doorbell = Doorbell::new().expect("the simulation needs one file descriptor");
    let output = executor::spawn_main(main(doorbell.clone()));
    let mut turns_without_time = 0;
    loop {
        let worked =
            executor::run_turn(|ready| if ready > 1 && rng.u8(..4) == 0 { rng.usize(..ready) } else { 0 });
        if let Some(output) = output() {
            return output;
        }
        doorbell.answer();
        turns_without_time += 1;
        if worked || executor::run_turn(|_| 0) {
            assert!(turns_without_time < 1_000_000, "livelock: tasks keep running while no time passes");
            continue;
        }
        let next = time::next_deadline().expect("deadlock: every task waits and no timer is set");
        assert!(next < Instant(0) + LIFE_MAX, "deadlock: only periodic tasks still run");
        time::set_virtual(Some(next));
        time::fire_timers(next);
        turns_without_time = 0;
    }
}

/// Restores the thread when the simulation ends, also by a panic.
struct Session;

impl Session {
    fn begin(seed: u64) -> Self {
        crate::buffer::drop_spares();
        random::set_seed(Some(seed));
        time::set_virtual(Some(Instant(0)));
        Self
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        process::forget_running();
        executor::drop_tasks();
        crate::doorbell::LISTENERS.with(crate::sync::Signal::notify);
        time::drop_timers();
        time::set_virtual(None);
        random::set_seed(None);
    }
}
