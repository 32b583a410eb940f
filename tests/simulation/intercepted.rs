//! A disk whose requests pass through a test's hands first.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierline_reactor::device::{Channel, Device, Operation, Request};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{spawn, time};

#[derive(Clone)]
struct Intercepted<F>(SimDisk, F);

/// `submit` completes each request, or passes it on to the disk.
pub fn intercepted(
    disk: &SimDisk,
    submit: impl Fn(&SimDisk, Request) + Clone + Send + Sync + 'static,
) -> Arc<dyn Device> {
    Arc::new(Intercepted(disk.clone(), submit))
}

impl<F: Fn(&SimDisk, Request) + Clone + Send + Sync + 'static> Device for Intercepted<F> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn size(&self) -> u64 {
        self.0.size()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(self.clone())
    }
}

impl<F: Fn(&SimDisk, Request)> Channel for Intercepted<F> {
    fn submit(&self, request: Request) {
        self.1(&self.0, request);
    }
}

/// A disk that, once the flag is set, takes three seconds over each write that `select` picks.
pub fn slow(disk: &SimDisk, select: fn(&Request) -> bool) -> (Arc<dyn Device>, Arc<AtomicBool>) {
    let flag = Arc::new(AtomicBool::new(false));
    let is_on = flag.clone();
    let submit = move |disk: &SimDisk, request: Request| {
        if !(is_on.load(Relaxed) && request.operation() == Operation::Write && select(&request)) {
            return disk.submit(request);
        }
        let disk = disk.clone();
        spawn(async move {
            time::sleep(Duration::from_secs(3)).await;
            disk.submit(request);
        });
    };
    (intercepted(disk, submit), flag)
}
