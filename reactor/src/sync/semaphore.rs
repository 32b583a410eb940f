use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Hands out units first come, first served, so that a large request is never starved.
pub struct Semaphore {
    available: Cell<i64>,
    queue: RefCell<VecDeque<(u64, Waker)>>,
    tickets: Cell<u64>,
}

/// Gives its units back when dropped.
#[must_use]
pub struct Permit<'a> {
    semaphore: &'a Semaphore,
    units: u32,
}

/// A waiter's place in the queue, given up when dropped.
struct Place<'a> {
    semaphore: &'a Semaphore,
    ticket: u64,
}

impl Semaphore {
    pub fn new(units: u32) -> Self {
        Self { available: Cell::new(units.into()), queue: RefCell::default(), tickets: Cell::new(0) }
    }

    pub fn try_acquire(&self, units: u32) -> Option<Permit<'_>> {
        if self.has_waiters() { None } else { self.take(units) }
    }

    pub async fn acquire(&self, units: u32) -> Permit<'_> {
        if let Some(permit) = self.try_acquire(units) {
            return permit;
        }
        let place = Place { semaphore: self, ticket: self.tickets.replace(self.tickets.get() + 1) };
        let mut queued = false;
        poll_fn(|context| {
            let mut queue = self.queue.borrow_mut();
            if !std::mem::replace(&mut queued, true) {
                queue.push_back((place.ticket, context.waker().clone()));
            }
            let first = queue.front().is_some_and(|(ticket, _)| *ticket == place.ticket);
            first.then(|| self.take(units)).flatten().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Adds units or, if negative, removes them without waiting.
    pub fn adjust(&self, units: i64) {
        self.available.set(self.available.get() + units);
        if let Some((_, waker)) = self.queue.borrow().front() {
            waker.wake_by_ref();
        }
    }

    pub fn has_waiters(&self) -> bool {
        !self.queue.borrow().is_empty()
    }

    fn take(&self, units: u32) -> Option<Permit<'_>> {
        let left = self.available.get() - i64::from(units);
        (left >= 0).then(|| {
            self.available.set(left);
            Permit { semaphore: self, units }
        })
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.semaphore.adjust(self.units.into());
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut queue = self.semaphore.queue.borrow_mut();
        if let Some(position) = queue.iter().position(|(ticket, _)| *ticket == self.ticket) {
            queue.remove(position);
        }
        drop(queue);
        self.semaphore.adjust(0);
    }
}
