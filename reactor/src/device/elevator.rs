//! Hands a long queue of requests to a disk in the order of their offsets.
//!
//! A disk chooses among a few dozen requests only, so it would pass those that lie near each other many times.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::{Channel, Metered, Request};
use crate::time;

/// Requests go to the disk in lots of this many, when it has almost ended the last. If it were kept full instead, it would
/// always find a nearer request than those that it has passed over.
const LOT: usize = 32;
/// How many it may still have when it gets the next lot, so that it is never idle.
const OVERLAP: u32 = 1;
/// A request does not wait for a disk that has fewer.
const SHORT_QUEUE: u32 = 8;
/// A disk that ends none for this long gets them all, so that they time out together.
const PATIENCE: Duration = Duration::from_secs(1);

struct Queue {
    disk: Metered,
    /// In the order in which the arm comes to them, if it goes up from `position` and then starts over.
    waiting: RefCell<VecDeque<Request>>,
    position: Cell<u64>,
}

impl Queue {
    fn pass_on(&self, request: Request) {
        self.position.set(request.offset());
        self.disk.submit(request);
    }

    /// Others' requests count as well when they end, so that they cannot keep these waiting.
    async fn serve(self: Rc<Self>) {
        while !self.waiting.borrow().is_empty() {
            let (mut count, mut is_stalled) = (0, false);
            while count < 2 * LOT && self.disk.in_flight() > OVERLAP && !is_stalled {
                is_stalled = time::timeout(PATIENCE, self.disk.next_end()).await.is_none();
                count += 1;
            }
            let lot = std::iter::from_fn(|| self.waiting.borrow_mut().pop_front());
            lot.take(if is_stalled { usize::MAX } else { LOT }).for_each(|request| self.pass_on(request));
        }
    }
}

pub struct Elevator(Rc<Queue>);

impl Elevator {
    pub fn new(disk: Metered) -> Self {
        Self(Rc::new(Queue { disk, waiting: RefCell::default(), position: Cell::new(0) }))
    }
}

impl Channel for Elevator {
    fn submit(&self, request: Request) {
        let queue = &self.0;
        if queue.waiting.borrow().is_empty() {
            if queue.disk.in_flight() < SHORT_QUEUE {
                return queue.pass_on(request);
            }
            crate::spawn(queue.clone().serve());
        }
        let (waiting, distance) =
            (&mut *queue.waiting.borrow_mut(), |it: &Request| it.offset().wrapping_sub(queue.position.get()));
        waiting.insert(waiting.partition_point(|other| distance(other) <= distance(&request)), request);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Batch;
    use crate::{Buffer, sim};

    /// Ends its requests only when a test takes them.
    #[derive(Default)]
    struct Held(RefCell<VecDeque<Request>>);

    impl Channel for Held {
        fn submit(&self, request: Request) {
            self.0.borrow_mut().push_back(request);
        }
    }

    /// Reads a byte at each offset, while `disk` plays the disk's part.
    fn read_with(offsets: Vec<u64>, disk: impl AsyncFnOnce(&Held) + 'static) {
        sim::run(1, async move |_| {
            let (held, mut data) = (Rc::new(Held::default()), Buffer::recycled(4096));
            let (elevator, mut batch) = (Elevator::new(Metered::new(held.clone())), Batch::new());
            data.chunks_mut(1).zip(offsets).for_each(|(byte, offset)| batch.read(&elevator, offset, byte));
            assert_eq!(futures::join!(batch.finish(), disk(&held)).0, Ok(()));
        });
    }

    #[test]
    fn requests_of_a_long_queue_go_up_from_the_last_and_start_over() {
        let first = SHORT_QUEUE as usize;
        let offsets = std::iter::repeat_n(50, first).chain((0..100).rev()).collect();
        read_with(offsets, async move |held| {
            let mut order = Vec::new();
            while order.len() < first + 100 {
                time::sleep(Duration::from_millis(1)).await;
                assert!(held.0.borrow().len() <= LOT + OVERLAP as usize);
                let request = held.0.borrow_mut().pop_front().unwrap();
                order.push(request.offset());
                request.complete(Ok(()));
            }
            assert_eq!(order[first..], Vec::from_iter((50..100).chain(0..50)));
        });
    }

    #[test]
    fn stalled_disk_gets_all_requests() {
        read_with((0..100).collect(), async |held| {
            time::sleep(2 * PATIENCE).await;
            assert_eq!(held.0.borrow().len(), 100);
            held.0.take().into_iter().for_each(|request| request.complete(Ok(())));
        });
    }
}
