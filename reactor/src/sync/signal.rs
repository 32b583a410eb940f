use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Wakes tasks that wait for a condition.
#[derive(Default)]
pub struct Signal {
    waiters: RefCell<Vec<Waker>>,
    round: Cell<u64>,
}

impl Signal {
    pub const fn new() -> Self {
        Self { waiters: RefCell::new(Vec::new()), round: Cell::new(0) }
    }

    /// Has every waiter test its condition again.
    pub fn notify(&self) {
        let mut waiters = self.waiters.borrow_mut();
        if !waiters.is_empty() {
            self.round.set(self.round.get() + 1);
            waiters.drain(..).for_each(Waker::wake);
        }
    }

    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        let mut registered = None;
        poll_fn(|context| {
            if condition() {
                return Poll::Ready(());
            }
            self.register(&mut registered, context.waker());
            Poll::Pending
        })
        .await;
    }

    /// `registered` is the waiter's own note of the round it is in, which keeps it from queueing twice.
    pub(crate) fn register(&self, registered: &mut Option<u64>, waker: &Waker) {
        let mut waiters = self.waiters.borrow_mut();
        if registered.replace(self.round.get()) != Some(self.round.get())
            && !waiters.last().is_some_and(|last| last.will_wake(waker))
        {
            waiters.push(waker.clone());
        }
    }
}
