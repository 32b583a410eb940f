//! Messages between reactors. Those of one turn travel in batches, so that the cores fight over a queue once for many.

use std::cell::RefCell;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use crate::mailbox::Mailbox;
use crate::sync::Signal;
use crate::{Doorbell, yield_now};

/// A full batch leaves at once, so that its receiver need not wait for the end of a long turn.
const BATCH_MESSAGES_MAX: usize = 32;
const EMPTY_BATCHES_MAX: usize = 256;

/// Where a reactor gets its messages.
pub struct Address<T> {
    batches: Mailbox<Vec<T>>,
    /// For senders to fill again.
    emptied: ArrayQueue<Vec<T>>,
}

impl<T> Address<T> {
    /// Senders see to it that no more than `capacity` messages are ever on their way to it.
    pub fn new(doorbell: &Doorbell, capacity: usize) -> Self {
        Self { batches: Mailbox::new(doorbell, capacity), emptied: ArrayQueue::new(EMPTY_BATCHES_MAX) }
    }

    /// Waits for a batch, and gives `each` its messages. Only for the reactor behind the doorbell.
    pub async fn receive(&self, each: impl FnMut(T)) {
        let mut batch = self.batches.receive().await;
        batch.drain(..).for_each(each);
        let _ = self.emptied.push(batch);
    }
}

/// One reactor's way to send. Its messages to each address stay in order.
pub struct Channels<T> {
    pub addresses: Arc<[Address<T>]>,
    /// For each address.
    batches: RefCell<Vec<Vec<T>>>,
    /// The addresses whose batches have been begun in this turn.
    begun: RefCell<Vec<usize>>,
    posted: Signal,
}

impl<T> Channels<T> {
    pub fn new(addresses: Arc<[Address<T>]>) -> Self {
        let batches = RefCell::new(addresses.iter().map(|_| Vec::new()).collect());
        Self { addresses, batches, begun: RefCell::default(), posted: Signal::new() }
    }

    pub fn send(&self, to: usize, message: T) {
        let batch = &mut self.batches.borrow_mut()[to];
        if batch.is_empty() {
            *batch =
                self.addresses[to].emptied.pop().unwrap_or_else(|| Vec::with_capacity(BATCH_MESSAGES_MAX));
            self.begun.borrow_mut().push(to);
            self.posted.notify();
        }
        batch.push(message);
        if batch.len() == BATCH_MESSAGES_MAX {
            self.dispatch(to, batch);
        }
    }

    fn dispatch(&self, to: usize, batch: &mut Vec<T>) {
        let is_sent = batch.is_empty() || self.addresses[to].batches.send(std::mem::take(batch)).is_ok();
        assert!(is_sent, "an address has room for every message on its way");
    }

    /// The task that sends the batches that a turn did not fill.
    pub async fn dispatch_continually(&self) {
        loop {
            self.posted.until(|| !self.begun.borrow().is_empty()).await;
            yield_now().await;
            let batches = &mut self.batches.borrow_mut();
            self.begun.borrow_mut().drain(..).for_each(|to| self.dispatch(to, &mut batches[to]));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn messages_of_a_turn_share_batches_and_arrive_in_order() {
        crate::sim::run(1, async |doorbell| {
            let channels = Rc::new(Channels::new([(); 2].map(|()| Address::new(&doorbell, 100)).into()));
            let dispatcher = channels.clone();
            crate::spawn(async move { dispatcher.dispatch_continually().await });
            for sizes in [&[32, 32, 6][..], &[1], &[32]] {
                let count = sizes.iter().sum();
                (0..2 * count).for_each(|number| channels.send(number % 2, number / 2));
                for address in channels.addresses.iter() {
                    let mut received = Vec::new();
                    for size in sizes {
                        let before = received.len();
                        address.receive(|message| received.push(message)).await;
                        assert_eq!(received.len() - before, *size);
                    }
                    assert!(received.into_iter().eq(0..count));
                }
            }
            assert!(channels.addresses.iter().all(|address| address.emptied.len() == 3));
        });
    }
}
