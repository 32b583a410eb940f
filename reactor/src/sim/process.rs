//! Tasks that share a clock of their own and crash together, for a simulation of several nodes.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use slab::Slab;

use crate::time::{self, Instant};

type Task = Pin<Box<dyn Future<Output = ()>>>;

thread_local! {
    static RUNNING: RefCell<Option<Process>> = const { RefCell::new(None) };
}

struct Shared {
    /// `None` once it has crashed. A task's place is empty while it is being polled.
    tasks: RefCell<Option<Slab<Option<Task>>>>,
    clock_percent: u64,
    /// The true time for which its clock has stood still.
    lost_nanos: Cell<u64>,
    /// While it is suspended, the tasks that have been woken.
    held_back: RefCell<Option<Vec<Waker>>>,
}

/// The tasks that its tasks spawn are its own too.
#[derive(Clone)]
pub struct Process(Rc<Shared>);

impl Process {
    /// Its clock runs at this share of the true speed.
    pub fn new(clock_percent: u64) -> Self {
        let (lost_nanos, held_back) = Default::default();
        Self(Rc::new(Shared { tasks: Some(Slab::new()).into(), clock_percent, lost_nanos, held_back }))
    }

    /// Stops its tasks and its clock until `pause` ends, like a virtual machine's. It is for a task on the true clock.
    pub async fn suspend_during<T>(&self, pause: impl Future<Output = T>) -> T {
        let began = time::now();
        self.0.held_back.replace(Some(Vec::new()));
        let outcome = pause.await;
        let lost: Duration = time::now() - began;
        self.0.lost_nanos.update(|before| before + lost.as_nanos() as u64);
        self.0.held_back.take().into_iter().flatten().for_each(Waker::wake);
        outcome
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let outer = RUNNING.replace(Some(self.clone()));
        crate::spawn(future);
        RUNNING.set(outer);
    }

    /// Drops every task where it stands. None of them may call this.
    pub fn crash(&self) {
        let outer = RUNNING.replace(Some(self.clone()));
        drop(self.0.tasks.take());
        RUNNING.set(outer);
    }

    fn with_tasks<T>(&self, work: impl FnOnce(&mut Slab<Option<Task>>) -> T) -> Option<T> {
        self.0.tasks.borrow_mut().as_mut().map(work)
    }
}

/// Gives a new task to the process that is running, if there is one.
pub(crate) fn adopt(task: Task) -> Task {
    let Some(process) = RUNNING.with_borrow(Clone::clone) else { return task };
    let place = process.with_tasks(|tasks| tasks.insert(Some(task))).unwrap_or_default();
    Box::pin(poll_fn(move |context| {
        if let Some(held_back) = &mut *process.0.held_back.borrow_mut() {
            held_back.push(context.waker().clone());
            return Poll::Pending;
        }
        let Some(mut task) = process.with_tasks(|tasks| tasks[place].take()).flatten() else {
            return Poll::Ready(());
        };
        let now = time::now();
        time::set_virtual(Some(Instant(
            (now.0 - process.0.lost_nanos.get()) * process.0.clock_percent / 100,
        )));
        RUNNING.set(Some(process.clone()));
        let progress = task.as_mut().poll(context);
        match progress {
            Poll::Ready(()) => _ = process.with_tasks(|tasks| tasks.remove(place)),
            Poll::Pending => _ = process.with_tasks(|tasks| tasks[place] = Some(task)),
        }
        RUNNING.set(None);
        time::set_virtual(Some(now));
        progress
    }))
}

/// When the running task's clock will show `time`.
pub(crate) fn true_time(time: Instant) -> Instant {
    RUNNING.with_borrow(|running| {
        running.as_ref().map_or(time, |Process(it)| {
            Instant((time.0 * 100).div_ceil(it.clock_percent) + it.lost_nanos.get())
        })
    })
}

pub(super) fn forget_running() {
    RUNNING.set(None);
}
