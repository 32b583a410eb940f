//! Messages between reactors. Those of one turn travel in parcels, so that the cores fight over a queue once for many.

use std::cell::RefCell;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use crate::mailbox::Mailbox;
use crate::sync::Signal;
use crate::{Doorbell, yield_now};

/// A full parcel leaves at once, so that its receiver need not wait for the end of a long turn.
const PARCEL_MESSAGES_MAX: usize = 32;
const EMPTY_PARCELS_MAX: usize = 256;

/// Where a reactor gets its messages.
pub struct Address<T> {
    parcels: Mailbox<Vec<T>>,
    /// For senders to fill again.
    emptied: ArrayQueue<Vec<T>>,
}

impl<T> Address<T> {
    /// Senders see to it that no more than `capacity` messages are ever on their way to it.
    pub fn new(doorbell: &Doorbell, capacity: usize) -> Self {
        Self { parcels: Mailbox::new(doorbell, capacity), emptied: ArrayQueue::new(EMPTY_PARCELS_MAX) }
    }

    /// Waits for a parcel, and gives `each` its messages. Only for the reactor behind the doorbell.
    pub async fn receive(&self, each: impl FnMut(T)) {
        let mut parcel = self.parcels.receive().await;
        parcel.drain(..).for_each(each);
        let _ = self.emptied.push(parcel);
    }
}

/// One reactor's way to send. Its messages to each address stay in order.
pub struct Post<T> {
    pub addresses: Arc<[Address<T>]>,
    /// For each address.
    parcels: RefCell<Vec<Vec<T>>>,
    /// The addresses whose parcels have been begun in this turn.
    begun: RefCell<Vec<usize>>,
    posted: Signal,
}

impl<T> Post<T> {
    pub fn new(addresses: Arc<[Address<T>]>) -> Self {
        let parcels = RefCell::new(addresses.iter().map(|_| Vec::new()).collect());
        Self { addresses, parcels, begun: RefCell::default(), posted: Signal::new() }
    }

    pub fn send(&self, to: usize, message: T) {
        let parcel = &mut self.parcels.borrow_mut()[to];
        if parcel.is_empty() {
            *parcel =
                self.addresses[to].emptied.pop().unwrap_or_else(|| Vec::with_capacity(PARCEL_MESSAGES_MAX));
            self.begun.borrow_mut().push(to);
            self.posted.notify();
        }
        parcel.push(message);
        if parcel.len() == PARCEL_MESSAGES_MAX {
            self.dispatch(to, parcel);
        }
    }

    fn dispatch(&self, to: usize, parcel: &mut Vec<T>) {
        let is_sent = parcel.is_empty() || self.addresses[to].parcels.send(std::mem::take(parcel)).is_ok();
        assert!(is_sent, "an address has room for every message on its way");
    }

    /// The task that sends the parcels that a turn did not fill.
    pub async fn dispatch_continually(&self) {
        loop {
            self.posted.until(|| !self.begun.borrow().is_empty()).await;
            yield_now().await;
            let parcels = &mut self.parcels.borrow_mut();
            self.begun.borrow_mut().drain(..).for_each(|to| self.dispatch(to, &mut parcels[to]));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn messages_of_a_turn_share_parcels_and_arrive_in_order() {
        crate::sim::run(1, async |doorbell| {
            let post = Rc::new(Post::new([(); 2].map(|()| Address::new(&doorbell, 100)).into()));
            let dispatcher = post.clone();
            crate::spawn(async move { dispatcher.dispatch_continually().await });
            for sizes in [&[32, 32, 6][..], &[1], &[32]] {
                let count = sizes.iter().sum();
                (0..2 * count).for_each(|number| post.send(number % 2, number / 2));
                for address in post.addresses.iter() {
                    let mut received = Vec::new();
                    for size in sizes {
                        let before = received.len();
                        address.receive(|message| received.push(message)).await;
                        assert_eq!(received.len() - before, *size);
                    }
                    assert!(received.into_iter().eq(0..count));
                }
            }
            assert!(post.addresses.iter().all(|address| address.emptied.len() == 3));
        });
    }
}
