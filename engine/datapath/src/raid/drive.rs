//! One of a pool's devices, as all reactors share it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use tierline_format::Member;
use tierline_reactor::device::{Channel, Device, IoError, Request, Reservable, WithTimeout};
use uuid::Uuid;

use super::attachment::Attachment;
use super::condition::{Condition, DeviceHealth, Trouble};

pub struct Drive {
    pub uuid: Uuid,
    name: String,
    part_of: Option<String>,
    /// A failed drive lets go of its device, so that it can be used again.
    attachment: Option<Arc<Attachment>>,
    /// Whether the pool may go on without it, and so has a reason not to wait for it.
    pub(super) is_dispensable: AtomicBool,
    pub(super) condition: Arc<Condition>,
    /// Of a replacement that was the member before: it has the stripes that were last written before this generation of the
    /// superblocks.
    pub misses_from: AtomicU32,
}

impl Drive {
    /// Without a device it has failed.
    pub fn new(member: &Member, device: Option<Arc<dyn Device>>) -> Arc<Self> {
        let condition = Condition::default();
        condition.is_failed.store(device.is_none(), SeqCst);
        Arc::new(Self {
            uuid: member.uuid,
            name: member.name.clone(),
            part_of: device.as_ref().and_then(|device| device.part_of()).map(String::from),
            attachment: device.map(Attachment::new),
            is_dispensable: false.into(),
            condition: condition.into(),
            misses_from: 0.into(),
        })
    }

    /// This failed drive without its device.
    pub fn detached(&self) -> Arc<Self> {
        Arc::new(Self {
            uuid: self.uuid,
            name: self.name.clone(),
            part_of: None,
            attachment: None,
            is_dispensable: false.into(),
            condition: self.condition.clone(),
            misses_from: 0.into(),
        })
    }

    /// Goes on with the same disk, which was unplugged and so has lost what it had not flushed.
    pub fn reattach(&self, device: Arc<dyn Device>) {
        if let Some(attachment) = &self.attachment {
            self.condition.note_cache_loss();
            attachment.exchange(device);
        }
    }

    pub fn is_failed(&self) -> bool {
        self.condition.is_failed.load(SeqCst)
    }

    /// Keeps a failed drive from being taken back.
    pub fn retire(&self) {
        self.condition.is_retired.store(true, SeqCst);
    }

    pub fn is_retired(&self) -> bool {
        self.condition.is_retired.load(SeqCst)
    }

    /// Whether it is in use, and answers with errors.
    pub fn is_erring(&self) -> bool {
        matches!(self.condition.trouble(), Some(Trouble::Errors(_)))
    }

    pub fn has_device(&self) -> bool {
        self.attachment.is_some()
    }

    pub fn health(&self) -> DeviceHealth {
        self.condition.health()
    }

    fn device(&self) -> Option<Arc<dyn Device>> {
        self.attachment.as_ref().map(|attachment| attachment.device())
    }
}

impl Device for Drive {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.device().map_or(0, |device| device.size())
    }

    fn is_removed(&self) -> bool {
        self.device().is_some_and(|device| device.is_removed())
    }

    fn part_of(&self) -> Option<&str> {
        self.part_of.as_deref()
    }

    fn can_drop_writes(&self) -> bool {
        self.device().is_some_and(|device| device.can_drop_writes())
    }

    fn reservable(&self) -> Option<Arc<dyn Reservable>> {
        self.device()?.reservable()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        let Some(channel) = self.attachment.as_ref().map(Attachment::channel) else { return Rc::new(Absent) };
        if !self.is_dispensable.load(SeqCst) {
            return channel;
        }
        let condition = self.condition.clone();
        let tick = condition.timeouts().unwrap_or_default().silence_interval();
        Rc::new(WithTimeout::until(channel, tick, move |delay| condition.is_given_up(delay)))
    }
}

struct Absent;

impl Channel for Absent {
    fn submit(&self, request: Request) {
        request.complete(Err(IoError::NODEV));
    }
}
