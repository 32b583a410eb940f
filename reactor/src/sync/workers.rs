use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use crate::spawn;

struct Queue<J> {
    jobs: RefCell<VecDeque<J>>,
    idle: RefCell<Vec<Waker>>,
    unfinished: Cell<usize>,
}

/// Runs jobs concurrently on tasks that are kept for the next job, so that a job costs no allocation.
///
/// There are as many tasks as there have ever been jobs at once, so the caller bounds those.
pub struct Workers<J> {
    queue: Rc<Queue<J>>,
    hired: Cell<usize>,
    hire: Box<dyn Fn()>,
}

impl<J: 'static> Workers<J> {
    pub fn new(work: impl AsyncFn(J) + 'static) -> Self {
        let queue =
            Rc::new(Queue { jobs: RefCell::default(), idle: RefCell::default(), unfinished: Cell::new(0) });
        let shared = Rc::new((queue.clone(), work));
        let hire = Box::new(move || {
            let shared = shared.clone();
            spawn(async move {
                let (queue, work) = &*shared;
                loop {
                    work(queue.next().await).await;
                    queue.unfinished.set(queue.unfinished.get() - 1);
                }
            });
        });
        Self { queue, hired: Cell::new(0), hire }
    }

    pub fn push(&self, job: J) {
        self.queue.jobs.borrow_mut().push_back(job);
        self.queue.unfinished.set(self.unfinished() + 1);
        if let Some(worker) = self.queue.idle.borrow_mut().pop() {
            worker.wake();
        } else if self.hired.get() < self.unfinished() {
            self.hired.set(self.hired.get() + 1);
            (self.hire)();
        }
    }

    pub fn unfinished(&self) -> usize {
        self.queue.unfinished.get()
    }
}

impl<J> Queue<J> {
    async fn next(&self) -> J {
        let mut listed_at: Option<usize> = None;
        poll_fn(|context| {
            let mut idle = self.idle.borrow_mut();
            // A stale waker can wake a worker that `push` has not taken off the list.
            if listed_at
                .and_then(|place| idle.get(place))
                .is_some_and(|worker| worker.data() == context.waker().data())
            {
                return Poll::Pending;
            }
            self.jobs.borrow_mut().pop_front().map_or_else(
                || {
                    listed_at = Some(idle.len());
                    idle.push(context.waker().clone());
                    Poll::Pending
                },
                Poll::Ready,
            )
        })
        .await
    }
}
