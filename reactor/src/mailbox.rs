//! Bounded lock-free queues into a reactor.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use crossbeam_queue::ArrayQueue;

use crate::doorbell::{Doorbell, LISTENERS};

/// A queue that any thread may fill, and that the reactor behind its doorbell empties.
pub struct Mailbox<T> {
    queue: Arc<ArrayQueue<T>>,
    doorbell: Doorbell,
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), doorbell: self.doorbell.clone() }
    }
}

impl<T> Mailbox<T> {
    pub fn new(doorbell: &Doorbell, capacity: usize) -> Self {
        Self { queue: Arc::new(ArrayQueue::new(capacity)), doorbell: doorbell.clone() }
    }

    /// Gives the message back if the mailbox is full.
    pub fn send(&self, message: T) -> Result<(), T> {
        self.queue.push(message)?;
        self.doorbell.ring();
        Ok(())
    }

    /// Waits for a message. Only for tasks on the reactor behind the doorbell.
    pub async fn receive(&self) -> T {
        let mut registered = None;
        poll_fn(|context| match self.queue.pop() {
            Some(message) => Poll::Ready(message),
            None => {
                LISTENERS.with(|listeners| listeners.register(&mut registered, context.waker()));
                Poll::Pending
            }
        })
        .await
    }
}
