//! What safe code can do wrong with I/O and wakers is harmless, or stops with an assertion that names it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::Poll;

use futures::FutureExt;
use tierline_reactor::device::{Batch, Channel, Request};
use tierline_reactor::{Buffer, sim};

/// It keeps each request's memory for good, as the kernel does for a disk that hangs.
#[derive(Default)]
struct Hanging(RefCell<Vec<Request>>);

impl Channel for Hanging {
    fn submit(&self, mut request: Request) {
        request.lend();
        self.0.borrow_mut().push(request);
    }
}

/// Runs `misuse` in a copy of the calling test, which has to die of it.
fn assert_aborts(message: &str, misuse: impl FnOnce()) {
    if std::env::var_os("MISUSE").is_some() {
        return misuse();
    }
    let mut copy = std::process::Command::new(std::env::current_exe().unwrap());
    let test = std::thread::current().name().unwrap().to_owned();
    let output = copy.args(["--exact", "--nocapture", &test]).env("MISUSE", "1").output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code().is_none() && errors.contains(message), "{}: {errors}", output.status);
}

#[test]
fn no_device_sees_the_memory_of_a_batch_that_is_leaked_or_dropped() {
    let (disk, mut first, mut second) = (Hanging::default(), Buffer::zeroed(4096), Buffer::zeroed(4096));
    let (mut leaked, mut dropped) = (Batch::new(), Batch::new());
    leaked.read(&disk, 0, &mut first);
    dropped.read(&disk, 0, &mut second);
    let _ = std::mem::ManuallyDrop::new(leaked);
    drop(dropped);
    // The next batch gets the dropped one's queue.
    assert_eq!(Batch::new().finish().now_or_never(), Some(Ok(())));
    assert!(disk.0.borrow().is_empty());
}

#[test]
fn dropping_an_io_future_that_has_lent_its_memory_is_an_assertion() {
    assert_aborts("an I/O future was dropped", || {
        let (disk, mut buffer): (&dyn Channel, _) =
            (Box::leak(Box::<Hanging>::default()), Buffer::zeroed(4096));
        let _ = disk.read(0, &mut buffer).now_or_never();
    });
}

#[test]
fn freeing_the_buffer_of_a_leaked_io_future_is_an_assertion() {
    assert_aborts("a buffer was freed while the kernel held it", || {
        let (disk, mut buffer): (&dyn Channel, _) =
            (Box::leak(Box::<Hanging>::default()), Buffer::zeroed(3 * 4096));
        let mut read = std::mem::ManuallyDrop::new(Box::pin(disk.read(0, &mut buffer[8192..])));
        assert!(read.as_mut().now_or_never().is_none());
        drop(buffer);
    });
}

#[test]
fn waking_a_task_from_another_thread_is_an_assertion() {
    sim::run(1, |_| async {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let panic =
            std::thread::spawn(move || sim::run(2, |_| async move { waker.wake() })).join().unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("woken from another thread"));
    });
}
