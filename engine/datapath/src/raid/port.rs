//! A drive as one reactor reaches it.
//!
//! A flush that fails may have dropped any write before it, so no later flush can vouch for them. A port therefore keeps
//! a copy of each write until it is flushed, and can make them all again.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tierline_format::DEVICE_HEAD_BYTES;
use tierline_reactor::device::{
    Channel, Device, Elevator, Encrypted, ErrorCounts, IoError, Metered, Request,
};
use tierline_reactor::{PageCipher, SharedBytes};

use super::retry::{Fence, unless_failed};
use super::{Drive, Membership};

/// With more than this, the next write flushes first.
const UNFLUSHED_BYTES_MAX: usize = 8 << 20;

pub struct Port {
    pub drive: Arc<Drive>,
    pub metered: Metered,
    /// For reads that come by the hundred.
    pub elevator: Rc<Elevator>,
    /// For trying again, so that a request that fails counts once.
    pub unmetered: Rc<dyn Channel>,
    /// Not for a drive that nobody would wait for.
    pub keeps_writes: bool,
    is_encrypted: bool,
    /// Each with its offset, in the order in which they ended.
    unflushed: RefCell<VecDeque<(u64, SharedBytes)>>,
    unflushed_bytes: Cell<usize>,
    /// How many of them the flush in flight covers.
    being_flushed: Cell<usize>,
    /// The drive's count as of when this port had last made up for all.
    cache_losses: Cell<u64>,
}

impl Port {
    pub fn open(drive: &Arc<Drive>, cipher: Option<&PageCipher>) -> Rc<Self> {
        let channel = match cipher {
            Some(cipher) => Rc::new(Encrypted::new(drive.channel(), cipher.clone(), DEVICE_HEAD_BYTES)),
            None => drive.channel(),
        };
        let metered = Metered::sharing(channel.clone(), drive.condition.cache_losses.clone());
        Rc::new(Self {
            drive: drive.clone(),
            elevator: Rc::new(Elevator::new(metered.clone())),
            metered,
            unmetered: channel,
            keeps_writes: drive.condition.timeouts().is_some() && drive.can_drop_writes(),
            is_encrypted: cipher.is_some(),
            unflushed: RefCell::default(),
            unflushed_bytes: Cell::new(0),
            being_flushed: Cell::new(0),
            cache_losses: drive.condition.cache_losses().into(),
        })
    }

    pub fn channel(&self) -> &(dyn Channel + 'static) {
        &self.metered
    }

    /// Tells the drive of the requests that have failed since the last call, and says whether there were any.
    pub fn count_errors(&self) -> bool {
        let errors = self.metered.take_errors();
        self.drive.condition.count(errors);
        errors != ErrorCounts::default()
    }

    /// Whether it needs the plain data of a write for longer than its caller waits.
    pub fn outlasts_writers(&self) -> bool {
        self.keeps_writes || (self.drive.is_dispensable.load(SeqCst) && !self.is_encrypted)
    }

    /// For a write that has ended, whose data may lie in `shared`. Says whether it is time for a flush.
    pub fn keep(&self, offset: u64, data: &[u8], shared: Option<&SharedBytes>) -> bool {
        if self.keeps_writes {
            self.unflushed.borrow_mut().push_back((offset, SharedBytes::keep(data, shared)));
            self.unflushed_bytes.update(|bytes| bytes + data.len());
        }
        self.unflushed_bytes.get() > UNFLUSHED_BYTES_MAX
    }

    pub fn begin_flush(&self) {
        self.being_flushed.set(self.unflushed.borrow().len());
    }

    pub fn end_flush(&self) {
        let unflushed = &mut *self.unflushed.borrow_mut();
        let flushed: usize = unflushed.drain(..self.being_flushed.take()).map(|(_, data)| data.len()).sum();
        self.unflushed_bytes.update(|bytes| bytes - flushed);
    }

    /// Whether the drive may have dropped some of this port's writes.
    pub fn is_in_doubt(&self) -> bool {
        self.cache_losses.get() != self.drive.condition.cache_losses()
    }

    /// Whether the next flush is going to write something again.
    pub fn can_make_up_for_loss(&self) -> bool {
        self.is_in_doubt() && self.unflushed_bytes.get() > 0
    }

    /// Durably makes the unflushed writes again, while no other is in flight. It succeeds if the drive is failed instead.
    pub async fn rewrite(&self, membership: &Membership) -> Result<(), IoError> {
        let (drive, channel) = (&*self.drive, &*self.unmetered);
        if !self.keeps_writes {
            return if membership.fail(drive, "a flush failed") { Ok(()) } else { Err(IoError::IO) };
        }
        let writes = self.unflushed.take();
        let rewrite = async || {
            let cache_losses = drive.condition.cache_losses();
            for (offset, data) in &writes {
                membership.retry(drive, Fence::Lease, async || channel.write(*offset, data).await).await?;
            }
            channel.flush().await.inspect_err(|_| drive.condition.note_cache_loss())?;
            self.cache_losses.set(cache_losses);
            if self.is_in_doubt() { Err(IoError::AGAIN) } else { Ok(()) }
        };
        let rewritten = membership.retry(drive, Fence::Lease, rewrite).await;
        self.unflushed.replace(writes);
        unless_failed(rewritten)
    }
}

impl Channel for Port {
    fn submit(&self, request: Request) {
        self.metered.submit(request);
    }
}
