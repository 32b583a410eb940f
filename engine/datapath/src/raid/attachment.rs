//! The device behind a drive. It is exchanged under the drive's channels when the same disk turns up under another name.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tierline_reactor::device::{Channel, Device, Request};

pub struct Attachment {
    /// Reactors take it only to open a channel.
    device: Mutex<Arc<dyn Device>>,
    exchanges: AtomicU64,
}

impl Attachment {
    pub fn new(device: Arc<dyn Device>) -> Arc<Self> {
        Arc::new(Self { device: device.into(), exchanges: 0.into() })
    }

    fn lock(&self) -> MutexGuard<'_, Arc<dyn Device>> {
        self.device.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn device(&self) -> Arc<dyn Device> {
        self.lock().clone()
    }

    pub fn exchange(&self, device: Arc<dyn Device>) {
        let old = std::mem::replace(&mut *self.lock(), device);
        self.exchanges.fetch_add(1, SeqCst);
        drop(old);
    }

    pub fn channel(self: &Arc<Self>) -> Rc<dyn Channel> {
        let exchanges = self.exchanges.load(SeqCst).into();
        Rc::new(Following { attachment: self.clone(), exchanges, channel: self.device().channel().into() })
    }
}

struct Following {
    attachment: Arc<Attachment>,
    /// As of when the channel was opened.
    exchanges: Cell<u64>,
    channel: RefCell<Rc<dyn Channel>>,
}

impl Channel for Following {
    fn submit(&self, request: Request) {
        let exchanges = self.attachment.exchanges.load(SeqCst);
        if self.exchanges.replace(exchanges) != exchanges {
            self.channel.replace(self.attachment.device().channel());
        }
        self.channel.borrow().submit(request);
    }
}
