//! A disk whose requests pass through a test's hands first.

use std::rc::Rc;
use std::sync::Arc;

use tierline_reactor::device::{Channel, Device, Request};
use tierline_reactor::sim::SimDisk;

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
