//! One of a pool's devices, and its health, which all reactors share.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tierline_reactor::device::{Channel, Device, Impatient, IoError, Request};
use uuid::Uuid;

use crate::format::Member;

pub struct Drive {
    pub uuid: Uuid,
    name: String,
    /// A failed drive lets go of its device, so that it can be used again.
    device: Option<Arc<dyn Device>>,
    pub(super) failed: AtomicBool,
    /// Whether the pool may go on without it, and so has a reason not to wait for it.
    pub(super) is_dispensable: AtomicBool,
    /// A failed flush may have dropped any write before it, so no later one can vouch for them.
    pub(super) flush_failed: AtomicBool,
    pub(super) unreadable_pages: AtomicU64,
    pub(super) checksum_errors: AtomicU64,
}

impl Drive {
    /// Without a device it has failed.
    pub fn new(member: &Member, device: Option<Arc<dyn Device>>) -> Arc<Self> {
        Arc::new(Self {
            uuid: member.uuid,
            name: member.name.clone(),
            failed: device.is_none().into(),
            device,
            is_dispensable: false.into(),
            flush_failed: false.into(),
            unreadable_pages: 0.into(),
            checksum_errors: 0.into(),
        })
    }

    pub fn is_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    pub fn has_device(&self) -> bool {
        self.device.is_some()
    }

    pub fn checksum_errors(&self) -> u64 {
        self.checksum_errors.load(SeqCst)
    }
}

impl Device for Drive {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.device.as_ref().map_or(0, |device| device.size())
    }

    fn is_removed(&self) -> bool {
        self.device.as_ref().is_some_and(|device| device.is_removed())
    }

    fn part_of(&self) -> Option<&str> {
        self.device.as_ref()?.part_of()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        match &self.device {
            Some(device) if self.is_dispensable.load(SeqCst) => Rc::new(Impatient::new(device.channel())),
            Some(device) => device.channel(),
            None => Rc::new(Absent),
        }
    }
}

struct Absent;

impl Channel for Absent {
    fn submit(&self, request: Request) {
        request.complete(Err(IoError::NODEV));
    }
}
