//! Reading and writing the head of one device. This runs on a reactor.

use tierline_reactor::Buffer;
use tierline_reactor::device::{Device, IoError};

use super::persist;
use crate::Error;
use crate::address::BLOCK_BYTES;
use crate::format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS, SuperblockHeader};
use crate::format::{DEVICE_HEAD_BYTES, Label, SharedTag};

fn failed(device: &dyn Device) -> impl Fn(IoError) -> Error {
    |error| Error::Device { device: device.name().into(), error }
}

pub async fn read(device: &dyn Device, offset: u64, len: usize) -> Result<Buffer, Error> {
    let (channel, mut data) = (device.channel(), Buffer::recycled(len));
    persist(async || channel.read(offset, &mut data).await).await.map_err(failed(device))?;
    Ok(data)
}

/// Writes each of `parts`, and flushes.
pub async fn write(device: &dyn Device, parts: &[(u64, &[u8])]) -> Result<(), Error> {
    let channel = device.channel();
    for (offset, data) in parts {
        persist(async || channel.write(*offset, data).await).await.map_err(failed(device))?;
    }
    channel.flush().await.map_err(failed(device))
}

/// Zeroes the labels, the lease, the roster and the superblocks' headers.
pub async fn erase(device: &dyn Device) -> Result<(), Error> {
    let zeros = Buffer::zeroed(SUPERBLOCK_OFFSETS[0] as usize + BLOCK_BYTES);
    // The labels go first, so that a crash cannot leave one without its superblocks.
    write(device, &LABEL_OFFSETS.map(|offset| (offset, &zeros[..BLOCK_BYTES]))).await?;
    write(device, &LABEL_OFFSETS.map(|offset| (offset, &zeros[..]))).await
}

pub async fn label_of(device: &dyn Device) -> Result<Option<Label>, Error> {
    either_label(device, Label::decode).await
}

pub async fn tag_of(device: &dyn Device) -> Result<Option<SharedTag>, Error> {
    either_label(device, SharedTag::decode).await
}

async fn either_label<T>(device: &dyn Device, decode: fn(&[u8]) -> Option<T>) -> Result<Option<T>, Error> {
    let mut result = Ok(None);
    for offset in LABEL_OFFSETS.into_iter().filter(|_| device.size() >= DEVICE_HEAD_BYTES) {
        match read(device, offset, BLOCK_BYTES).await.map(|page| decode(&page)) {
            Ok(None) => {}
            Ok(label) => return Ok(label),
            Err(error) => result = Err(error),
        }
    }
    result
}

/// A device's newer intact superblock.
pub struct Superblock {
    pub header: SuperblockHeader,
    pub body: Buffer,
    pub copy: usize,
}

pub async fn superblock_of(device: &dyn Device, label: Label) -> Result<Option<Superblock>, Error> {
    let mut newest: Option<Superblock> = None;
    for (copy, offset) in SUPERBLOCK_OFFSETS.into_iter().enumerate() {
        let header = SuperblockHeader::decode(&read(device, offset, BLOCK_BYTES).await?, label.pool);
        let is_newer = |header: &SuperblockHeader| {
            newest.as_ref().is_none_or(|newest| header.generation > newest.header.generation)
        };
        if let Some(header) = header.filter(is_newer) {
            let body = read(device, offset + BLOCK_BYTES as u64, header.body_bytes()).await?;
            newest = header.matches(&body).then_some(Superblock { header, body, copy }).or(newest);
        }
    }
    Ok(newest)
}
