//! A group of devices as one address space, striped a chunk at a time, as one reactor sees it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tierline_reactor::device::{Batch, Channel, Device, DeviceStats, IoError, Metered};
use tierline_reactor::sync::Signal;
use tierline_reactor::time;

use crate::address::{BLOCK_BYTES, CHUNK_BYTES};
use crate::format::DEVICE_HEAD_BYTES;
use crate::lease::Lease;

/// What the reactors share of a group.
#[derive(Clone)]
pub struct Members {
    pub devices: Vec<Arc<dyn Device>>,
    lease: Arc<Lease>,
    /// A failed flush may have dropped any write before it, so no later one can vouch for them.
    flush_failed: Arc<AtomicBool>,
}

impl Members {
    pub fn new(devices: Vec<Arc<dyn Device>>, lease: Arc<Lease>) -> Self {
        Self { devices, lease, flush_failed: Arc::default() }
    }
}

pub struct Group {
    members: Members,
    channels: Vec<Metered>,
    flushes_started: Cell<u64>,
    flushes_finished: Cell<u64>,
    flushed: Signal,
    errors: Cell<u64>,
}

impl Group {
    pub fn open(members: &Members) -> Rc<Self> {
        Rc::new(Self {
            members: members.clone(),
            channels: members.devices.iter().map(|device| Metered::new(device.channel())).collect(),
            flushes_started: Cell::new(0),
            flushes_finished: Cell::new(0),
            flushed: Signal::new(),
            errors: Cell::new(0),
        })
    }

    pub fn lease(&self) -> &Lease {
        &self.members.lease
    }

    pub fn width(&self) -> usize {
        self.channels.len()
    }

    pub fn stats(&self) -> impl Iterator<Item = DeviceStats> {
        self.channels.iter().map(Metered::stats)
    }

    pub fn errors(&self) -> u64 {
        self.errors.get()
    }

    pub async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), IoError> {
        self.read_blocks(consecutive(offset, into.len()), into).await
    }

    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<(), IoError> {
        self.write_blocks(consecutive(offset, data.len()), data).await
    }

    /// Reads blocks concurrently, merging neighbours. Each is its position in `into`, ascending, and its
    /// offset in the group.
    pub async fn read_blocks(
        &self,
        blocks: impl Iterator<Item = (usize, u64)>,
        into: &mut [u8],
    ) -> Result<(), IoError> {
        let (mut batch, mut rest, mut passed) = (Batch::new(), into, 0);
        for_each_run(blocks, |start, offset, len| {
            let (run, after) = std::mem::take(&mut rest)[start - passed..].split_at_mut(len);
            (rest, passed) = (after, start + len);
            let (channel, offset) = self.locate(offset);
            batch.read(channel, offset, run);
        });
        self.finish(batch).await
    }

    /// The counterpart of [`Self::read_blocks`].
    pub async fn write_blocks(
        &self,
        blocks: impl Iterator<Item = (usize, u64)>,
        data: &[u8],
    ) -> Result<(), IoError> {
        self.lease().hold().await?;
        let mut batch = Batch::new();
        for_each_run(blocks, |start, offset, len| {
            let (channel, offset) = self.locate(offset);
            batch.write(channel, offset, &data[start..start + len]);
        });
        self.finish(batch).await
    }

    /// Failures are not counted as errors, since many devices cannot discard.
    pub async fn discard_blocks(&self, offsets: impl Iterator<Item = u64>) -> Result<(), IoError> {
        self.lease().hold().await?;
        let mut batch = Batch::new();
        for_each_run(offsets.enumerate(), |_, offset, len| {
            let (channel, offset) = self.locate(offset);
            batch.discard(channel, offset, len);
        });
        batch.finish().await
    }

    /// Makes every completed write durable. Callers that arrive during a flush share the next one.
    pub async fn flush(&self) -> Result<(), IoError> {
        let round = self.flushes_started.get() + 1;
        self.flushed.until(|| self.flushes_finished.get() + 1 >= round).await;
        if self.flushes_started.get() < round {
            self.flushes_started.set(round);
            let mut batch = Batch::new();
            self.channels.iter().for_each(|channel| batch.flush(channel));
            if self.finish(batch).await.is_err() {
                self.members.flush_failed.store(true, SeqCst);
            }
            self.flushes_finished.set(round);
            self.flushed.notify();
        }
        self.flushed.until(|| self.flushes_finished.get() >= round).await;
        if self.members.flush_failed.load(SeqCst) { Err(IoError::IO) } else { Ok(()) }
    }

    async fn finish(&self, batch: Batch<'_>) -> Result<(), IoError> {
        batch.finish().await.inspect_err(|error| self.note(*error))
    }

    fn note(&self, error: IoError) {
        let errors = self.errors.get() + 1;
        self.errors.set(errors);
        // A dead device must not flood the log.
        if errors.is_power_of_two() {
            let names: Vec<_> = self.members.devices.iter().map(|device| device.name()).collect();
            tracing::error!(
                event = "device.error",
                "I/O on {names:?} failed: {error}; that makes {errors} on this reactor"
            );
        }
    }

    fn locate(&self, offset: u64) -> (&dyn Channel, u64) {
        if let [only] = &self.channels[..] {
            return (only, DEVICE_HEAD_BYTES + offset);
        }
        let (chunk, width) = (CHUNK_BYTES as u64, self.width() as u64);
        let unit = offset / chunk;
        (&self.channels[(unit % width) as usize], DEVICE_HEAD_BYTES + unit / width * chunk + offset % chunk)
    }
}

fn consecutive(offset: u64, len: usize) -> impl Iterator<Item = (usize, u64)> {
    (0..len / BLOCK_BYTES).map(move |position| (position, offset + (position * BLOCK_BYTES) as u64))
}

/// Calls `each` with the buffer start, group offset and length of every run that one request can carry.
pub fn for_each_run(mut blocks: impl Iterator<Item = (usize, u64)>, mut each: impl FnMut(usize, u64, usize)) {
    let Some((mut first, mut start)) = blocks.next() else { return };
    let mut count = 1;
    for (position, offset) in blocks {
        let follows = position == first + count && offset == start + (count * BLOCK_BYTES) as u64;
        if !follows || offset.is_multiple_of(CHUNK_BYTES as u64) {
            each(first * BLOCK_BYTES, start, count * BLOCK_BYTES);
            (first, start, count) = (position, offset, 0);
        }
        count += 1;
    }
    each(first * BLOCK_BYTES, start, count * BLOCK_BYTES);
}

/// Repeats a read or write whose failure would stop the pool, in case the fault is a passing one.
pub async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T, IoError>) -> Result<T, IoError> {
    for pause in [1, 10, 100, 1000].map(Duration::from_millis) {
        match attempt().await {
            Ok(done) => return Ok(done),
            Err(_) => time::sleep(pause).await,
        }
    }
    attempt().await
}
