//! Tells a reactor that one of its mailboxes has something, with a system call only if it sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use rustix::event::{EventfdFlags, eventfd};

use crate::sync::Signal;

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// Defines the protocol over a given atomic, so that loom checks the very code that runs.
macro_rules! state {
    ($atomic:ty) => {
        /// Every change is a read-modify-write of one atomic, so a ring and a sleep cannot miss each other.
        #[derive(Default)]
        #[repr(align(64))]
        struct State($atomic);

        impl State {
            /// Says whether the reactor has to be woken.
            fn ring(&self) -> bool {
                self.0.swap(RUNG, AcqRel) == ASLEEP
            }

            /// Says whether it rang since the last answer.
            fn answer(&self) -> bool {
                self.0.load(Relaxed) != AWAKE && self.0.swap(AWAKE, AcqRel) == RUNG
            }

            /// Says whether the reactor may sleep.
            fn doze(&self) -> bool {
                self.0.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok()
            }
        }
    };
}

state!(std::sync::atomic::AtomicU8);

thread_local! {
    /// Where this reactor's mailbox receivers wait.
    pub(crate) static LISTENERS: Signal = const { Signal::new() };
}

/// The address of a reactor, for other threads.
#[derive(Clone)]
pub struct Doorbell(Arc<(State, OwnedFd)>);

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self(Arc::new((State::default(), event))))
    }

    pub(crate) fn ring(&self) {
        if self.0.0.ring() {
            // It fails only when the counter is full, and then the reactor is waking anyway.
            let _ = rustix::io::write(self.event(), &1u64.to_ne_bytes());
        }
    }

    /// Wakes this reactor's mailbox receivers if the bell rang.
    pub(crate) fn answer(&self) {
        if self.0.0.answer() {
            LISTENERS.with(Signal::notify);
        }
    }

    pub(crate) fn doze(&self) -> bool {
        self.0.0.doze()
    }

    pub(crate) fn event(&self) -> BorrowedFd<'_> {
        self.0.1.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use loom::sync::Arc;
    use loom::sync::atomic::AtomicBool;

    use super::{ASLEEP, AWAKE, AcqRel, Acquire, RUNG, Relaxed};

    state!(loom::sync::atomic::AtomicU8);

    #[test]
    fn reactor_never_sleeps_through_a_message() {
        loom::model(|| {
            let shared = Arc::new((State::default(), AtomicBool::new(false)));
            let sender = shared.clone();
            let sender = loom::thread::spawn(move || {
                sender.1.store(true, Relaxed);
                sender.0.ring()
            });
            let (state, message) = &*shared;
            let mut seen = state.answer() && message.load(Relaxed);
            let slept = state.doze();
            let woken = sender.join().unwrap();
            if !slept {
                seen |= state.answer() && message.load(Relaxed);
            }
            assert!(seen || (slept && woken));
        });
    }
}
