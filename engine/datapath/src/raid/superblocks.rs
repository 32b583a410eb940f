//! Reading and writing the labels and superblocks of one device. This runs on a reactor.

use tierline_format::address::BLOCK_BYTES;
use tierline_format::failed_devices::{self, FAILED_DEVICES_OFFSETS};
use tierline_format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS, SuperblockHeader};
use tierline_format::{DEVICE_HEAD_BYTES, Error, Label, SharedTag, lease, signature};
use tierline_reactor::Buffer;
use tierline_reactor::device::{Device, IoError};
use uuid::Uuid;

use super::{BAD_SECTOR, persist, sectors};

/// Each bad page may take seconds to find.
const BAD_RANGE_END_MAX: u64 = 1 << 20;

fn failed(device: &dyn Device) -> impl Fn(IoError) -> Error {
    |error| Error::Device { device: device.name().into(), error }
}

pub async fn read(device: &dyn Device, offset: u64, len: usize) -> Result<Buffer, Error> {
    let (channel, mut data) = (device.channel(), Buffer::recycled(len));
    persist(async || channel.read(offset, &mut data).await).await.map_err(failed(device))?;
    Ok(data)
}

/// Returns `None` for bad sectors.
pub async fn read_if_sound(device: &dyn Device, offset: u64, len: usize) -> Result<Option<Buffer>, Error> {
    let (channel, mut data) = (device.channel(), Buffer::recycled(len));
    let read = async || match sectors::read(&*channel, offset, &mut data).await {
        Err(BAD_SECTOR) => Ok(false),
        result => result.map(|()| true),
    };
    Ok(persist(read).await.map_err(failed(device))?.then_some(data))
}

/// Writes each of `parts`, and flushes.
pub async fn write(device: &dyn Device, parts: &[(u64, &[u8])]) -> Result<(), Error> {
    let channel = device.channel();
    for (offset, data) in parts {
        persist(async || channel.write(*offset, data).await).await.map_err(failed(device))?;
    }
    channel.flush().await.map_err(failed(device))
}

/// Overwrites the unreadable pages around `offset` in one request, as some devices heal a bad range no other way.
/// The pages then read as damaged, which means the same to every reader as bad sectors do.
pub async fn overwrite_bad_range(device: &dyn Device, offset: u64) -> Result<(), Error> {
    let page = BLOCK_BYTES as u64;
    let is_bad = async |offset| read_if_sound(device, offset, BLOCK_BYTES).await.map(|page| page.is_none());
    let (mut start, mut end) = (offset, offset);
    while end < BAD_RANGE_END_MAX && is_bad(end).await? {
        end += page;
    }
    if start == end {
        return Ok(());
    }
    while start > 0 && is_bad(start - page).await? {
        start -= page;
    }
    let mut junk = Buffer::recycled((end - start) as usize);
    junk.fill(0xff);
    write(device, &[(start, &junk)]).await
}

/// Zeroes the labels, the lease, the list of failed devices and the superblocks' headers.
pub async fn erase(device: &dyn Device) -> Result<(), Error> {
    // This reaches over the catalog's first page, which has an encrypted pool's key.
    let zeros = Buffer::zeroed(SUPERBLOCK_OFFSETS[0] as usize + 2 * BLOCK_BYTES);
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
        match read_if_sound(device, offset, BLOCK_BYTES).await?.map(|page| decode(&page)) {
            Some(None) => {}
            Some(label) => return Ok(label),
            None => result = Err(failed(device)(BAD_SECTOR)),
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
    for copy in 0..SUPERBLOCK_OFFSETS.len() {
        let least = newest.as_ref().map_or(0, |newest| newest.header.generation.get().saturating_add(1));
        newest = superblock_copy(device, label, copy, least).await?.or(newest);
    }
    Ok(newest)
}

/// Returns `None` unless it is intact, and of the `least` generation or a later one.
pub async fn superblock_copy(
    device: &dyn Device,
    label: Label,
    copy: usize,
    least: u64,
) -> Result<Option<Superblock>, Error> {
    let offset = SUPERBLOCK_OFFSETS[copy];
    let page = read_if_sound(device, offset, BLOCK_BYTES).await?;
    let header = page.and_then(|page| SuperblockHeader::decode(&page, label.pool));
    let Some(header) = header.filter(|header| header.generation.get() >= least) else { return Ok(None) };
    let body = read_if_sound(device, offset + BLOCK_BYTES as u64, header.body_bytes()).await?;
    Ok(body.filter(|body| header.matches(body)).map(|body| Superblock { header, body, copy }))
}

/// What other software has put on a device that has lost its first label to it.
pub async fn overwritten_by(device: &dyn Device) -> Result<Option<&'static str>, Error> {
    let first = read_if_sound(device, LABEL_OFFSETS[0], BLOCK_BYTES).await?;
    if first.is_none_or(|page| Label::decode(&page).is_some()) {
        return Ok(None);
    }
    let start = read_if_sound(device, 0, signature::EDGE_BYTES).await?;
    Ok(start.and_then(|start| signature::overwritten_by(&start)))
}

/// The devices that this one says have failed.
pub async fn accused_by(device: &dyn Device) -> Result<Vec<Uuid>, Error> {
    let mut accused = Vec::new();
    for offset in FAILED_DEVICES_OFFSETS {
        accused.extend(
            read_if_sound(device, offset, BLOCK_BYTES)
                .await?
                .iter()
                .flat_map(|page| failed_devices::decode(page)),
        );
    }
    Ok(accused)
}

/// The claim or the heartbeat.
pub async fn mark_at(device: &dyn Device, offset: u64) -> Result<lease::Page, Error> {
    let page = read_if_sound(device, offset, BLOCK_BYTES).await?;
    Ok(page.map_or(lease::Page::Damaged, |page| lease::Page::decode(&page)))
}
