//! Randomness: the kernel's, or the seed's in a simulation.

use std::cell::RefCell;

use rustix::rand::{GetRandomFlags, getrandom};

thread_local! {
    static SEEDED: RefCell<Option<fastrand::Rng>> = const { RefCell::new(None) };
}

/// Random bytes, fit for an identity. Not for the I/O path.
pub fn bytes<const N: usize>() -> [u8; N] {
    const { assert!(N <= 256, "the kernel may cut longer requests short") };
    let mut bytes = [0; N];
    SEEDED.with_borrow_mut(|seeded| match seeded {
        Some(rng) => rng.fill(&mut bytes),
        None => {
            rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
                .expect("every kernel with io_uring has getrandom");
        }
    });
    bytes
}

pub(crate) fn set_seed(seed: Option<u64>) {
    SEEDED.set(seed.map(fastrand::Rng::with_seed));
}
