//! Ways for the tasks of one reactor to wait for each other. None is `Sync`, and none takes a lock.

mod semaphore;
mod signal;
mod workers;

pub use semaphore::{Permit, Semaphore};
pub use signal::Signal;
pub use workers::Workers;
