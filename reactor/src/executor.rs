//! The single-threaded executor of a reactor.
//!
//! A waker is the number of a task and of its executor, so waking costs no atomic and no allocation. It asserts that it
//! is used on its own thread: use a [`crate::mailbox`] to cross threads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};

use slab::Slab;

struct Task {
    /// Absent while the task is being polled.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    queued: bool,
}

struct Executor {
    /// Unlike any other thread's, from the first task on.
    number: usize,
    tasks: Slab<Task>,
    ready: VecDeque<usize>,
    /// Tasks that gave way until devices and sockets have been polled again.
    yielded: Vec<Waker>,
}

thread_local! {
    static EXECUTOR: RefCell<Executor> =
        const { RefCell::new(Executor { number: 0, tasks: Slab::new(), ready: VecDeque::new(), yielded: Vec::new() }) };
}

static VTABLE: RawWakerVTable = RawWakerVTable::new(|task| RawWaker::new(task, &VTABLE), wake, wake, |_| {});

/// A waker has the task in these low bits of its pointer, and the executor in the rest.
const TASK_BITS: u32 = 32;

fn wake(waker: *const ()) {
    let (owner, task) = (waker.addr() >> TASK_BITS, waker.addr() & ((1 << TASK_BITS) - 1));
    EXECUTOR.with_borrow_mut(|executor| {
        assert!(
            owner == executor.number,
            "a reactor's task was woken from another thread; send it a message by a mailbox"
        );
        if let Some(state) = executor.tasks.get_mut(task)
            && !std::mem::replace(&mut state.queued, true)
        {
            executor.ready.push_back(task);
        }
    });
}

/// Starts a task on this reactor. It allocates, so work per I/O goes to [`crate::sync::Workers`] instead.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    let task = Task { future: Some(crate::sim::process::adopt(Box::pin(future))), queued: true };
    EXECUTOR.with_borrow_mut(|executor| {
        static EXECUTORS: AtomicUsize = AtomicUsize::new(0);
        if executor.number == 0 {
            executor.number = EXECUTORS.fetch_add(1, Relaxed) + 1;
        }
        let id = executor.tasks.insert(task);
        executor.ready.reserve(executor.tasks.len());
        executor.ready.push_back(id);
    });
}

/// Lets every other ready task run, and the reactor poll its devices and sockets.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        EXECUTOR.with_borrow_mut(|executor| executor.yielded.push(context.waker().clone()));
        Poll::Pending
    })
    .await;
}

/// Polls ready tasks for one turn of the reactor, and says whether there were any. `pick` chooses the next
/// among that many.
pub(crate) fn run_turn(mut pick: impl FnMut(usize) -> usize) -> bool {
    const POLLS_PER_TURN_MAX: usize = 1024;

    let mut yielded = EXECUTOR.with_borrow_mut(|executor| std::mem::take(&mut executor.yielded));
    yielded.drain(..).for_each(Waker::wake);
    EXECUTOR.with_borrow_mut(|executor| executor.yielded = yielded);

    for polls in 0..POLLS_PER_TURN_MAX {
        let next = EXECUTOR.with_borrow_mut(|executor| {
            loop {
                let id = executor.ready.swap_remove_front(pick(executor.ready.len()))?;
                // A task that woke itself and then finished leaves its number behind.
                if let Some(task) = executor.tasks.get_mut(id) {
                    task.queued = false;
                    return Some((executor.number, id, task.future.take()?));
                }
            }
        });
        let Some((owner, id, mut future)) = next else { return polls > 0 };
        // SAFETY: the vtable never dereferences the pointer, and touches only the calling thread's state.
        let waker = unsafe { Waker::new(std::ptr::without_provenance(owner << TASK_BITS | id), &VTABLE) };
        let finished = future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready();
        if finished {
            drop(future);
            EXECUTOR.with_borrow_mut(|executor| executor.tasks.remove(id));
        } else {
            EXECUTOR.with_borrow_mut(|executor| executor.tasks[id].future = Some(future));
        }
    }
    true
}

/// Drops every task where it stands.
pub(crate) fn drop_tasks() {
    loop {
        let tasks = EXECUTOR.with_borrow_mut(|executor| {
            executor.ready.clear();
            executor.yielded.clear();
            std::mem::take(&mut executor.tasks)
        });
        if tasks.is_empty() {
            return;
        }
    }
}

/// Spawns `main`, and returns a function that gives its output once it has one.
pub(crate) fn spawn_main<T: 'static>(main: impl Future<Output = T> + 'static) -> impl Fn() -> Option<T> {
    let output = std::rc::Rc::new(std::cell::Cell::new(None));
    let sender = output.clone();
    spawn(async move { sender.set(Some(main.await)) });
    move || output.take()
}
