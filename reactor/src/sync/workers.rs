use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};

use crate::spawn;

struct Crew<J> {
    jobs: RefCell<VecDeque<J>>,
    idle: RefCell<Vec<Waker>>,
    /// Whether a worker is on its way to the jobs. One is, as long as any is queued.
    is_summoned: Cell<bool>,
    unfinished: Cell<usize>,
    hire: Box<dyn Fn()>,
}

/// Runs jobs concurrently on tasks that are kept for the next job, so that a job costs no allocation.
///
/// Jobs that never wait all run on one task, which stays in the processor's cache. There are at most two tasks more
/// than there have ever been jobs at once, so the caller bounds those.
pub struct Workers<J>(Rc<Crew<J>>);

impl<J: 'static> Workers<J> {
    /// `perform` only borrows the job. A future that owned it would be built elsewhere and copied, all its kilobytes.
    pub fn new<T>(perform: impl AsyncFn(&mut J) -> T + 'static, finish: impl Fn(J, T) + 'static) -> Self {
        let work = Rc::new((perform, finish));
        Self(Rc::new_cyclic(|crew: &Weak<Crew<J>>| {
            let crew = crew.clone();
            let hire = Box::new(move || {
                let (Some(crew), work) = (crew.upgrade(), work.clone()) else { return };
                spawn(async move {
                    let (perform, finish) = &*work;
                    crew.is_summoned.set(false);
                    loop {
                        let mut job = crew.next().await;
                        let outcome = perform(&mut job).await;
                        finish(job, outcome);
                        crew.unfinished.update(|count| count - 1);
                    }
                });
            });
            let (jobs, idle, is_summoned, unfinished) = Default::default();
            Crew { jobs, idle, is_summoned, unfinished, hire }
        }))
    }

    pub fn push(&self, job: J) {
        self.0.jobs.borrow_mut().push_back(job);
        self.0.unfinished.update(|count| count + 1);
        self.0.summon();
    }

    pub fn unfinished(&self) -> usize {
        self.0.unfinished.get()
    }
}

impl<J> Crew<J> {
    fn summon(&self) {
        if !self.is_summoned.replace(true) {
            self.idle.borrow_mut().pop().map_or_else(&self.hire, Waker::wake);
        }
    }

    fn next(&self) -> impl Future<Output = J> {
        let mut listed_at: Option<usize> = None;
        poll_fn(move |context| {
            if let Some(place) = listed_at {
                // A stale waker can wake a worker that has not been taken off the list.
                if self.idle.borrow().get(place).is_some_and(|worker| worker.data() == context.waker().data())
                {
                    return Poll::Pending;
                }
                self.is_summoned.set(false);
            }
            let Some(job) = self.jobs.borrow_mut().pop_front() else {
                let mut idle = self.idle.borrow_mut();
                listed_at = Some(idle.len());
                idle.push(context.waker().clone());
                return Poll::Pending;
            };
            if !self.jobs.borrow().is_empty() {
                self.summon();
            }
            Poll::Ready(job)
        })
    }
}
