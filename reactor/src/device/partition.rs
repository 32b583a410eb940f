//! A range of a device, as a device.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::{Channel, Device, Request};

pub struct Partition {
    name: String,
    whole: Arc<dyn Device>,
    bytes: Range<u64>,
}

impl Partition {
    pub fn new(name: String, whole: Arc<dyn Device>, bytes: Range<u64>) -> Self {
        Self { name, whole, bytes }
    }
}

impl Device for Partition {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn is_removed(&self) -> bool {
        self.whole.is_removed()
    }

    fn part_of(&self) -> Option<&str> {
        Some(self.whole.name())
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(PartitionChannel(self.whole.channel(), self.bytes.clone()))
    }
}

struct PartitionChannel(Rc<dyn Channel>, Range<u64>);

impl Channel for PartitionChannel {
    fn submit(&self, request: Request) {
        let Self(whole, bytes) = self;
        request
            .checked(bytes.end - bytes.start)
            .into_iter()
            .for_each(|request| whole.submit(request.moved_by(bytes.start)));
    }
}
